//! What the connections to the outside have in common.

pub mod breaker;
pub mod gather;
pub mod http;
pub(crate) mod lanes;
pub mod link;
pub mod pulse;
pub mod redis;
pub mod script;
pub mod subscriber;
pub mod tls;
