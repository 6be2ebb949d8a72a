//! A node's word that it answers a home's heartbeats and cannot deliver them.

use serde::{Deserialize, Serialize};

use super::{
    names::{Handle, Region},
    time::Micros,
};

/// It is renewed twice a second. Its times are by its node's clock, and are compared only with each other.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Vouch {
    pub home: Region,
    pub node: Handle,
    pub at: Micros,
    /// `sessions` leaves out only what was answered up to this time.
    pub since: Micros,
    /// The unsigned IDs that were answered lately, or `None` for too many to name.
    pub sessions: Option<Vec<String>>,
    /// This is its last renewal.
    pub is_over: bool,
}

/// What the vouches on a home ask of its registry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reprieve {
    #[default]
    None = 0,
    /// Heartbeats may be on their way, so a lapse waits a few seconds.
    Wait = 1,
    /// Nobody can say whose heartbeats were answered, so every session counts as heard.
    HearAll = 2,
}
