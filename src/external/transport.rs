//! What the connections to the outside have in common.

pub mod batcher;
pub mod breaker;
mod cluster_node;
pub mod http;
pub(crate) mod keyed_tasks;
pub(crate) mod layouts;
pub(crate) mod linger;
pub mod link;
pub mod redis;
pub(crate) mod rights;
pub mod script;
pub mod subscriber;
pub mod ticker;
pub mod tls;
