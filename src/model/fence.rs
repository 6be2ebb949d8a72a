//! The fence, which keeps a home to one server and gives it another when that cannot serve.
//!
//! It is a state machine without I/O: events and the time go in, and calls come out. `failover/fence.rs` drives it in
//! a node, and the model check explores it. docs/reference/architecture.md has the argument.

mod machine;
mod opening;
mod server;
mod successor;
mod table;

use std::time::Duration;

use serde::{Deserialize, Serialize};

pub(crate) use self::{machine::*, server::Server, successor::Successor};
use super::{
    names::{Epoch, Region},
    routing::Note,
};

/// How long a renewal or a promise lets the server admit, counted from before it asked.
/// The rest of the period is the margin for clocks that run at different speeds.
pub fn grant(period: Duration) -> Duration {
    period * 4 / 5
}

/// Whether renewals that take this long leave no gap. One may begin just after the last has ended, or an eighth of
/// the period after that began, and needs a moment more to reach the gates.
pub fn is_steady(period: Duration, renewal: Duration) -> bool {
    period / 8 + TICK + 2 * renewal < grant(period)
}

/// A home's lease in the global store.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Lease {
    pub epoch: Epoch,
    /// Counts renewals, across epochs.
    pub beat: u64,
    /// The server's `takeover_after`, which may be longer than the successor's.
    pub period: Duration,
    /// Once set, the lease can no longer be renewed in this epoch.
    pub revoked: Option<Note>,
}

impl Lease {
    pub(crate) fn name(home: &Region) -> String {
        format!("lease:{home}")
    }

    /// The lease after the server of `epoch` renews it, if it may.
    pub fn renewed(current: Option<&Self>, epoch: Epoch, period: Duration) -> Option<Self> {
        let allowed =
            current.is_none_or(|lease| lease.epoch < epoch || lease.epoch == epoch && lease.revoked.is_none());
        allowed.then(|| Self { epoch, beat: current.map_or(0, |lease| lease.beat) + 1, period, revoked: None })
    }

    /// The period to write when this lease, known for `age`, is renewed by a node whose own is `period`.
    /// Another node may have earned a longer grant with this one, and the next must cover what is left of that.
    pub fn next_period(&self, epoch: Epoch, period: Duration, age: Duration) -> Duration {
        if self.epoch == epoch { period.max(self.period.saturating_sub(age)) } else { period }
    }

    /// The lease with the server of `epoch` shut out, even if that server has never renewed it.
    pub fn revoked(&self, epoch: Epoch, note: Note) -> Self {
        Self { epoch: epoch.max(self.epoch), revoked: Some(note), ..self.clone() }
    }

    pub fn revocation(&self, epoch: Epoch) -> Option<&Note> {
        self.revoked.as_ref().filter(|_| self.epoch == epoch)
    }
}
