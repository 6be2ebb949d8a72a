//! What a drill has seen so far, and what it found.

use std::{fmt, time::Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::model::names::Region;

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Report {
    pub region: String,
    /// The region was killed, not drained.
    pub observed: bool,
    pub interrupted: bool,
    pub sessions: usize,
    pub sessions_lost: usize,
    pub requests: u64,
    /// Heartbeats that failed, and in a drain also starts.
    pub failed_requests: u64,
    /// Starts that got 503 while a killed region's home had no server.
    pub starts_deferred: u64,
    /// Requests that waited for the home to be served, and the longest that any did.
    pub held_requests: u64,
    pub longest_wait_seconds: f64,
    pub degraded_answers: u64,
    pub seconds_until_starts: Option<f64>,
    /// The most that `seconds_until_starts` was allowed to be.
    pub max_recovery_seconds: Option<f64>,
    pub dns_checked: bool,
    pub seconds_until_dns: Option<f64>,
    pub limit_held: bool,
    pub restored: bool,
    /// Somebody else changed the routing meanwhile.
    #[serde(default)]
    pub disturbed: bool,
    pub passed: bool,
    /// What went wrong, if anything did.
    pub broken: Vec<String>,
}

impl Report {
    pub(super) fn judged(mut self) -> Self {
        let is_slow = self.seconds_until_starts.zip(self.max_recovery_seconds).is_some_and(|(took, most)| took > most);
        let checks = [
            (self.sessions_lost > 0, "sessions were lost"),
            (self.failed_requests > 0, "requests failed"),
            (!self.limit_held, "a pool went over its limit"),
            (self.interrupted, "the drill was interrupted"),
            (self.seconds_until_starts.is_none() && !self.interrupted, "starts did not work again"),
            (self.disturbed, "the routing was changed by other means"),
            (is_slow, "recovery took too long"),
            (self.dns_checked && self.seconds_until_dns.is_none() && !self.interrupted, "DNS did not move"),
            (!self.restored && !self.observed, "the region was not restored"),
        ];
        self.broken = checks.into_iter().filter(|(broke, _)| *broke).map(|(_, what)| what.into()).collect();
        self.passed = self.broken.is_empty();
        self
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = |seconds: Option<f64>| seconds.map_or("never".into(), |seconds| format!("{seconds:.2} s"));
        let yes = |holds| if holds { "yes" } else { "NO" };
        writeln!(
            f,
            "Drill of {}: {}",
            self.region,
            if self.passed { "passed".into() } else { format!("FAILED: {}", self.broken.join(", ")) }
        )?;
        writeln!(f, "  sessions lost      {} of {}", self.sessions_lost, self.sessions)?;
        writeln!(f, "  failed requests    {} of {}", self.failed_requests, self.requests)?;
        writeln!(f, "  degraded answers   {}", self.degraded_answers)?;
        writeln!(f, "  starts deferred    {}", self.starts_deferred)?;
        writeln!(f, "  held requests      {}", self.held_requests)?;
        writeln!(f, "  longest wait       {}", time(Some(self.longest_wait_seconds)))?;
        let allowed = self.max_recovery_seconds.map(|most| format!(" (at most {most} s)")).unwrap_or_default();
        writeln!(f, "  until starts work  {}{allowed}", time(self.seconds_until_starts))?;
        writeln!(
            f,
            "  until DNS moved    {}",
            if self.dns_checked { time(self.seconds_until_dns) } else { "not checked".into() }
        )?;
        writeln!(f, "  limit held         {}", yes(self.limit_held))?;
        write!(f, "  restored           {}", yes(self.restored))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Moment {
    pub seconds: f64,
    pub text: String,
}

#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Progress {
    pub region: String,
    pub running: bool,
    pub timeline: Vec<Moment>,
    pub report: Option<Report>,
    /// Why the drill could not be run.
    pub error: Option<String>,
}

/// The latest drill, for whoever shows its progress.
#[derive(Default)]
pub struct Latest(Mutex<Option<(Instant, Progress)>>);

impl Latest {
    /// False while another drill runs.
    pub fn begin(&self, region: &Region) -> bool {
        let mut latest = self.0.lock();
        let free = latest.as_ref().is_none_or(|(_, progress)| !progress.running);
        if free {
            *latest = Some((
                Instant::now(),
                Progress { region: region.to_string(), running: true, timeline: Vec::new(), report: None, error: None },
            ));
        }
        free
    }

    pub fn progress(&self) -> Option<Progress> {
        self.0.lock().as_ref().map(|(_, progress)| progress.clone())
    }

    pub(super) fn note(&self, text: String) {
        if let Some((began, progress)) = &mut *self.0.lock() {
            progress.timeline.push(Moment { seconds: began.elapsed().as_secs_f64(), text });
        }
    }

    pub(super) fn finish(&self, outcome: Result<Report, String>) {
        if let Some((_, progress)) = &mut *self.0.lock() {
            (progress.running, progress.error, progress.report) =
                (false, outcome.as_ref().err().cloned(), outcome.ok());
        }
    }
}
