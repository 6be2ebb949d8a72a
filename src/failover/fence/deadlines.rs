//! Turns the end of a grant, which is by this node's monotonic clock, into a deadline by each partition's clock.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{
    external::registry::{Extended, Registry},
    model::{
        fence::{Gates, TICK, Unopened, grant},
        names::{Epoch, Region},
        operation::Fault,
        time::Micros,
    },
};

/// Each partition's time, and when that came back. Its clock was no earlier then.
#[derive(Default)]
pub(super) struct Deadlines(Mutex<Vec<Option<(Micros, Instant)>>>);

impl Deadlines {
    /// With `spares_some`, partitions that are not open do not count while others are.
    ///
    /// Those that are `replaced` get no time. They are shut too, but that wears off if the calls that renew it come late.
    pub async fn extend(
        &self,
        registry: &Registry,
        (home, epoch): (&Region, Epoch),
        until: Instant,
        (opens, replaced): (&Unopened, &[u16]),
        spares_some: bool,
    ) -> Result<Gates, Fault> {
        let sent = Instant::now();
        let left = until - sent;
        let is_fresh = self.0.lock().iter().flatten().any(|(_, at)| at.elapsed() < (left / 3).max(2 * TICK));
        if !is_fresh && !left.is_zero() {
            Box::pin(self.extend(registry, (home, epoch), sent, (opens, replaced), spares_some)).await?;
        }
        let (sent, left) = (Instant::now(), until - Instant::now());
        let deadline = |partition: u16| {
            let reading = self
                .0
                .lock()
                .get(usize::from(partition))
                .copied()
                .flatten()
                .filter(|_| !left.is_zero() && !replaced.contains(&partition));
            // Redis's clock may have run slower since, as it may while the grant lasts.
            let deadline = reading.map(|(time, at)| time.plus(grant(sent - at) + left)).unwrap_or_default();
            (deadline, opens.iter().find(|(its, _)| *its == partition).map_or(0, |(_, era)| *era))
        };
        let deadlines: Vec<_> = (0..registry.partitions()).map(deadline).collect();
        let gates = registry.extend_gates(home, epoch, left, &deadlines).await?;
        let came_back = Instant::now();
        *self.0.lock() = gates.iter().map(|gate| gate.map(|gate| (gate.now, came_back))).collect();
        let unopened =
            (0..).zip(&gates).filter_map(|(place, gate)| Some((place, gate.filter(|gate| gate.is_unopened)?.era)));
        let left_of = |gate: &Option<Extended>| gate.map_or(Duration::ZERO, |gate| gate.left);
        let counted = || gates.iter().filter(|gate| !spares_some || !left_of(gate).is_zero());
        Ok(Gates {
            left: counted().map(left_of).min().unwrap_or_default(),
            were_open: counted().count() > 0 && counted().all(|gate| gate.is_some_and(|gate| gate.was_open)),
            need_store: gates.iter().flatten().any(|gate| gate.is_loading),
            unopened: unopened.collect(),
            // A shard that hangs is waited for.
            round_trip: if counted().count() < gates.len() { Duration::ZERO } else { came_back - sent },
        })
    }
}
