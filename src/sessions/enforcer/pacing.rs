//! Keeps new work from crowding out the sessions that are there already.

use std::{sync::Arc, time::Duration};

use parking_lot::RwLock;

use super::steps::Decision;
use crate::{
    config::Config,
    external::transport::lane::Lane,
    model::names::Pool,
    sessions::{Enforcer, MIRROR},
};

/// A heartbeat never waits behind more.
const STARTS_AT_A_SHARD: u32 = 512;
/// A change of fewer bytes is no burden to the mirror.
const LIGHT: usize = 2_048;
const BEHIND: Duration = Duration::from_secs(1);
/// What a writer may add in a second while the mirror is behind. No write waits for longer.
const BYTES_A_SECOND: usize = 64 * 1024;

pub(super) struct Pacing {
    /// By shard, so that one which hangs holds up no other.
    starts: RwLock<Vec<(usize, Arc<Lane>)>>,
    patience: Duration,
    /// Starts and writes that wait for the mirror.
    pub durable: Lane,
}

impl Pacing {
    pub fn new(config: &Config) -> Self {
        let durable = Lane::new(100..=4_000, Some(config.global.timeout));
        Self { starts: RwLock::default(), patience: config.registry.timeout * 5 / 2, durable }
    }

    pub fn starts_at(&self, shard: usize) -> Arc<Lane> {
        let find =
            |lanes: &[(usize, Arc<Lane>)]| lanes.iter().find(|(its, _)| *its == shard).map(|(_, lane)| lane.clone());
        let known = find(&self.starts.read());
        known.unwrap_or_else(|| {
            let mut lanes = self.starts.write();
            let lane = Lane::new(STARTS_AT_A_SHARD..=STARTS_AT_A_SHARD, Some(self.patience));
            find(&lanes).unwrap_or_else(|| lanes.push_mut((shard, lane.into())).1.clone())
        })
    }
}

impl Enforcer {
    /// How many requests wait for the plans database or the mirror.
    pub(crate) fn waiting_for_stores(&self) -> usize {
        self.plans.waiting() + self.pacing.durable.count()
    }

    /// Holds a heavy change's answer back while the mirror of its partition is behind, and waiting can help.
    pub(super) async fn slow_down(&self, pool: &Pool, decision: &Decision) {
        let bytes: usize = decision.steps.iter().map(Vec::len).sum();
        let lag = || self.maintainer.gate_of(pool, |gate| Some(gate.backlogs.get(MIRROR)?.age)).flatten();
        if bytes >= LIGHT && lag() > Some(BEHIND) && self.routing.is_confirmed() && !self.services.global.is_full() {
            self.services.metrics.slowed.inc();
            let pause = Duration::from_secs_f64(bytes.min(BYTES_A_SECOND) as f64 / BYTES_A_SECOND as f64);
            Box::pin(tokio::time::sleep(pause)).await;
        }
    }
}
