//! A circuit breaker: after repeated failures, callers get their answer at once.

use std::{
    fmt::Display,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

const FAILURES_TO_OPEN: u32 = 3;
const PROBE_EVERY: Duration = Duration::from_millis(250);

pub struct Breaker {
    target: String,
    failures: AtomicU32,
    last_probe: Mutex<Instant>,
}

impl Breaker {
    pub fn new(target: impl Into<String>) -> Self {
        Self { target: target.into(), failures: AtomicU32::new(0), last_probe: Mutex::new(Instant::now()) }
    }

    pub fn is_open(&self) -> bool {
        self.failures.load(Relaxed) >= FAILURES_TO_OPEN
    }

    /// Whether to try. While open, one caller now and then is let through as a probe.
    pub fn allows(&self) -> bool {
        if !self.is_open() {
            return true;
        }
        let mut last_probe = self.last_probe.lock();
        let due = last_probe.elapsed() >= PROBE_EVERY;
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
        if !self.is_open() && self.failures.fetch_add(1, Relaxed) + 1 == FAILURES_TO_OPEN {
            tracing::warn!("{} does not answer: {cause}", self.target);
        }
    }
}
