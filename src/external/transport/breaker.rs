//! A circuit breaker: after repeated failures, callers get their answer at once.

use std::{
    fmt::Display,
    sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;

const FAILURES_TO_OPEN: u32 = 3;
const PROBE_EVERY: Duration = Duration::from_millis(250);

pub struct Breaker {
    target: String,
    failures: AtomicU32,
    is_barred: AtomicBool,
    last_probe: Mutex<Instant>,
    cause: Mutex<String>,
}

impl Breaker {
    pub fn new(target: impl Into<String>) -> Self {
        Self {
            target: target.into(),
            failures: Default::default(),
            is_barred: Default::default(),
            last_probe: Mutex::new(Instant::now()),
            cause: Default::default(),
        }
    }

    pub fn is_open(&self) -> bool {
        self.failures.load(Relaxed) >= FAILURES_TO_OPEN || self.is_barred()
    }

    /// Keeps callers from a target that answers, and is the wrong one.
    pub(crate) fn bar(&self, is_barred: bool) {
        self.is_barred.store(is_barred, Relaxed);
    }

    pub(crate) fn is_barred(&self) -> bool {
        self.is_barred.load(Relaxed)
    }

    /// The target and its last failure, for an operator.
    pub(crate) fn complaint(&self) -> String {
        format!("{} does not answer: {}", self.target, self.cause.lock())
    }

    /// Whether to try. While open, one caller now and then is let through as a probe.
    pub fn allows(&self) -> bool {
        if !self.is_open() {
            return true;
        }
        let mut last_probe = self.last_probe.lock();
        let due = last_probe.elapsed() >= PROBE_EVERY && !self.is_barred();
        if due {
            *last_probe = Instant::now();
        }
        due
    }

    pub fn succeeded(&self) {
        if self.failures.load(Relaxed) > 0 && self.failures.swap(0, Relaxed) >= FAILURES_TO_OPEN {
            tracing::info!("{} answers again", self.target);
        }
    }

    pub fn failed(&self, cause: impl Display) {
        *self.last_probe.lock() = Instant::now();
        *self.cause.lock() = cause.to_string();
        if !self.is_open() && self.failures.fetch_add(1, Relaxed) + 1 == FAILURES_TO_OPEN {
            tracing::warn!("{}", self.complaint());
        }
    }
}
