//! What time it is by most of the deployment's clocks, so that one which is wrong shows, and dates nothing.
//!
//! No order rests on this. It dates what people and other services read, and starts that were admitted in an outage.

use std::{collections::BTreeMap, time::Duration};

use parking_lot::{Mutex, RwLock};
use tokio::time::Instant;

use crate::model::{names::Region, time::Micros};

/// A region that has been silent for this long has no say.
const FORGOTTEN: Duration = Duration::from_secs(600);
/// A reading is late by the way that it came, so a smaller difference means nothing.
pub(crate) const NOTICEABLE: Duration = Duration::from_secs(2);

/// A clock's time, and when it was heard.
type Reading = (Micros, Instant);

#[derive(Default)]
pub(crate) struct Clocks {
    /// The peers', and with `None` the registry's.
    readings: Mutex<BTreeMap<Option<Region>, Reading>>,
    agreed: RwLock<Option<Reading>>,
    registry_stepped_at: Mutex<Option<Instant>>,
}

fn by_now((time, at): &Reading) -> Micros {
    time.plus(at.elapsed())
}

fn differ(one: Micros, other: Micros) -> bool {
    one.since(other).max(other.since(one)) > NOTICEABLE
}

impl Clocks {
    /// `None` stands for this region's registry.
    pub fn note(&self, peer: Option<&Region>, time: Micros) {
        let mut readings = self.readings.lock();
        let before = readings.insert(peer.cloned(), (time, Instant::now()));
        if peer.is_none() && before.is_some_and(|before| differ(by_now(&before), time)) {
            *self.registry_stepped_at.lock() = Some(Instant::now());
        }
        readings.retain(|_, (_, at)| at.elapsed() < FORGOTTEN);
        let mut times: Vec<_> = readings.values().map(by_now).collect();
        // This node's own clock only breaks a tie.
        times.extend(times.len().is_multiple_of(2).then(Micros::wall_clock));
        times.sort();
        *self.agreed.write() = Some((times[times.len() / 2], Instant::now()));
    }

    /// This node's own time, unless that is noticeably off.
    pub fn now(&self) -> Micros {
        let own = Micros::wall_clock();
        let agreed = self.agreed.read().as_ref().map(by_now);
        agreed.filter(|agreed| differ(*agreed, own)).unwrap_or(own)
    }

    pub fn of_registry(&self) -> Option<Micros> {
        self.readings.lock().get(&None).map(by_now)
    }

    pub fn has_registry_stepped_within(&self, time: Duration) -> bool {
        self.registry_stepped_at.lock().is_some_and(|at| at.elapsed() < time)
    }

    /// By how many seconds a clock that shows `time` is ahead.
    pub fn skew_of(&self, time: Micros) -> f64 {
        let agreed = self.agreed.read().as_ref().map_or_else(Micros::wall_clock, by_now);
        (time.millis() as f64 - agreed.millis() as f64) / 1_000.0
    }
}
