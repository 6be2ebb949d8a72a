//! Tests of the `homeward` binary against real servers. `./run test` installs them.
#![allow(clippy::unwrap_used)]

mod async_heartbeats;
mod commands;
mod connections;
mod dynamodb;
mod etcd;
mod events;
mod fence_model;
mod forwarding;
mod geo_dns;
mod global_stores;
mod groups;
pub mod harness;
mod held_requests;
mod holds;
mod input;
mod kafka;
mod large_work;
mod limits;
mod lost_regions;
mod outages;
mod plans;
mod policy_changes;
mod pool_model;
mod protection;
mod redis_shapes;
mod revocations;
mod routing_changes;
mod seats;
mod sessions;
mod store_moves;
mod stored;
mod takeover;
mod tokens;
mod troubles;
mod web;
mod wrong_stores;
