//! Homeward, a multi-region session router. `docs/reference/architecture.md` is the map of this crate.
//!
//! The library serves the `homeward` binary and its tests. The stable interfaces are the HTTP API,
//! the sockets, the commands and the configuration.

pub mod auth;
pub mod bench;
pub mod channels;
pub mod cli;
pub mod config;
pub mod database;
pub mod dev;
pub mod drill;
pub mod events;
pub mod export;
pub mod failover;
pub mod global;
pub mod http;
pub mod hub;
pub mod metrics;
pub mod model;
pub mod node;
pub mod operator;
pub mod peer;
pub mod plans;
pub mod presence;
pub mod registry;
pub mod routing;
pub mod sessions;
pub mod site;
pub mod sockets;
pub mod transport;
