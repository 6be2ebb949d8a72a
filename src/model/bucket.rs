//! A token bucket that holds one second's worth.

use std::time::{Duration, Instant};

/// The time at which it will be full again.
pub struct Bucket(Instant);

impl Default for Bucket {
    fn default() -> Self {
        Self(Instant::now())
    }
}

impl Bucket {
    /// Takes `count` tokens if one is left, so that a request larger than the bucket is not refused
    /// for ever. A rate of 0 means no limit.
    pub fn take(&mut self, count: u32, per_second: u32) -> bool {
        let (Some(interval), now) = (Duration::from_secs(1).checked_div(per_second), Instant::now()) else {
            return true;
        };
        let allowed = self.0.saturating_duration_since(now) + interval <= Duration::from_secs(1);
        if allowed {
            self.0 = self.0.max(now) + interval * count;
        }
        allowed
    }

    pub fn refund(&mut self, per_second: u32) {
        self.0 -= Duration::from_secs(1).checked_div(per_second).unwrap_or_default();
    }
}
