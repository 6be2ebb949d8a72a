//! Moves whole pools between the mirror and the registry.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{
    external::registry::{Halt, Retention, Verdict},
    model::{
        event::Step,
        mirror::{Item, last_limit, plan_load},
        names::Pool,
        operation::Fault,
        session_id::SessionId,
        time::Micros,
    },
    sessions::Enforcer,
};

/// How many mirror items go into one step.
const PART: usize = 100;
/// A node loads 200 pools a second for heartbeats, and 500 in a burst.
const LOAD_EVERY: Duration = Duration::from_millis(5);
const BURST: Duration = Duration::from_millis(2500);

/// A token bucket, as the time at which it is full again.
#[derive(Default)]
pub(super) struct LoadBudget(Mutex<Option<Instant>>);

impl LoadBudget {
    fn take(&self) -> bool {
        let mut full_at = self.0.lock();
        let now = Instant::now();
        let next = full_at.map_or(now, |at| at.max(now)) + LOAD_EVERY;
        (next <= now + BURST).then(|| *full_at = Some(next)).is_some()
    }
}

impl Enforcer {
    /// Whether a heartbeat need not be recorded, because its session is yet to be loaded and gets a full TTL then.
    /// A load costs ten heartbeats, so a lost region's would otherwise crowd out the standby's own.
    pub(super) async fn leaves_to_loading(&self, id: &SessionId, retention: Retention, via: u8) -> bool {
        // After a restart, Redis may have the session from a snapshot, and then it keeps its old time.
        let is_handed_over = self.maintainer.gate_of(&id.pool, |gate| gate.loading && gate.era == gate.base + 1);
        is_handed_over == Some(true)
            && !self.loads_for_heartbeats.take()
            && matches!(self.services.registry.extend(id, retention, via, id.provisional).await, Err(Halt::Unloaded(_)))
    }

    /// The load goes on when the request has stopped waiting, so a pool of any size comes in.
    pub(super) async fn load_at_first_touch(&self, pool: &Pool, retention: Retention, era: u32) -> Result<(), Fault> {
        let turn = self.loads.of(pool);
        let this = self.me.upgrade().ok_or(Fault::Other)?;
        let loaded = async {
            let Ok(own_turn) = turn.clone().try_lock_owned() else {
                // Most likely another request is loading this very pool. The caller will find out.
                drop(turn.lock().await);
                return Ok(());
            };
            let pool = pool.clone();
            let load = tokio::spawn(async move {
                let _until_it_is_in = own_turn;
                this.outwait_old_primary(&pool.home, pool.partition(this.services.registry.partitions()), era).await?;
                let items = this.services.global.items(&this.services.collection_of(&pool), Some(&pool)).await?;
                this.load(&pool, retention, era, items).await
            });
            load.await.unwrap_or(Err(Fault::Other))
        };
        let is_waiting_for_store = || self.services.global.breaker().is_open();
        tokio::time::timeout(self.patience(), loaded).await.unwrap_or_else(|_| {
            Err(if is_waiting_for_store() { Fault::GlobalStoreUnavailable } else { Fault::PoolBusy })
        })
    }

    /// Merges items that were read from the mirror during `era`. A pool that is loaded stays as it is.
    pub async fn load(&self, pool: &Pool, retention: Retention, era: u32, mut items: Vec<Item>) -> Result<(), Fault> {
        let settled = self.routing.table().rows.get(&pool.home).map(|row| row.settled).unwrap_or_default();
        let capacity = plan_load(&mut items, settled);
        let limit = last_limit(&items).filter(|_| self.plans.has_database());
        let parts = items.len().div_ceil(PART).max(1);
        for number in 1..=parts {
            let part = &items[(number - 1) * PART..items.len().min(number * PART)];
            let reply =
                self.services.registry.load_part(pool, retention, era, (capacity, limit), part, number == parts).await;
            let reply = reply.map_err(Halt::fault)?;
            self.report_endings(pool, self.services.config().policy_tagged(pool.policy), &reply.step);
            if matches!(reply.verdict, Verdict::Again(_)) {
                break;
            }
        }
        Ok(())
    }

    /// What the mirror should hold of a pool, by the registry's word.
    pub async fn copy(&self, pool: &Pool) -> Result<Vec<Item>, Fault> {
        let config = self.services.settings.load_full();
        let policy = config.any_policy_tagged(pool.policy);
        // Pools outside the mirror are described too: the directory is rebuilt from all of them.
        let mut items = Vec::new();
        let mut after = Micros::default();
        loop {
            let reply = self
                .reach_despite_fence(pool, policy, || self.services.registry.copy(pool, Retention::of(policy), after))
                .await?;
            if !reply.step.is_empty() {
                items.extend(Item::of_step(
                    &Step { mirrored: true, ..Step::unpack(&pool.home, &reply.step)? },
                    self.plans.has_database(),
                ));
            }
            match reply.verdict {
                Verdict::Again(next) => after = next,
                _ => return Ok(items),
            }
        }
    }
}
