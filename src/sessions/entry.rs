//! The side that takes a request: it finds the home, sends the operation there, and answers if nobody can decide.

mod admin;
pub(super) mod backend;
mod by_id;
mod certificates;
pub(crate) mod disconnect;
pub(super) mod dispatch;
mod heartbeat;
pub(super) mod holds;
mod outage_starts;
pub(super) mod owner;
pub(super) mod playback;
mod provider_logout;
pub(super) mod replay;
pub(super) mod revocations;
mod shares;
pub(super) mod start;
pub(super) mod waiting_room;
mod withdrawals;
