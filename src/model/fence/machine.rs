//! What goes into the fence and what comes out of it.

use std::time::Duration;

use super::{Lease, server::Server, successor::Successor};
use crate::model::{names::Epoch, routing::Note};

/// By the node's monotonic clock, since its fence was made.
pub(crate) type Time = Duration;

/// The longest time between two ticks.
pub(crate) const TICK: Duration = Duration::from_millis(250);
/// The period of an abstention. It is the same everywhere, so that a region which has lost one knows how long to wait.
pub(crate) const ABSTENTION: Duration = Duration::from_secs(2);

/// One node's part in keeping one home to one server. A server's lasts for an epoch, and a successor's for a term.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Fence {
    Server(Server),
    Successor(Successor),
}

/// What the node knows at this moment.
#[derive(Clone, Debug)]
pub(crate) struct View {
    pub epoch: Epoch,
    pub period: Duration,
    pub recovery_time: Duration,
    /// It does the routine work for its region.
    pub is_leader: bool,
    pub has_store: bool,
    /// A routing change is under way that may have closed the home's gates here.
    pub is_changing: bool,
    /// For how long this node has known its registry as the same Redis process.
    pub registry_age: Duration,
    /// A registry whose answers take longer is slow.
    pub quick: Duration,
    /// Some other region can call this one, for all that it knows.
    pub is_callable: bool,
    /// The successor, which may be this node's own region, says that it could serve well.
    pub is_successor_fit: bool,
    /// Takeover is automatic, and this region has room.
    pub may_take_over: bool,
    /// The home has been served at some time.
    pub has_run: bool,
}

/// A place in what a key of the registry has counted. `life` differs once that key may have lost data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Mark {
    pub life: [u8; 16],
    pub count: u64,
}

/// A grant as a region's nodes share it: this much of it was left after the registry had counted to `mark`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct SharedGrant {
    pub mark: Mark,
    pub left: Duration,
}

/// Gates that have had no deadline yet, each as its partition and era.
pub(crate) type Unopened = Vec<(u16, u32)>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Call {
    // To the global store.
    ReadLease,
    SwapLease {
        old: Option<Lease>,
        new: Lease,
    },
    ReadTable,
    /// Makes this region the server of the next epoch, if the term is still the same.
    TakeOver(Note),
    /// The same by the server itself, for a takeover that was left half done.
    Reclaim,

    // To other regions.
    AskSuccessor {
        period: Duration,
        is_overdue: bool,
    },
    AskEveryone {
        is_overdue: bool,
    },

    // To the region's own registry.
    Share {
        grant: Option<SharedGrant>,
        has_served: bool,
    },
    Extend {
        until: Time,
        opens: Unopened,
    },
    /// Ends this region's promises and abstentions for earlier terms, and forgets an abstention that is over.
    Clear {
        outwaited: Option<u64>,
    },
    Watch(Watch),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Watch {
    /// The promises up to here are accounted for.
    pub after: Mark,
    /// The lease was unclaimed after the record had this life, so the record has lost no closing.
    pub vouches_for: Option<[u8; 16]>,
    pub closes: bool,
    pub beat: u64,
    pub period: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Reply {
    /// The call may still take effect.
    Failed,
    Yes,
    No,
    Lease(Option<Lease>),
    Shared {
        mark: Mark,
        served_at: u64,
        grant: Option<SharedGrant>,
    },
    Gates(Gates),
    /// With the count of an abstention that may still be running.
    Cleared(Option<u64>),
    Promises(Promises),
}

/// A home's gates after an extension.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Gates {
    /// For how long all of them let the registry decide.
    pub left: Duration,
    /// They did so before this extension too.
    pub were_open: bool,
    /// Some requests cannot be decided without the global store.
    pub need_store: bool,
    pub unopened: Unopened,
    pub round_trip: Duration,
}

/// The successor's record of its promises.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Promises {
    pub mark: Mark,
    /// The longest period that was promised since the mark that the call named.
    pub period: Duration,
    /// One of those was for a server that is not overdue.
    pub is_wanted: bool,
    pub is_sure: bool,
    pub is_closed: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[expect(clippy::large_enum_variant, reason = "events are never stored")]
pub(crate) enum Event {
    Tick,
    Answer { call: Call, sent: Time, reply: Reply },
}

impl Fence {
    /// The calls are to be sent at once, and each one's end brought back as an event.
    pub fn step(&mut self, now: Time, view: &View, event: Event) -> Vec<Call> {
        let mut calls = Vec::new();
        match self {
            Self::Server(server) => server.step(now, view, event, &mut calls),
            Self::Successor(successor) => successor.step(now, view, event, &mut calls),
        }
        calls
    }

    pub fn next_tick(&self) -> Time {
        match self {
            Self::Server(server) => server.next_tick,
            Self::Successor(successor) => successor.next_tick,
        }
    }

    /// The node may give a registry's decision to a client only before this time.
    pub fn granted_until(&self) -> Time {
        match self {
            Self::Server(server) => server.until,
            Self::Successor(_) => Time::ZERO,
        }
    }
}

/// Whether `span` has passed since something happened, or it never has.
pub(super) fn is_past(at: Option<Time>, span: Duration, now: Time) -> bool {
    at.is_none_or(|at| now >= at + span)
}
