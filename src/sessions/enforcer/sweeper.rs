//! Ends the lapsed sessions of pools that no request visits.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use indexmap::IndexSet;
use tokio::{sync::mpsc, time::Instant};

use crate::{
    external::registry::Retention,
    model::names::{Pool, Region},
    sessions::Enforcer,
};

/// After a step the sweeper rests this many times as long, so that it gives way when Redis is busy.
/// Nothing waits for it: a request ends the lapsed sessions that it meets.
const REST: u32 = 3;
const LONGEST_REST: Duration = Duration::from_millis(50);

impl Enforcer {
    /// Each pool that arrives in `due` stands for its partition. The partitions take turns until none has more.
    pub async fn run_sweeps(self: Arc<Self>, mut due: mpsc::Receiver<Vec<Pool>>) {
        let partitions = self.services.registry.partitions();
        let mut waiting = IndexSet::new();
        loop {
            let named = if waiting.is_empty() { due.recv().await } else { Some(due.try_recv().unwrap_or_default()) };
            let Some(named) = named else { return };
            waiting.extend(named.iter().map(|pool| (pool.home.clone(), pool.partition(partitions))));
            let Some((home, partition)) = waiting.shift_remove_index(0) else { continue };
            let began = Instant::now();
            if self.sweep_some(&home, partition).await {
                waiting.insert((home, partition));
            }
            tokio::time::sleep((REST * began.elapsed()).min(LONGEST_REST)).await;
        }
    }

    /// Returns whether more pools are due.
    async fn sweep_some(&self, home: &Region, partition: u16) -> bool {
        let config = self.services.settings.load_full();
        let Ok((pools, has_more)) = self.services.registry.take_due(home, partition, config.all_policies()).await
        else {
            return false;
        };
        join_all(pools.iter().map(|pool| self.end_lapsed(pool))).await;
        has_more
    }

    /// Sweeps a pool that may not be due, as after a change of its policy.
    pub(crate) async fn sweep(&self, pool: &Pool) {
        let retention = Retention::of(self.services.config().any_policy_tagged(pool.policy));
        if self.services.registry.postpone(pool, retention).await == Ok(false) {
            self.end_lapsed(pool).await;
        }
    }

    /// A sweep that fails comes due again by itself.
    async fn end_lapsed(&self, pool: &Pool) {
        let config = self.services.settings.load_full();
        let policy = config.any_policy_tagged(pool.policy);
        self.services.metrics.sweep(policy.map_or("", |policy| policy.name.as_str()));
        if let Ok(reply) = self.services.registry.sweep(pool, Retention::of(policy)).await {
            self.report_endings(pool, policy, &reply.step);
        }
    }
}
