//! Tells a region that is recovering from one that is dead: its nodes are there to ask the successor to wait.
//!
//! They ask for the promise that a server without the global store gets. Here it earns no right to admit, so
//! it can only put a takeover off.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use super::Failover;
use crate::model::names::{Epoch, Region};

/// Two rounds of maintenance.
const MISSED: Duration = Duration::from_millis(500);

impl Failover {
    /// While the registry is away, and for `recovery_time` at most.
    pub(super) async fn keep_asking_for_time(self: Arc<Self>, home: Region, epoch: Epoch) {
        while let Some(row) = self.routing.row(&home, epoch) {
            let failover = self.services.config().failover.clone();
            let period = failover.takeover_after;
            let may_recover = |away: Duration| away > MISSED && away + period < failover.recovery_time;
            if self.maintainer.away_for().is_some_and(may_recover) {
                let _asked_again_soon = timeout(period / 3, self.ask_for_promise(&home, &row, period)).await;
            }
            sleep(MISSED.min(period / 8)).await;
        }
    }

    /// For a node that was told to stop: it may be its region's only one, and about to start again.
    pub(crate) async fn ask_for_time_to_restart(&self) {
        let failover = self.services.config().failover.clone();
        let served = self.routing.served_here();
        let has_registry = self.maintainer.away_for().is_some_and(|away| away < failover.takeover_after);
        if has_registry && failover.recovery_time > failover.takeover_after {
            join_all(served.iter().map(|(home, row)| self.ask_for_promise(home, row, failover.recovery_time))).await;
        }
    }
}
