//! Revocations that found their home away, and wait in the global store for whichever region serves it.
//!
//! While any may be waiting, a request first applies those of its own pool. So none has to wait for the
//! whole queue, which `failover/revocations.rs` works off.

use std::{collections::HashMap, time::Duration};

use futures_util::future::try_join_all;
use parking_lot::RwLock;
use quick_cache::sync::Cache;
use tokio::time::Instant;

use super::{keyed_locks::KeyedLocks, steps::Decision};
use crate::{
    config::Policy,
    external::{global::Collection, registry::Rules},
    model::{
        names::{Digest, Handle, Pool, Region},
        operation::{Fault, Operation, Revoke, Selection},
    },
    sessions::Enforcer,
};

/// A server that reaches the store knows within this time that its queue is not empty.
pub(crate) const NOTICE: Duration = Duration::from_secs(1);

/// What this node knows of the queues of the homes that it serves.
pub(crate) struct Queues {
    homes: RwLock<HashMap<Region, Sight>>,
    checks: KeyedLocks,
    /// When the last check of a pool began.
    checked: Cache<(Pool, Digest), Instant>,
    /// The waiting revocations that this node has applied, by owner and the registry's era.
    applied: Cache<(Handle, Digest, u32), ()>,
}

#[derive(Clone, Copy)]
struct Sight {
    is_empty: bool,
    /// When the look began that found this.
    looked_at: Instant,
    /// When the home was last without a server for all that others could tell. Only a later look counts.
    away_at: Instant,
    /// Shows that this process has not stood still.
    awake_at: Instant,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Queue {
    Empty,
    Unknown,
    Waiting,
}

impl Queues {
    pub(super) fn new() -> Self {
        Self {
            homes: RwLock::default(),
            checks: KeyedLocks::new(),
            checked: Cache::new(1_000),
            applied: Cache::new(200_000),
        }
    }

    pub(crate) fn of(&self, home: &Region) -> Queue {
        match self.homes.read().get(home) {
            Some(sight) if !sight.is_empty => Queue::Waiting,
            Some(sight) if sight.looked_at > sight.away_at && sight.awake_at.elapsed() < NOTICE => Queue::Empty,
            _ => Queue::Unknown,
        }
    }

    /// To be called several times within [`NOTICE`].
    pub(crate) fn note_awake(&self, home: &Region, was_away: bool) {
        let mut homes = self.homes.write();
        let now = Instant::now();
        let first = Sight { is_empty: true, looked_at: now, away_at: now, awake_at: now };
        let sight = homes.entry(home.clone()).or_insert(first);
        if was_away || now - sight.awake_at >= NOTICE {
            sight.away_at = now;
        }
        sight.awake_at = now;
    }

    pub(crate) fn note_look(&self, home: &Region, looked_at: Instant, is_empty: bool) {
        if let Some(sight) = self.homes.write().get_mut(home) {
            *sight = Sight { is_empty, looked_at, ..*sight };
        }
    }
}

impl Enforcer {
    /// Applies the revocations that wait for the operation's pool, and for its session's login.
    pub(super) async fn check_queue(&self, operation: &Operation, policy: &Policy, queue: Queue) -> Result<(), Fault> {
        if self.services.registry.is_down() {
            return Err(Fault::RegistryUnavailable);
        }
        let pool = operation.pool();
        let slot = operation.slot().filter(|_| policy.takes_backchannel_logout());
        let login = slot.map(|slot| Pool::of_login(pool.home.clone(), pool.policy, slot.login_tag()));
        try_join_all(login.iter().chain([pool]).map(|filed_under| self.apply_waiting(filed_under, pool, queue)))
            .await
            .map(drop)
    }

    async fn apply_waiting(&self, filed_under: &Pool, pool: &Pool, queue: Queue) -> Result<(), Fault> {
        let check = (filed_under.clone(), pool.owner);
        let arrived = Instant::now();
        let _turn = self.queues.checks.of(&check).lock().await;
        // Requests that came together share a check.
        if self.queues.checked.get(&check).is_some_and(|began| began >= arrived)
            || self.queues.of(&pool.home) == Queue::Empty
        {
            return Ok(());
        }
        let began = Instant::now();
        let items = match self.services.global.items(&Collection::pending(&pool.home), Some(filed_under)).await {
            Ok(items) => items,
            // A store that is down stops no home, unless it is known to hold revocations for it.
            Err(_) if queue == Queue::Unknown => return Ok(()),
            Err(fault) => return Err(fault),
        };
        let era = self.maintainer.gate_of(pool, |gate| gate.era).unwrap_or(0);
        for item in items.iter().filter(|item| self.queues.applied.get(&(item.handle, pool.owner, era)).is_none()) {
            if let Some(revoke) = item.document() {
                let decision = self.apply(&Revoke { pool: pool.clone(), ..revoke }).await?;
                self.queues.applied.insert((item.handle, pool.owner, decision.era), ());
            }
        }
        self.queues.checked.insert(check, began);
        Ok(())
    }

    async fn apply(&self, revoke: &Revoke) -> Result<Decision, Fault> {
        let config = self.services.settings.load_full();
        let policy = config.any_policy_tagged(revoke.pool.policy);
        self.run(&revoke.pool, policy, |after| self.services.registry.revoke(revoke, Rules::of(policy), after, false))
            .await
    }

    /// Carries out a revocation that was left in the global store, so that it can leave the queue.
    pub async fn revoke_pending(&self, revoke: &Revoke) -> Result<(), Fault> {
        self.revoke_all_pending(&revoke.pool, std::slice::from_ref(revoke)).await
    }

    pub(crate) async fn revoke_all_pending(&self, pool: &Pool, revocations: &[Revoke]) -> Result<(), Fault> {
        if pool.is_of_login() {
            for revoke in revocations {
                Box::pin(self.revoke_in_any_pool(revoke)).await?;
            }
            return Ok(());
        }
        self.revoke_in_pool(pool, revocations).await
    }

    /// Ends the sessions of a login at the identity provider, whoever owns them.
    pub(super) async fn revoke_in_any_pool(&self, revoke: &Revoke) -> Result<(), Fault> {
        let Selection::Login { tag, .. } = revoke.selection else { return Ok(()) };
        for pool in self.services.registry.pools_of_login(&revoke.pool.home, revoke.pool.policy, tag).await? {
            self.revoke_in_pool(&pool, &[Revoke { pool: pool.clone(), ..revoke.clone() }]).await?;
        }
        Ok(())
    }

    async fn revoke_in_pool(&self, pool: &Pool, revocations: &[Revoke]) -> Result<(), Fault> {
        let Some((first, others)) = revocations.split_first() else { return Ok(()) };
        let mut decision = self.apply(first).await?;
        for revoke in others {
            decision.steps.extend(self.apply(revoke).await?.steps);
        }
        let config = self.services.settings.load_full();
        match config.any_policy_tagged(pool.policy) {
            Some(policy) => self.make_all_durable(pool, policy, &decision).await,
            None => Ok(()),
        }
    }
}
