//! Revocations that found their home away, and wait in the global store for whichever region serves it.
//!
//! While any may be waiting, a request first applies those of its own pool. So none has to wait for the
//! whole inbox, which `failover/inboxes.rs` works off.

use std::{collections::HashMap, time::Duration};

use futures_util::future::try_join_all;
use parking_lot::RwLock;
use quick_cache::sync::Cache;
use tokio::time::Instant;

use super::{keyed_locks::KeyedLocks, steps::Decision};
use crate::{
    config::Policy,
    external::{global::Collection, registry::Retention},
    model::{
        mirror::Item,
        names::{Digest, Handle, Pool, Region},
        operation::{Fault, Operation, Revoke, Selection},
        revocation::{Once, Revocation},
    },
    sessions::{Enforcer, MIRROR},
};

/// A server that reaches the store knows within this time that its inbox is not empty.
pub(crate) const NOTICE: Duration = Duration::from_secs(1);

/// What this node knows of the inboxes of the homes that it serves.
pub(crate) struct Inboxes {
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
    /// A moment before the home was last without a server for all that others could tell. Only a later look counts.
    away_at: Instant,
    /// Shows that this process has not stood still.
    awake_at: Instant,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum InboxState {
    Empty,
    Unknown,
    Waiting,
}

impl Inboxes {
    pub(super) fn new() -> Self {
        Self {
            homes: RwLock::default(),
            checks: KeyedLocks::new(),
            checked: Cache::new(1_000),
            applied: Cache::new(200_000),
        }
    }

    pub(crate) fn of(&self, home: &Region) -> InboxState {
        match self.homes.read().get(home) {
            Some(sight) if !sight.is_empty => InboxState::Waiting,
            Some(sight) if sight.looked_at > sight.away_at && sight.awake_at.elapsed() < NOTICE => InboxState::Empty,
            _ => InboxState::Unknown,
        }
    }

    /// To be called several times within [`NOTICE`].
    pub(crate) fn note_awake(&self, home: &Region, was_away: bool) {
        let mut homes = self.homes.write();
        let now = Instant::now();
        let first = Sight { is_empty: true, looked_at: now - NOTICE, away_at: now, awake_at: now };
        let sight = homes.entry(home.clone()).or_insert(first);
        if was_away || now - sight.awake_at >= NOTICE {
            sight.away_at = now - NOTICE / 2;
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
    pub(super) async fn check_inbox(
        &self,
        operation: &Operation,
        policy: &Policy,
        inbox: InboxState,
    ) -> Result<(), Fault> {
        if self.services.registry.is_down() {
            return Err(Fault::RegistryUnavailable);
        }
        let pool = operation.pool();
        if let Operation::Start(start) = operation {
            let login = start.login.map(|tag| Pool::of_login(pool.home.clone(), pool.policy, tag));
            try_join_all(login.iter().chain([pool]).map(|filed_under| self.settle_waiting(filed_under, inbox))).await?;
        }
        let slot = operation.slot().filter(|_| policy.takes_backchannel_logout());
        let login = slot.map(|slot| Pool::of_login(pool.home.clone(), pool.policy, slot.login_tag()));
        let own = (!matches!(operation, Operation::Start(_))).then_some(pool);
        try_join_all(login.iter().chain(own).map(|filed_under| self.apply_waiting(filed_under, pool, inbox)))
            .await
            .map(drop)
    }

    async fn apply_waiting(&self, filed_under: &Pool, pool: &Pool, inbox: InboxState) -> Result<(), Fault> {
        let check = (filed_under.clone(), pool.owner);
        let arrived = Instant::now();
        let _turn = self.inboxes.checks.of(&check).lock().await;
        // Requests that came together share a check.
        if self.inboxes.checked.get(&check).is_some_and(|began| began >= arrived)
            || self.inboxes.of(&pool.home) == InboxState::Empty
        {
            return Ok(());
        }
        let began = Instant::now();
        let items = self.waiting_under(filed_under, inbox).await?;
        let era = self.maintainer.gate_of(pool, |gate| gate.era).unwrap_or(0);
        for item in items.iter().filter(|item| self.inboxes.applied.get(&(item.handle, pool.owner, era)).is_none()) {
            if let Some(Revocation { revoke, once }) = item.document() {
                let decision = self.apply(&Revoke { pool: pool.clone(), ..revoke }, once).await?;
                self.inboxes.applied.insert((item.handle, pool.owner, decision.era), ());
            }
        }
        self.inboxes.checked.insert(check, began);
        Ok(())
    }

    async fn waiting_under(&self, pool: &Pool, inbox: InboxState) -> Result<Vec<Item>, Fault> {
        // After a takeover, the first look at the whole inbox is already under way.
        let is_empty = async {
            while self.inboxes.of(&pool.home) != InboxState::Empty {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        let collection = Collection::pending(&pool.home);
        let found = tokio::select! {
            found = self.services.global.items(&collection, Some(pool)) => found,
            () = is_empty, if inbox == InboxState::Unknown => return Ok(Vec::new()),
        };
        match found {
            // A store that is down stops no home, unless it is known to hold revocations for it.
            Err(_) if inbox == InboxState::Unknown => Ok(Vec::new()),
            result => result,
        }
    }

    /// Takes a pool's revocations out of the inbox before it gets a new session, which a later server would not spare.
    async fn settle_waiting(&self, pool: &Pool, inbox: InboxState) -> Result<(), Fault> {
        let items = self.waiting_under(pool, inbox).await?;
        self.carry_out(pool, &items).await?;
        self.services.global.remove(&Collection::pending(&pool.home), &items).await
    }

    pub(super) async fn apply(&self, revoke: &Revoke, once: Option<Once>) -> Result<Decision, Fault> {
        let config = self.services.settings.load_full();
        let policy = config.any_policy_tagged(revoke.pool.policy);
        let call = |after| self.services.registry.end_sessions(revoke, once, Retention::of(policy), after, false);
        self.run(&revoke.pool, policy, call).await
    }

    /// Carries out the revocations that wait under a pool, so that they can leave the inbox.
    pub(crate) async fn carry_out(&self, pool: &Pool, items: &[Item]) -> Result<(), Fault> {
        self.revoke_all(pool, &items.iter().filter_map(Item::document).collect::<Vec<_>>()).await
    }

    pub(crate) async fn revoke_all(&self, pool: &Pool, revocations: &[Revocation]) -> Result<(), Fault> {
        if pool.is_of_login() {
            for revocation in revocations {
                Box::pin(self.revoke_in_any_pool(revocation)).await?;
            }
            return Ok(());
        }
        self.revoke_in_pool(pool, revocations).await
    }

    /// Ends the sessions of a login at the identity provider, whoever owns them. Those that have ended before are
    /// found too, since their endings may not be in the mirror yet.
    pub(super) async fn revoke_in_any_pool(&self, revocation: &Revocation) -> Result<(), Fault> {
        let Revoke { pool: Pool { home, policy, .. }, selection: Selection::Login { tag, .. }, .. } =
            &revocation.revoke
        else {
            return Ok(());
        };
        for pool in self.services.registry.pools_of_login(home, *policy, *tag).await? {
            self.revoke_in_pool(&pool, std::slice::from_ref(revocation)).await?;
        }
        if self.maintainer.home(home).backlog(MIRROR).age > self.services.config().registry.keep_endings {
            return Err(Fault::GlobalStoreUnavailable);
        }
        if self.services.config().global.is_set() {
            self.check_primaries(home).await?;
        }
        self.maintainer.has_grant(home).then_some(()).ok_or_else(|| self.why_no_grant())
    }

    async fn revoke_in_pool(&self, pool: &Pool, revocations: &[Revocation]) -> Result<(), Fault> {
        let Some((first, others)) = revocations.split_first() else { return Ok(()) };
        let here = |revocation: &Revocation| Revoke { pool: pool.clone(), ..revocation.revoke.clone() };
        let mut decision = self.apply(&here(first), first.once).await?;
        for revocation in others {
            decision.steps.extend(self.apply(&here(revocation), revocation.once).await?.steps);
        }
        let config = self.services.settings.load_full();
        match config.any_policy_tagged(pool.policy) {
            Some(policy) => {
                let is_of_one_user = revocations.iter().all(|revocation| revocation.revoke.is_of_one_user());
                self.make_all_durable(pool, policy, &decision, is_of_one_user).await
            }
            None => Ok(()),
        }
    }
}
