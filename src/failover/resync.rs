//! Makes a home's registry and mirror agree: after a new epoch, a restart of Redis, an overflow of the
//! outbox, or a loss in the global store. Also clears the mirror of what it need no longer keep.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, TryStreamExt, future::try_join_all, stream};

use super::Failover;
use crate::{
    config::Home,
    global::Shelf,
    model::{
        mirror::{Item, end_missing},
        names::{Handle, Pool, Region},
        operation::Fault,
        routing::{Row, Table},
        session::Reason,
    },
    registry::{Gate, Rules},
    sessions::MIRROR,
};

const ROUND: Duration = Duration::from_millis(100);
const LOCK: Duration = Duration::from_secs(3);
/// How many pools are worked on at once, which is how long a request may wait behind them.
const STEP: usize = 64;

/// What a partition's `synced` reads when nothing has happened since the last resync.
pub(super) fn mark(gate: &Gate, incarnation: u64) -> String {
    format!("{}:{incarnation}:{}", gate.era, gate.backlogs.get(MIRROR).map_or(0, |backlog| backlog.lost))
}

impl Failover {
    pub async fn run_resync(self: Arc<Self>) {
        let mut incarnation = self.routing.deployment().incarnation;
        loop {
            tokio::time::sleep(ROUND).await;
            if std::mem::replace(&mut incarnation, self.routing.deployment().incarnation) != incarnation {
                // The region's other nodes must have stopped trusting old claims before the pools are listed.
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
            for (home, row) in self.routing.served_here() {
                if let Err(fault) = self.resync(&home, &row, incarnation).await {
                    tracing::debug!("{home} is not yet in step with the mirror, because {fault}");
                }
            }
        }
    }

    async fn resync(&self, home: &Region, row: &Row, incarnation: u64) -> Result<(), Fault> {
        let state = self.tender.home(home);
        let in_step = |gate: &Gate| gate.epoch == row.epoch && gate.synced == mark(gate, incarnation);
        if state.all(in_step) {
            return self.report_in_step(home, row, incarnation).await;
        }
        let behind = (0..).zip(state.gates.clone()).filter_map(|(partition, gate)| Some((partition, gate?)));
        let behind: Vec<(u16, Gate)> = behind.filter(|(_, gate)| gate.epoch == row.epoch && !in_step(gate)).collect();
        let work = stream::iter(behind).map(Ok).try_for_each_concurrent(2, |(partition, gate)| async move {
            // The lock spreads the partitions over the region's nodes.
            if self.site.registry.hold_lock(&format!("resync:{home}:{partition}"), LOCK).await {
                self.resync_partition(home, partition, &gate, incarnation).await?;
                self.site.registry.mark_synced(home, partition, gate.era, &mark(&gate, incarnation)).await?;
            }
            Ok::<(), Fault>(())
        });
        work.await?;
        self.tender.next_round().await;
        Ok(())
    }

    async fn report_in_step(&self, home: &Region, row: &Row, incarnation: u64) -> Result<(), Fault> {
        if row.settled < row.epoch {
            let settle = |table: &mut Table| {
                let stored = table
                    .rows
                    .get_mut(home)
                    .filter(|stored| stored.epoch == row.epoch && stored.settled < row.epoch)?;
                stored.settled = row.epoch;
                Some(())
            };
            self.routing.update(settle).await?;
        }
        if self.routing.deployment().rebuilding.contains(home) {
            self.routing
                .update_deployment(|deployment| {
                    deployment.incarnation == incarnation && deployment.rebuilding.remove(home)
                })
                .await?;
        }
        Ok(())
    }

    /// The mirror is read before the registry, so a session that is only in the mirror after loading
    /// has ended, and is not one that has just started.
    async fn resync_partition(
        &self,
        home: &Region,
        partition: u16,
        gate: &Gate,
        incarnation: u64,
    ) -> Result<(), Fault> {
        if !self.site.config().global.is_set() {
            return Ok(());
        }
        let shelf = Shelf::mirror(home, partition);
        let mut pools: HashMap<Pool, Vec<Item>> = HashMap::new();
        for item in self.site.global.items(&shelf, None).await? {
            pools.entry(item.pool.clone()).or_default().push(item);
        }
        for pool in self.site.registry.pools_of(home, partition).await? {
            pools.entry(pool).or_default();
        }
        let pools: Vec<_> = pools.into_iter().collect();
        for step in pools.chunks(STEP) {
            let writes =
                try_join_all(step.iter().map(|(pool, items)| self.resync_pool(pool, items, gate, incarnation))).await?;
            self.site.global.put(&shelf, &writes.concat()).await?;
        }
        Ok(())
    }

    /// Returns what the mirror lacks.
    async fn resync_pool(
        &self,
        pool: &Pool,
        mirrored: &[Item],
        gate: &Gate,
        incarnation: u64,
    ) -> Result<Vec<Item>, Fault> {
        let config = self.site.settings.load_full();
        let policy = config.policy_tagged(pool.policy);
        let rules = Rules::of(policy);
        if gate.loading {
            self.enforcer.load(pool, rules, gate.era, mirrored.to_vec()).await?;
        }
        let mut items: Vec<Item> = self.enforcer.copy(pool).await?;
        let lives_here = items.iter().any(Item::proves_home) && policy.is_some_and(|policy| policy.home == Home::Owner);
        if lives_here && self.routing.deployment().rebuilding.contains(&pool.home) {
            self.directory.restore(pool.owner, &pool.home, incarnation).await?;
        }
        items.retain(|_| rules.mirrored);
        // Dated like the start, so that the real ending outranks it if that is still in the outbox.
        let gone = end_missing(mirrored, &items, Reason::Expired);
        let ranks: HashMap<Handle, String> = mirrored.iter().map(|item| (item.handle, item.rank())).collect();
        items.retain(|item| ranks.get(&item.handle).is_none_or(|stored| *stored < item.rank()));
        items.extend(gone.map(|item| Item { epoch: gate.epoch, ..item }));
        Ok(items)
    }

    /// Works through the partitions at a pace that visits each once in `keep_endings`.
    pub async fn run_mirror_cleaning(self: Arc<Self>) {
        for partition in (0..self.site.registry.partitions()).cycle() {
            let (keep, began) = (self.site.config().registry.keep_endings, Instant::now());
            for (home, row) in self.routing.served_here() {
                if let Err(fault) = self.clean(&home, &row, partition, keep).await {
                    tracing::debug!("the mirror of {home} was not cleaned, because {fault}");
                }
            }
            let share = keep / u32::from(self.site.registry.partitions());
            tokio::time::sleep(share.saturating_sub(began.elapsed()).max(ROUND)).await;
        }
    }

    async fn clean(&self, home: &Region, row: &Row, partition: u16, keep: Duration) -> Result<(), Fault> {
        let state = self.tender.home(home);
        let Some(Some(gate)) = state.gates.get(usize::from(partition)) else { return Ok(()) };
        // An ending must outlive every older entry of the outbox, or a replayed start would stand.
        let idle = !gate.loading && row.settled == row.epoch && state.backlog(MIRROR).age < keep / 2;
        if !idle || !self.site.registry.hold_lock(&format!("clean:{home}:{partition}"), keep / 2).await {
            return Ok(());
        }
        let (global, shelf) = (&self.site.global, &Shelf::mirror(home, partition));
        let thin_out = |mut items: Vec<Item>| async move {
            items.retain(|item| item.is_superseded(row.settled) || item.is_ended() && gate.now.since(item.at) > keep);
            global.remove(shelf, &items).await
        };
        // A shelf grows with the rate of starts, so it is never held whole.
        global.pages(shelf, None).try_for_each(thin_out).await
    }
}
