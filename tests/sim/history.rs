//! All that users were told in a run, and the promises that were broken.

use std::{
    cell::RefCell,
    fmt::{self, Write},
    hash::{DefaultHasher, Hash, Hasher},
    time::Duration,
};

use super::{faults::Fault, parts::NodeId};
use crate::model::{session::Reason, session_id::SessionId};

/// Since the run began.
pub type Time = Duration;

thread_local! {
    /// What the nodes have logged since the history last looked.
    pub static LOGGED: RefCell<Vec<String>> = RefCell::default();
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Done,
    /// A revocation's 202.
    Accepted,
    Ended(Reason),
    /// With its code. It has changed nothing.
    Refused(&'static str),
    /// A 503 with its cause, or no answer.
    Failed(&'static str),
}

#[derive(Clone)]
pub struct Answer {
    pub ask: &'static str,
    pub node: NodeId,
    pub sent: Time,
    pub received: Time,
    pub verdict: Verdict,
    pub degraded: Option<&'static str>,
    pub served_by: Option<usize>,
}

impl Answer {
    pub fn is_confirmed(&self) -> bool {
        self.verdict == Verdict::Done && self.degraded.is_none()
    }
}

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { ask, node, verdict, .. } = self;
        write!(f, "{ask} through {node:?}: {verdict:?} at {:.2}", self.received.as_secs_f64())?;
        self.degraded.iter().try_for_each(|cause| write!(f, ", degraded by {cause}"))?;
        self.served_by.iter().try_for_each(|region| write!(f, ", served by {}", super::parts::REGIONS[*region]))
    }
}

/// One ID of a session.
pub struct Credential {
    pub id: SessionId,
    pub policy: &'static str,
    pub owner: String,
    pub device: usize,
    /// Its `sid`.
    pub login: String,
    /// When the session was asked for, which a rotation does not change.
    pub asked_at: Time,
    /// Since when no crash may lose it.
    pub safe_since: Option<Time>,
    /// The first gave the ID.
    pub answers: Vec<Answer>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Scope {
    /// By their places in the history.
    Credential(usize),
    Device(&'static str, String, usize),
    Pool(&'static str, String),
    Owner(String),
    Login(String),
}

/// A request that may end sessions.
pub struct Doom {
    pub scope: Scope,
    pub reason: Reason,
    pub answer: Answer,
}

pub struct Violation {
    pub at: Time,
    /// It begins with the promise's number.
    pub rule: &'static str,
    pub detail: String,
    pub answers: Vec<Answer>,
}

#[derive(Default)]
pub struct History {
    pub credentials: Vec<Credential>,
    pub dooms: Vec<Doom>,
    /// With when each began and ended.
    pub faults: Vec<(Fault, Time, Time)>,
    pub violations: Vec<Violation>,
    pub answers: usize,
    pub last_routing: Option<String>,
    notes: Vec<(Time, String)>,
    digest: DefaultHasher,
}

impl History {
    pub fn add_to_digest(&mut self, what: impl Hash) {
        what.hash(&mut self.digest);
    }

    pub fn digest(&self) -> u64 {
        self.digest.finish()
    }

    pub fn note(&mut self, at: Time, text: String) {
        self.notes.push((at, text));
    }

    /// Keeps only a rule's first violation.
    pub fn violate(&mut self, at: Time, rule: &'static str, detail: String, answers: &[&Answer]) {
        if self.violations.iter().all(|known| known.rule != rule) {
            self.violations.push(Violation { at, rule, detail, answers: answers.iter().copied().cloned().collect() });
        }
    }

    /// The faults, moves and answers that led to a violation, and with `is_whole` all that the nodes logged.
    pub fn timeline(&self, violation: &Violation, is_whole: bool) -> String {
        let first = violation.answers.iter().map(|answer| answer.sent).min().unwrap_or(violation.at);
        let since = if is_whole { Time::ZERO } else { first.saturating_sub(Duration::from_secs(30)) };
        let faults = self.faults.iter().filter(|(_, from, to)| *to > since && *from <= violation.at);
        let faults = faults.map(|(fault, from, to)| match *to {
            Time::MAX => (*from, format!("FAULT for good: {fault:?}")),
            to => (*from, format!("FAULT until {:.2}: {fault:?}", to.as_secs_f64())),
        });
        let is_shown = |(at, text): &&(Time, String)| {
            (since..=violation.at).contains(at) && (is_whole || text.starts_with("ROUTING"))
        };
        let answers = violation.answers.iter().map(|answer| (answer.sent, answer.to_string()));
        let mut lines: Vec<_> = faults.chain(self.notes.iter().filter(is_shown).cloned()).chain(answers).collect();
        lines.sort_by_key(|(at, _)| *at);
        let mut text =
            format!("promise {} at {:.2} s: {}\n", violation.rule, violation.at.as_secs_f64(), violation.detail);
        lines.iter().for_each(|(at, line)| writeln!(text, "  {:7.2}  {line}", at.as_secs_f64()).unwrap());
        text
    }
}
