//! Turns the end of a grant, which is by this node's monotonic clock, into a deadline by each partition's clock.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{
    external::registry::Registry,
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
    pub async fn extend(
        &self,
        registry: &Registry,
        (home, epoch): (&Region, Epoch),
        until: Instant,
        opens: &Unopened,
    ) -> Result<Gates, Fault> {
        let sent = Instant::now();
        let left = until - sent;
        let is_fresh = self.0.lock().iter().flatten().any(|(_, at)| at.elapsed() < (left / 3).max(2 * TICK));
        if !is_fresh && !left.is_zero() {
            Box::pin(self.extend(registry, (home, epoch), sent, opens)).await?;
        }
        let (sent, left) = (Instant::now(), until - Instant::now());
        let deadline = |partition: u16| {
            let reading = self.0.lock().get(usize::from(partition)).copied().flatten().filter(|_| !left.is_zero());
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
        Ok(Gates {
            left: gates.iter().map(|gate| gate.map_or(Duration::ZERO, |gate| gate.left)).min().unwrap_or_default(),
            were_open: gates.iter().all(|gate| gate.is_some_and(|gate| gate.was_open)),
            need_store: gates.iter().flatten().any(|gate| gate.is_loading),
            unopened: unopened.collect(),
            round_trip: came_back - sent,
        })
    }
}
