//! The simulator: the shipped code of three regions, on simulated time and under faults that a seed picks.
//! docs/contributing.md says how to run it.
//!
//! It is compiled into the library's own tests, so that it reaches what is private.

mod cases;
mod checker;
mod client;
mod cluster;
mod crowds;
mod faults;
mod flaws;
mod history;
mod host;
mod inspection;
mod issuer;
mod machine;
mod model;
mod network;
mod partial;
mod parts;
mod redis;
mod reports;
mod run;
mod runner;
pub mod seams;
mod service;
mod settings;
mod users;
mod world;
