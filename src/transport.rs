//! What the connections to the outside have in common.

pub mod breaker;
mod cluster_node;
pub(crate) mod company;
pub mod gather;
pub mod http;
pub(crate) mod lanes;
pub mod link;
pub mod pulse;
pub mod redis;
pub(crate) mod rights;
pub mod script;
pub mod subscriber;
pub mod tls;
