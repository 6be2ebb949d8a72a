//! `[failover]`: when a region is taken over, and how long requests wait for that.

use std::time::Duration;

use serde::Deserialize;

use super::{
    Config,
    sections::{seconds, section},
    validate::Problems,
};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(from = "WrittenFailover")]
pub struct Failover {
    pub automatic: bool,
    /// For a region that is silent.
    pub takeover_after: Duration,
    /// For one whose nodes say that its Redis is away, or that they are restarting.
    pub recovery_time: Duration,
    pub hold_requests: Duration,
    pub max_held_requests: usize,
}

section!(WrittenFailover {
    automatic: bool = true,
    #[serde(with = "humantime_serde")]
    takeover_after: Option<Duration> = None,
    #[serde(with = "humantime_serde")]
    recovery_time: Option<Duration> = None,
    #[serde(with = "humantime_serde")]
    hold_requests: Duration = seconds(20),
    max_held_requests: usize = 10_000,
});

impl From<WrittenFailover> for Failover {
    /// A file that sets only `takeover_after` means it for every kind of fault.
    fn from(written: WrittenFailover) -> Self {
        Self {
            automatic: written.automatic,
            takeover_after: written.takeover_after.unwrap_or(seconds(2)),
            recovery_time: written.recovery_time.or(written.takeover_after).unwrap_or(seconds(15)),
            hold_requests: written.hold_requests,
            max_held_requests: written.max_held_requests,
        }
    }
}

impl Default for Failover {
    fn default() -> Self {
        WrittenFailover::default().into()
    }
}

impl Problems {
    pub(super) fn failover(&mut self, config: &Config) {
        let failover = &config.failover;
        let s = Duration::from_secs;
        self.between(&["failover", "takeover_after"], failover.takeover_after, s(1), s(3600));
        if failover.recovery_time != failover.takeover_after {
            self.between(&["failover", "recovery_time"], failover.recovery_time, failover.takeover_after, s(3600));
        }
        self.between(&["failover", "hold_requests"], failover.hold_requests, s(0), s(120));
    }
}
