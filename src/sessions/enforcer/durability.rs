//! Gets a deliberate change to the mirror and to a replica before it is acknowledged.

use std::time::Duration;

use super::steps::Decision;
use crate::{
    config::{Config, Policy},
    external::registry::Undelivered,
    model::{
        event::Step,
        mirror::{Content, Item, end_missing},
        names::{Handle, Pool},
        needs::Durable,
        operation::{Fault, Operation, Outcome},
        session::Reason,
        time::Micros,
    },
    sessions::Enforcer,
};

/// What the mirror keeps of a step. That goes by the policy as it is now, whatever the deciding node believed.
pub(crate) fn mirror_items(step: Step, policy: Option<&Policy>, config: &Config) -> Vec<Item> {
    let keeps_sessions = policy.map_or(step.mirrored, |policy| policy.mirror);
    let mirrored = keeps_sessions || policy.is_some_and(|policy| policy.was_mirrored);
    Item::of_step(&Step { mirrored, ..step }, config.plans.postgres_url.is_some())
        .filter(|item| keeps_sessions || !item.is_live())
        .collect()
}

impl Enforcer {
    /// Waits for whatever the operation's answer promises beyond the registry.
    pub(super) async fn secure(
        &self,
        operation: &Operation,
        policy: &Policy,
        decision: &Decision,
    ) -> Result<(), Fault> {
        let pool = operation.pool();
        let is_made = matches!(decision.outcome, Outcome::Admitted(_) | Outcome::Found(_));
        let handle = match operation.needs().durable {
            Durable::AsStart if policy.durable_start && policy.mirror && is_made => {
                Box::pin(self.make_durable(pool, policy, decision, Handle::NONE)).await?;
                self.check_undisturbed(pool, policy, decision).await?;
                if policy.wait_for_replica && !self.maintainer.has_replica(pool) {
                    return Box::pin(self.services.registry.replicated(pool)).await;
                }
                return Ok(());
            }
            Durable::AsStart if policy.wait_for_replica && is_made && matches!(operation, Operation::Start(_)) => {
                return Box::pin(self.services.registry.replicated_to_all(pool, 1)).await;
            }
            Durable::WholePool => {
                let is_of_one_user = matches!(operation, Operation::Revoke(revoke) if revoke.is_of_one_user());
                return Box::pin(self.make_all_durable(pool, policy, decision, is_of_one_user)).await;
            }
            Durable::AsLogout(slot) if policy.has_durable_logout() => slot,
            Durable::IfDone(slot) if is_made => slot,
            Durable::Always(slot) => slot,
            Durable::Never | Durable::AsStart | Durable::AsLogout(_) | Durable::IfDone(_) => return Ok(()),
        };
        Box::pin(self.make_durable(pool, policy, decision, handle)).await?;
        self.check_undisturbed(pool, policy, decision).await
    }

    /// Waits until the mirror and a replica have the decision, ahead of the outbox.
    async fn make_durable(
        &self,
        pool: &Pool,
        policy: &Policy,
        decision: &Decision,
        handle: Handle,
    ) -> Result<(), Fault> {
        let mut items = self.items_of(pool, policy, &decision.steps);
        // A live item says how many sessions the pool has. Ahead of the endings before it, it would crowd out others.
        // A session that is resumed makes no item, and its start may still be on its way.
        // Nor does an ending that finds its ID gone, perhaps by a rotation that is still on its way.
        let has_found_nothing = handle != Handle::NONE && items.is_empty() && decision.ended_before.is_none();
        let builds_on_earlier = items.iter().any(Item::is_live) || matches!(decision.outcome, Outcome::Admitted(_));
        let mut earlier = None;
        if builds_on_earlier || has_found_nothing && policy.mirror && decision.outcome == Outcome::Done {
            let undelivered = earlier.insert(self.undelivered(pool).await?);
            undelivered.steps.retain(|step| !decision.steps.contains(step));
            items.splice(..0, self.items_of(pool, policy, &undelivered.steps));
        }
        // Asking again after a degraded answer must get the ending to the mirror too.
        let is_mirrored = policy.mirror || policy.was_mirrored;
        if let Some((ending, (_, epoch))) =
            decision.ended_before.clone().zip(self.routing.server_of(&pool.home)).filter(|_| is_mirrored)
        {
            let at = self.ending_time(pool);
            let content = Content::Ended { ending };
            items.push(Item { pool: pool.clone(), handle, epoch, at, owner: String::new(), content });
        }
        let collection = self.services.collection_of(pool);
        let replicated = async {
            match (self.has_mirror(policy), self.maintainer.has_replica(pool)) {
                (false, _) => self.services.registry.replicated_to_all(pool, 0).await,
                (true, true) => self.services.registry.replicated(pool).await,
                (true, false) => Ok(()),
            }
        };
        let (mirrored, replicated) =
            tokio::join!(self.shared_writes.put(&self.services, collection, items), replicated);
        if let Some(earlier) = earlier.filter(|_| mirrored.is_ok()) {
            self.services.registry.note_delivered(pool, &earlier);
        }
        mirrored.and(replicated)
    }

    fn items_of(&self, pool: &Pool, policy: &Policy, steps: &[Vec<u8>]) -> Vec<Item> {
        let steps = steps.iter().filter_map(|step| Step::unpack(&pool.home, step).ok());
        steps.flat_map(|step| mirror_items(step, Some(policy), &self.services.config())).collect()
    }

    async fn undelivered(&self, pool: &Pool) -> Result<Undelivered, Fault> {
        if self.services.global.breaker().is_open() {
            return Err(Fault::GlobalStoreUnavailable);
        }
        let incarnation = self.routing.deployment().incarnation;
        self.services.registry.undelivered(pool, incarnation).await
    }

    /// For a revocation that names no handle. An earlier try may have ended sessions without reaching the
    /// mirror, so whatever is live only there ends too.
    pub(super) async fn make_all_durable(
        &self,
        pool: &Pool,
        policy: &Policy,
        decision: &Decision,
        is_of_one_user: bool,
    ) -> Result<(), Fault> {
        self.make_durable(pool, policy, decision, Handle::NONE).await?;
        let collection = self.services.collection_of(pool);
        let is_mirrored = policy.mirror || policy.was_mirrored;
        // Where the outbox has all that the mirror lacks, one user's logout need not read everybody's sessions.
        if is_of_one_user && policy.mirror {
            let undelivered = self.undelivered(pool).await?;
            if undelivered.is_all_of_large_pool {
                self.shared_writes
                    .put(&self.services, collection, self.items_of(pool, policy, &undelivered.steps))
                    .await?;
                self.services.registry.note_delivered(pool, &undelivered);
                return self.check_undisturbed(pool, policy, decision).await;
            }
        }
        let mirrored =
            if is_mirrored { self.services.global.items(&collection, Some(pool)).await? } else { Vec::new() };
        if mirrored.iter().any(Item::is_live) {
            let live = self.copy(pool).await?;
            let at = self.ending_time(pool);
            // Otherwise the mirror may have shown the sessions of a later server.
            self.check_undisturbed(pool, policy, decision).await?;
            let left = end_missing(&mirrored, &live, Reason::Revoked).map(|item| Item { at, ..item });
            self.services.global.put(&collection, &left.collect::<Vec<_>>()).await?;
        }
        self.check_undisturbed(pool, policy, decision).await
    }

    fn has_mirror(&self, policy: &Policy) -> bool {
        policy.mirror && self.services.config().global.is_set()
    }

    /// A write to the mirror is too late if the pool was loaded from it meanwhile: here, in another Redis process, or by
    /// a new server.
    async fn check_undisturbed(&self, pool: &Pool, policy: &Policy, decision: &Decision) -> Result<(), Fault> {
        if !self.services.config().global.is_set() {
            return Ok(());
        }
        let partition = pool.partition(self.services.registry.partitions());
        match self.services.registry.look_at_gate(&pool.home, partition).await? {
            Some(gate) if !gate.open => Err(Fault::HandingOver),
            Some(gate) if !gate.is_still_in(decision.era) => Err(Fault::RegistryUnavailable),
            Some(gate) if gate.deadline < gate.now || !self.maintainer.has_grant(&pool.home) => Err(Fault::Fenced),
            Some(gate) if policy.mirror => Box::pin(self.check_primary(&pool.home, partition, gate.era)).await,
            Some(_) => Ok(()),
            None => Err(Fault::RegistryUnavailable),
        }
    }

    /// For an ending that no step has dated: by the registry's clock, and after all that is in the outbox.
    fn ending_time(&self, pool: &Pool) -> Micros {
        self.maintainer.gate_of(pool, |gate| gate.now).unwrap_or_else(Micros::wall_clock).plus(Duration::from_secs(2))
    }
}
