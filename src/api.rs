//! What clients and operators talk to: HTTP routes and WebSocket protocols.

pub mod http;
pub mod sockets;
