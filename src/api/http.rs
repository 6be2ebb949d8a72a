//! The HTTP API. A handler parses, authenticates, calls and renders.
//!
//! `server` takes the connections. The routes are in `public`, `backend`, `admin`, `peers` and `health`, and the other modules
//! are what they share.

mod admin;
mod backend;
mod body;
mod cookie;
mod credentials;
mod exchange;
mod fields;
mod health;
mod openapi;
mod peers;
mod problem;
mod public;
mod responses;
mod server;

pub use self::{
    admin::console,
    openapi::{admin_description, public_description},
    server::{bind, serve, startup::answer_while_starting},
};
