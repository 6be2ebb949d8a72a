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
    answers: AtomicU32,
    is_barred: AtomicBool,
    last_probe: Mutex<Instant>,
    cause: Mutex<String>,
}

impl Breaker {
    pub fn new(target: impl Into<String>) -> Self {
        Self {
            target: target.into(),
            failures: Default::default(),
            answers: Default::default(),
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

    /// Makes a call. Its failure counts only if the target has answered nobody meanwhile: otherwise it is busy, not dead.
    pub(crate) async fn watch<T, E: Display>(&self, call: impl Future<Output = Result<T, E>>) -> Result<T, E> {
        let answers = self.answers();
        call.await.inspect(|_| self.succeeded()).inspect_err(|cause| self.failed_unless_busy(answers, cause))
    }

    pub(crate) fn answers(&self) -> u32 {
        self.answers.load(Relaxed)
    }

    /// `answers` is from when the call was sent.
    pub(crate) fn failed_unless_busy(&self, answers: u32, cause: impl Display) {
        if self.answers() == answers {
            self.failed(cause);
        }
    }

    pub fn succeeded(&self) {
        self.answers.fetch_add(1, Relaxed);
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

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;
    use tokio::time::sleep;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn calls_that_fail_while_others_are_answered_leave_it_closed() {
        let breaker = Breaker::new("the store");
        let call = async |(millis, result): (u64, Result<(), &str>)| {
            breaker.watch(async { (sleep(Duration::from_millis(millis)).await, result).1 }).await.is_ok()
        };
        let lost = [(2_000, Err("timed out")); 5];
        join_all(lost.into_iter().chain([(100, Ok(()))]).map(call)).await;
        assert!(!breaker.is_open());
        join_all(lost.map(call)).await;
        assert!(breaker.is_open());
    }
}
