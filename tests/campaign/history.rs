//! What users asked and heard, and what was done to the deployment meanwhile.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::harness::Answer;

/// Since the run began.
pub type Time = Duration;

#[derive(Clone, Debug)]
pub struct Exchange {
    pub ask: &'static str,
    pub node: String,
    pub sent: Time,
    pub received: Time,
    pub status: u16,
    /// An error's code, or the cause of a degraded answer.
    pub remark: String,
    pub served_by: String,
}

/// One session ID. A rotation makes another of the same handle.
#[derive(Clone, Debug, Default)]
pub struct Credential {
    pub policy: &'static str,
    pub owner: String,
    pub handle: String,
    pub id: String,
    /// The newest that its player has kept, or empty.
    pub playback_token: String,
    /// Counts the requests for one, since only the latest's answer is kept.
    pub renewals: u32,
    /// The mirror is known to have it, so no fault excuses its loss.
    pub is_durable: bool,
    /// When somebody first asked for something that may end it.
    pub doomed_at: Option<Time>,
    /// It needs no heartbeat before then.
    pub borrowed_until: Option<Time>,
    /// The answer that acknowledged its ending.
    pub ending: Option<Exchange>,
    /// The one that gave it, then all that named it.
    pub exchanges: Vec<Exchange>,
}

/// A stretch of time in which something was so.
#[derive(Clone, Debug)]
pub struct Span {
    pub what: String,
    pub from: Time,
    pub to: Time,
    pub excuse: Excuse,
}

/// The limits that `docs/reference/guarantees.md` states.
#[derive(Clone, Debug, PartialEq)]
pub enum Excuse {
    None,
    /// These regions could not read their queue of revocations.
    WithoutStore(Vec<&'static str>),
    /// Revocations that only the store had may be gone.
    StoreWentBack,
    /// Sessions without a mirror are as Redis restores them.
    RegistryWentBack,
}

#[derive(Clone, Debug)]
pub struct Violation {
    pub rule: &'static str,
    pub at: Time,
    pub detail: String,
    pub exchanges: Vec<Exchange>,
}

#[derive(Default)]
pub struct Records {
    pub credentials: Vec<Credential>,
    /// Places in `credentials`, in the order of their acknowledged endings.
    pub ended: Vec<usize>,
    pub moved_owners: Vec<String>,
    /// The owners whose request to end all their sessions may still be on its way.
    pub may_revoke_all: Vec<String>,
    /// Two answers to a machine that waits, of which the later has a worse position.
    pub setbacks: Vec<[Exchange; 2]>,
    pub spans: Vec<Span>,
    /// Those that a single answer shows.
    pub violations: Vec<Violation>,
}

#[derive(Clone)]
pub struct History {
    began: Instant,
    pub records: Arc<Mutex<Records>>,
}

impl Exchange {
    pub fn new(ask: &'static str, node: &str, (sent, received): (Time, Time), answer: &Answer) -> Self {
        let remark = format!("{}{}", answer.find_field("code").unwrap_or_default(), answer.header("homeward-degraded"));
        let served_by = answer.header("homeward-served-by").into();
        Self { ask, node: node.into(), sent, received, status: answer.status, remark, served_by }
    }

    pub fn is_confirmed(&self) -> bool {
        (200..300).contains(&self.status) && self.remark.is_empty()
    }

    /// A degraded start's limit may be a guess.
    pub fn may_have_guessed(&self) -> bool {
        self.remark == "database_unavailable"
    }

    pub fn proves_life(&self) -> bool {
        self.is_confirmed() && !["logout", "revoke"].contains(&self.ask)
    }
}

impl History {
    pub fn new() -> Self {
        Self { began: Instant::now(), records: Arc::default() }
    }

    pub fn now(&self) -> Time {
        self.began.elapsed()
    }

    pub fn note_span(&self, what: impl Into<String>, from: Time, excuse: Excuse) {
        self.records.lock().spans.push(Span { what: what.into(), from, to: self.now(), excuse });
    }

    pub fn note_violation(&self, rule: &'static str, detail: String, exchanges: Vec<Exchange>) {
        self.records.lock().violations.push(Violation { rule, at: self.now(), detail, exchanges });
    }
}
