//! The HTTP doors: parse, authenticate, call, render.

mod admin_owners;
mod admin_pools;
mod admin_regions;
mod answer;
mod apps;
mod body;
mod check;
mod connection;
pub mod console;
mod cors;
mod credentials;
mod exchange;
mod fields;
mod handlers;
mod head;
mod holder;
mod openapi;
mod owner;
mod peers;
mod presence;
mod problem;
mod routes;
mod server;
mod shortcut;
mod start;
mod starting;
mod views;

pub use self::{
    openapi::{admin_description, public_description},
    server::{bind, serve},
    starting::answer_while_starting,
};
