//! The fault campaign and the rolling upgrade: traffic of every kind on six nodes, and a checker over what
//! was answered. `./run test faults` and `./run test upgrade` run them.
#![allow(clippy::unwrap_used)]

mod checker;
mod cluster;
mod faults;
#[path = "../integration/harness/mod.rs"]
pub mod harness;
mod history;
mod schedule;
mod services;
mod upgrade;
mod users;
mod world;
