//! Gets a deliberate ending to the mirror and to a replica before it is acknowledged.

use super::{Enforcer, steps::Decision};
use crate::{
    config::Policy,
    model::{
        event::Step,
        mirror::{Content, Item, end_missing},
        names::{Handle, Pool},
        operation::{Fault, Operation, Outcome, Revoke, Selection},
        session::Reason,
        time::Micros,
    },
};

impl Enforcer {
    /// Waits for whatever the operation's answer promises beyond the registry.
    pub(super) async fn secure(
        &self,
        operation: &Operation,
        policy: &Policy,
        decision: &Decision,
    ) -> Result<(), Fault> {
        let pool = operation.pool();
        match operation {
            Operation::Start(_) if policy.wait_for_replica && matches!(decision.outcome, Outcome::Admitted(_)) => {
                Box::pin(self.site.registry.replicated(pool)).await
            }
            Operation::Logout(id) | Operation::Rotate(id) if policy.has_durable_logout() => {
                Box::pin(self.make_durable(pool, policy, decision, id.slot)).await
            }
            Operation::Revoke(Revoke { selection: Selection::One(handle), .. }) => {
                Box::pin(self.make_durable(pool, policy, decision, *handle)).await
            }
            Operation::Revoke(_) => Box::pin(self.make_all_durable(pool, policy, decision)).await,
            Operation::SetLimit { .. } | Operation::MoveOut { .. } => {
                Box::pin(self.make_durable(pool, policy, decision, Handle::NONE)).await
            }
            _ => Ok(()),
        }
    }

    /// Waits until the mirror and a replica have the decision, ahead of the outbox.
    async fn make_durable(
        &self,
        pool: &Pool,
        policy: &Policy,
        decision: &Decision,
        handle: Handle,
    ) -> Result<(), Fault> {
        let steps: Vec<_> = decision.steps.iter().filter_map(|step| Step::unpack(&pool.home, step).ok()).collect();
        let mut items: Vec<_> = steps.iter().flat_map(Item::all_of).collect();
        // Asking again after a degraded answer must get the ending to the mirror too.
        if let Some((ending, (_, epoch))) =
            decision.ended_before.clone().zip(self.routing.server_of(&pool.home)).filter(|_| policy.mirror)
        {
            let (pool, at, content) = (pool.clone(), Micros::wall_clock(), Content::Ended { ending });
            items.push(Item { pool, handle, epoch, at, owner: String::new(), content });
        }
        let shelf = self.site.shelf_of(pool);
        let replicated =
            async { if self.tender.has_replica(pool) { self.site.registry.replicated(pool).await } else { Ok(()) } };
        let (mirrored, replicated) = tokio::join!(self.site.global.put(&shelf, &items), replicated);
        mirrored.and(replicated)
    }

    /// For a revocation that names no handle. An earlier try may have ended sessions without reaching the
    /// mirror, so whatever is live only there ends too.
    pub(super) async fn make_all_durable(
        &self,
        pool: &Pool,
        policy: &Policy,
        decision: &Decision,
    ) -> Result<(), Fault> {
        self.make_durable(pool, policy, decision, Handle::NONE).await?;
        if !policy.mirror {
            return Ok(());
        }
        let shelf = self.site.shelf_of(pool);
        let mirrored = self.site.global.items(&shelf, Some(pool)).await?;
        if !mirrored.iter().any(Item::is_live) {
            return Ok(());
        }
        let live = self.copy(pool).await?;
        let left = end_missing(&mirrored, &live, Reason::Revoked).map(|item| Item { at: Micros::wall_clock(), ..item });
        self.site.global.put(&shelf, &left.collect::<Vec<_>>()).await
    }
}
