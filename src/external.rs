//! The ways to other systems: Redis, the global store, PostgreSQL and the other regions.

pub mod database;
pub mod global;
pub mod peer;
pub mod registry;
pub mod services;
pub mod transport;
