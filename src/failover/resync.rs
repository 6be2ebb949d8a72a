//! Makes a home's registry and mirror agree: after a new epoch, a restart of Redis, an overflow of the
//! outbox, a loss in the global store, or a change of a policy.
//!
//! Loading comes first, since requests wait for it and it needs no room in the store.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use futures_util::{StreamExt, future::try_join_all, stream};
use parking_lot::Mutex;
use tokio::{sync::Semaphore, time::sleep};

use super::chores::Chores;
use crate::{
    config::Home,
    external::{
        global::{Collection, PoolItems},
        peer::calls::Behind,
        registry::{Gate, Resynced, Retention},
        services::Services,
    },
    model::{
        mirror::{Item, end_missing},
        names::{Digest, Epoch, Handle, Pool, Region},
        operation::Fault,
        routing::Table,
        session::Reason,
    },
    part::part,
    routing::{Routing, directory::Directory},
    sessions::{Enforcer, MIRROR, Maintainer},
};

const ROUND: Duration = Duration::from_millis(100);
/// They spend most of their time waiting for the store.
const PARTITIONS_AT_ONCE: usize = 16;
/// How many pools the registry works on at once, which is how long a request may wait behind them.
const STEP: usize = 32;
/// A mirror that is less behind than this gets the rest while a hand-over waits.
const NEAR: Duration = Duration::from_secs(1);
/// Writes are batched up to this many, since each costs a round trip.
const MOST_WRITES: usize = 1_000;

/// What a resync is for, besides what the gate says.
#[derive(Clone, Copy, PartialEq)]
struct Goal {
    incarnation: u64,
    /// Of the policies.
    revision: u64,
}

impl Goal {
    /// What a partition's `synced` reads when nothing has happened since the last resync.
    fn mark(self, gate: &Gate) -> String {
        format!("{}:{}:{}", gate.era, self.incarnation, gate.backlogs.get(MIRROR).map_or(0, |backlog| backlog.lost))
    }

    fn is_met(self, gate: &Gate, epoch: Epoch) -> bool {
        gate.epoch == epoch && !gate.loading && gate.synced == self.mark(gate) && gate.revision >= self.revision
    }
}

/// One pass over a partition. It goes on where it was after a failure.
#[derive(Default)]
struct Pass {
    /// A pass for anything else starts anew.
    purpose: (String, u64, bool),
    cursor: Option<String>,
    is_through_mirror: bool,
    compared: HashSet<[u8; 16]>,
}

/// What the global store lacks, and what it should not have.
#[derive(Default)]
struct Repairs {
    writes: Vec<Item>,
    removals: Vec<Item>,
    owners: Vec<Digest>,
}

part! {
    pub(crate) struct Resync {
        uses {
            services: Services,
            routing: Routing,
            directory: Directory,
            maintainer: Maintainer,
            enforcer: Enforcer,
            chores: Chores,
        }
        owns {
            resyncing: Semaphore = Semaphore::new(2 * STEP),
        }
    }
}

impl Resync {
    fn goal(&self) -> Goal {
        Goal { incarnation: self.routing.deployment().incarnation, revision: self.services.config().agreed.revision }
    }

    /// How far the mirror of a home that is served here is from letting it go, unless it nearly does.
    pub(super) fn behind(&self, home: &Region, epoch: Epoch) -> Option<Behind> {
        let state = self.maintainer.home(home);
        let goal = self.goal();
        let backlog = state.backlog(MIRROR);
        let is_near = state.all(|gate| goal.is_met(gate, epoch)) && backlog.age < NEAR;
        (!is_near).then(|| Behind { pages: state.present().map(|gate| gate.pages).sum(), backlog: backlog.entries })
    }

    pub async fn run(self: Arc<Self>) {
        self.routing.for_each_served(|home, epoch| self.clone().keep_in_step(home, epoch)).await;
    }

    async fn keep_in_step(self: Arc<Self>, home: Region, epoch: Epoch) {
        let mut goal = self.goal();
        let passes = Mutex::default();
        loop {
            sleep(ROUND).await;
            if std::mem::replace(&mut goal, self.goal()) != goal {
                // The region's other nodes must have left old claims and settings before the pools are listed.
                sleep(Duration::from_millis(1500)).await;
            }
            let result = self.resync(&home, epoch, goal, &passes).await;
            self.chores.note_setback(&home, "comparing its sessions with the mirror", Some(result));
        }
    }

    async fn resync(
        &self,
        home: &Region,
        epoch: Epoch,
        goal: Goal,
        passes: &Mutex<HashMap<u16, Pass>>,
    ) -> Result<(), Fault> {
        if self.maintainer.home(home).all(|gate| goal.is_met(gate, epoch)) {
            return self.report_in_step(home, epoch, goal).await;
        }
        let mut result = Ok(());
        for loading in [true, false] {
            let gates = self.maintainer.home(home).gates.clone();
            let is_due = |gate: &Gate| gate.epoch == epoch && gate.loading == loading && !goal.is_met(gate, epoch);
            let due = (0..).zip(gates).filter_map(|(partition, gate)| Some((partition, gate.filter(is_due)?)));
            let work = due.map(|(partition, gate)| self.take_on(home, partition, gate, goal, passes));
            let results: Vec<_> =
                stream::iter(work.collect::<Vec<_>>()).buffer_unordered(PARTITIONS_AT_ONCE).collect().await;
            if results.iter().any(Option::is_some) {
                self.maintainer.next_round().await;
            }
            result = result.and(results.into_iter().flatten().collect());
        }
        result
    }

    /// `None` when it is another node's. The lock spreads the partitions over the region's nodes.
    async fn take_on(
        &self,
        home: &Region,
        partition: u16,
        gate: Gate,
        goal: Goal,
        passes: &Mutex<HashMap<u16, Pass>>,
    ) -> Option<Result<(), Fault>> {
        let purpose = (goal.mark(&gate), goal.revision, gate.loading);
        let registry = &self.services.registry;
        let work = async {
            // Another node may have finished it while this one was busy with others.
            let now = self.maintainer.home(home).gates.get(usize::from(partition)).cloned().flatten();
            if now.is_none_or(|now| now.loading != gate.loading || goal.is_met(&now, gate.epoch)) {
                return Ok(());
            }
            let begun = passes.lock().remove(&partition).filter(|pass| pass.purpose == purpose);
            let mut pass = begun.unwrap_or_else(|| Pass { purpose: purpose.clone(), ..Pass::default() });
            if let Err(fault) = self.go_through(home, partition, &gate, goal, &mut pass).await {
                passes.lock().insert(partition, pass);
                return Err(fault);
            }
            let whole = Resynced::Whole { synced: &purpose.0, revision: goal.revision };
            registry.mark_resync(home, partition, gate.era, if gate.loading { Resynced::Loaded } else { whole }).await
        };
        self.chores.in_turn(&format!("resync:{home}:{partition}"), work).await
    }

    async fn report_in_step(&self, home: &Region, epoch: Epoch, goal: Goal) -> Result<(), Fault> {
        if self.routing.row(home, epoch).is_some_and(|row| row.settled < epoch) {
            let settle = |table: &mut Table| {
                let stored =
                    table.rows.get_mut(home).filter(|stored| stored.epoch == epoch && stored.settled < epoch)?;
                stored.settled = epoch;
                Some(())
            };
            self.routing.update(settle).await?;
        }
        if self.routing.deployment().rebuilding.contains(home) {
            self.routing
                .update_deployment(|deployment| {
                    deployment.incarnation == goal.incarnation && deployment.rebuilding.remove(home)
                })
                .await?;
        }
        if self.services.config().agreed.unpurged.contains(home) {
            self.routing
                .update_policies(|agreed| {
                    if agreed.revision == goal.revision {
                        agreed.note_purged(home);
                    }
                })
                .await?;
        }
        Ok(())
    }

    /// The mirror is read before the registry, so a session that is only in the mirror after loading
    /// has ended, and is not one that has just started.
    async fn go_through(
        &self,
        home: &Region,
        partition: u16,
        gate: &Gate,
        goal: Goal,
        pass: &mut Pass,
    ) -> Result<(), Fault> {
        let registry = &self.services.registry;
        let collection = Collection::mirror(home, partition);
        let has_mirror = self.services.config().global.is_set();
        if has_mirror && gate.loading {
            self.enforcer.outwait_old_primary(home, partition, gate.era).await?;
        }
        while has_mirror && !pass.is_through_mirror {
            let (pools, next) = self.services.global.pools(&collection, pass.cursor.clone()).await?;
            let names: Vec<_> = pools.iter().map(|found| found.pool.key()).collect();
            self.resync_pools(home, partition, pools, gate, goal).await?;
            pass.compared.extend(names);
            (pass.is_through_mirror, pass.cursor) = (next.is_none(), next);
        }
        // A pool that the mirror lacks has nothing to load.
        let mut others = if gate.loading { Vec::new() } else { registry.pools_of(home, partition).await? };
        others.retain(|pool| !pass.compared.contains(&pool.key()));
        for page in others.chunks(MOST_WRITES) {
            self.resync_pools(home, partition, page.iter().cloned().map(PoolItems::none).collect(), gate, goal).await?;
            pass.compared.extend(page.iter().map(Pool::key));
        }
        Ok(())
    }

    async fn resync_pools(
        &self,
        home: &Region,
        partition: u16,
        pools: Vec<PoolItems>,
        gate: &Gate,
        goal: Goal,
    ) -> Result<(), Fault> {
        let mut pools = pools.into_iter();
        let mut all = Repairs::default();
        let collection = &Collection::mirror(home, partition);
        while pools.len() > 0 {
            let step = pools.by_ref().take(STEP).map(|found| self.resync_pool(collection, found, gate, goal));
            for mending in self.chores.giving_way(try_join_all(step.collect::<Vec<_>>())).await? {
                all.writes.extend(mending.writes);
                all.removals.extend(mending.removals);
                all.owners.extend(mending.owners);
            }
            if pools.len() == 0 || all.writes.len().max(all.owners.len()) >= MOST_WRITES {
                let Repairs { writes, removals, owners } = std::mem::take(&mut all);
                if !writes.is_empty() {
                    self.check_same_process(home, partition, gate).await?;
                }
                let global = &self.services.global;
                tokio::try_join!(
                    global.put(collection, &writes),
                    global.remove(collection, &removals),
                    self.directory.restore_all(&owners, home, goal.incarnation)
                )?;
            }
            self.services.registry.mark_resync(home, partition, gate.era, Resynced::Page).await?;
        }
        Ok(())
    }

    /// A replica that has just been promoted may lack sessions that were called safe. They must not end for that.
    async fn check_same_process(&self, home: &Region, partition: u16, gate: &Gate) -> Result<(), Fault> {
        let now = self.services.registry.look_at_gate(home, partition).await?;
        now.filter(|now| now.is_still_in(gate.era)).map(drop).ok_or(Fault::RegistryUnavailable)
    }

    async fn resync_pool(
        &self,
        collection: &Collection,
        found: PoolItems,
        gate: &Gate,
        goal: Goal,
    ) -> Result<Repairs, Fault> {
        let config = self.services.settings.load_full();
        let pool = &found.pool.clone();
        let policy = config.any_policy_tagged(pool.policy);
        let retention = Retention::of(policy);
        let mut mirrored = self.services.global.read_rest(collection, found).await?;
        let _turn = self.resyncing.acquire().await;
        if gate.loading {
            return self.enforcer.load(pool, retention, gate.era, mirrored).await.map(|()| Repairs::default());
        }
        if gate.revision < goal.revision {
            self.enforcer.sweep(pool).await;
        }
        let mut items: Vec<Item> = self.enforcer.copy(pool).await?;
        let lives_here = items.iter().any(Item::proves_home) && policy.is_some_and(|policy| policy.home == Home::Owner);
        let is_unclaimed = lives_here && self.routing.deployment().rebuilding.contains(&pool.home);
        let owners = is_unclaimed.then_some(pool.owner).into_iter().collect();
        if !retention.mirrored {
            // They are removed and not ended, since an ending would outrank them if the mirror came back.
            mirrored.retain(|item| !item.is_ended());
            return Ok(Repairs { writes: Vec::new(), removals: mirrored, owners });
        }
        // Dated like the start, so that the real ending outranks it if that is still in the outbox.
        let gone = end_missing(&mirrored, &items, Reason::Expired);
        let ranks: HashMap<Handle, String> = mirrored.iter().map(|item| (item.handle, item.rank())).collect();
        items.retain(|item| ranks.get(&item.handle).is_none_or(|stored| *stored < item.rank()));
        items.extend(gone.map(|item| Item { epoch: gate.epoch, ..item }));
        Ok(Repairs { writes: items, removals: Vec::new(), owners })
    }
}
