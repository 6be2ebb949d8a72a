//! What each operation needs beyond its script. A new operation does not compile until it has its row here.

use super::{
    names::Handle,
    operation::{Operation, Revoke, Selection},
    session::Reason,
};

pub(crate) struct Needs {
    pub durable: Durable,
    pub repeat: Repeat,
    pub in_outage: InOutage,
}

/// When its answer waits for the mirror and a replica. A handle names the slot that it changes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Durable {
    Never,
    /// With the policy's `durable_start`, if it succeeds.
    AsStart,
    /// With the policy's `durable_logout`.
    AsLogout(Handle),
    IfDone(Handle),
    Always(Handle),
    /// Always, and whatever only the mirror still has of the pool ends too.
    WholePool,
}

/// When it may be sent again after a try that may have taken effect.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Repeat {
    Freely,
    /// A node that hangs may still carry the first try out, after a later change, until its epoch is over.
    InNextEpoch,
    Never,
}

/// What becomes of it while its home cannot decide.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum InOutage {
    /// It waits for a takeover, and otherwise fails.
    Held,
    /// The node answers for the home.
    Degraded,
    /// It fails at once. Its sender keeps it for later, or says so.
    Returned,
}

impl Operation {
    pub(crate) fn needs(&self) -> Needs {
        use self::{Durable as D, InOutage::*, Repeat::*};
        let (durable, repeat, in_outage) = match self {
            // The tries of a start have one handle, so whichever comes first admits it, and the others change nothing.
            Self::Start(start) if start.late => (D::AsStart, Freely, Returned),
            Self::Start(_) | Self::Join(_) => (D::AsStart, Freely, Held),
            Self::Heartbeat(_) | Self::Renew(_) => (D::Never, Freely, Degraded),
            Self::Read(_) | Self::ReadPrivate(_) | Self::Inspect(_) | Self::List(_) => (D::Never, Freely, Held),
            Self::Watch(_) | Self::Invite(_) => (D::Never, Freely, Held),
            Self::Patch { .. } | Self::Write(_) => (D::AsStart, InNextEpoch, Held),
            // Its holder throws the old ID away, and a second rotation would find that replaced by the first.
            // One with a number acts once: see `Job::acting`.
            Self::Rotate(id) => (D::Always(id.slot), Never, Held),
            // Its certificate cannot be called back, so no failover may free the seat.
            Self::Borrow { id, .. } => (D::IfDone(id.slot), InNextEpoch, Held),
            Self::Logout(id) => (D::AsLogout(id.slot), Freely, Held),
            Self::Dismiss { id, reason: Reason::Replaced } => (D::AsLogout(id.slot), Freely, Returned),
            Self::Dismiss { .. } => (D::Never, Freely, Returned),
            Self::Revoke(Revoke { selection: Selection::One(handle), .. }) => (D::Always(*handle), Freely, Returned),
            Self::Revoke(_) => (D::WholePool, Freely, Returned),
            Self::SetLimit { .. } => (D::Always(Handle::NONE), InNextEpoch, Returned),
            Self::MoveOut { .. } => (D::Always(Handle::NONE), Freely, Returned),
        };
        Needs { durable, repeat, in_outage }
    }
}
