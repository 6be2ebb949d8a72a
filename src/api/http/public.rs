//! The routes of the public port, for clients and for the proxies in front of them.

pub(super) mod forward_auth;
pub(super) mod owner;
pub(super) mod presence;
pub(super) mod provider_logout;
pub(super) mod pusher;
pub(super) mod regions;
pub(super) mod seats;
pub(super) mod session;
pub(super) mod start;
