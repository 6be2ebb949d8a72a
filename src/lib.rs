//! Homeward, a multi-region session router. `docs/reference/architecture.md` is the map of this crate.
//!
//! The library serves the `homeward` binary and its tests. Programs should use the HTTP API, the sockets, the
//! commands and the configuration.

mod api;
pub mod auth;
pub mod cli;
mod compat;
pub mod config;
pub mod events;
mod external;
pub mod failover;
pub mod metrics;
pub mod model;
pub mod node;
mod part;
pub mod plans;
mod playback;
mod realtime;
pub mod routing;
pub mod sessions;
#[cfg(test)]
#[path = "../tests/sim/mod.rs"]
mod sim;
mod tools;
mod traces;

pub use self::compat::*;
