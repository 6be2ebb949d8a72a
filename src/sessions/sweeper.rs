//! Ends the lapsed sessions of pools that no request visits.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use tokio::sync::mpsc;

use super::{Enforcer, tender::SWEEP_ROUND};
use crate::{model::names::Pool, registry::Rules};

/// How many pools are swept in one call, which is how long a heartbeat may wait behind the sweeper.
const STEP: usize = 64;
/// After a step the sweeper rests this many times as long, so that it gives way when Redis is busy.
/// Nothing waits for it: a request ends the lapsed sessions that it meets.
const REST: u32 = 3;
const LONGEST_REST: Duration = Duration::from_millis(50);

impl Enforcer {
    pub async fn run_sweeps(self: Arc<Self>, mut due: mpsc::Receiver<Vec<Pool>>) {
        while let Some(pools) = due.recv().await {
            for step in pools.chunks(STEP) {
                let began = Instant::now();
                join_all(step.iter().map(|pool| self.sweep(pool))).await;
                tokio::time::sleep((REST * began.elapsed()).min(LONGEST_REST)).await;
            }
            if pools.len() >= usize::from(SWEEP_ROUND / 2) {
                self.site.registry.tending().hurry();
            }
        }
    }

    /// A sweep that fails comes due again by itself.
    pub(crate) async fn sweep(&self, pool: &Pool) {
        let config = self.site.settings.load_full();
        let policy = config.any_policy_tagged(pool.policy);
        if self.site.registry.postpone(pool, Rules::of(policy)).await == Ok(false)
            && let Ok(reply) = self.site.registry.sweep(pool, Rules::of(policy)).await
        {
            self.report_endings(pool, policy, &reply.step);
        }
    }
}
