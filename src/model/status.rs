//! A user's status, and the members of a user's topic that it is read from.

use serde::{Deserialize, Serialize};

use super::ledger::Transition;

/// Counts open sockets.
pub const DEVICES: &str = "devices";
/// Counts open sockets, and those that closed a moment ago.
pub const PRESENT: &str = "present";
/// Counts those of [`PRESENT`] that are not away.
pub const ONLINE: &str = "online";
/// While it is counted, `lua/realtime/contribute.lua` keeps no last-seen time.
pub const HIDDEN: &str = "hidden";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Online,
    Away,
    Offline,
}

impl Status {
    pub fn of(is_counted: impl Fn(&str) -> bool) -> Self {
        match (is_counted(ONLINE), is_counted(PRESENT)) {
            (true, _) => Self::Online,
            (false, true) => Self::Away,
            (false, false) => Self::Offline,
        }
    }

    /// The new status, if the transition changed it.
    pub fn after(transition: &Transition) -> Option<Self> {
        match (transition.crossing(ONLINE), transition.crossing(PRESENT)) {
            (None, None) => None,
            (Some(true), _) => Some(Self::Online),
            (_, Some(false)) => Some(Self::Offline),
            _ => Some(Self::Away),
        }
    }
}
