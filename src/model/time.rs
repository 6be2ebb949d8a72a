//! Points in time, as the registry counts them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

/// Microseconds since 1970. Milliseconds would leave two quick starts without an order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Micros(pub u64);

impl Micros {
    /// This node's clock, which never decides liveness or eviction order.
    pub fn wall_clock() -> Self {
        #[cfg(test)]
        if let Some(now) = crate::sim::seams::wall_clock() {
            return now;
        }
        Self::default().plus(UNIX_EPOCH.elapsed().unwrap_or_default())
    }

    pub fn plus(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_micros() as u64))
    }

    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }

    pub fn millis(self) -> u64 {
        self.0 / 1_000
    }

    pub fn seconds(self) -> u64 {
        self.0 / 1_000_000
    }

    pub fn system_time(self) -> SystemTime {
        UNIX_EPOCH + Duration::from_micros(self.0)
    }

    pub fn rfc3339(self) -> String {
        humantime::format_rfc3339_millis(self.system_time()).to_string()
    }
}
