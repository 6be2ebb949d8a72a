//! Gets a deliberate ending to the mirror and to a replica before it is acknowledged.

use std::collections::HashSet;

use super::{Enforcer, enforcer::Decision};
use crate::{
    config::Policy,
    model::{
        event::Step,
        mirror::{Content, Item},
        names::{Handle, Pool},
        operation::Fault,
        session::{Ending, Reason},
        time::Micros,
    },
};

impl Enforcer {
    /// Waits until the mirror and a replica have the decision, ahead of the outbox.
    pub(super) async fn make_durable(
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
        let mut left = self.site.global.items(&shelf, Some(pool)).await?;
        left.retain(|item| matches!(item.content, Content::Live { .. }));
        if left.is_empty() {
            return Ok(());
        }
        let live: HashSet<_> = self.copy(pool).await?.iter().map(|item| item.handle).collect();
        left.retain(|item| !live.contains(&item.handle));
        for item in &mut left {
            (item.at, item.content) =
                (Micros::wall_clock(), Content::Ended { ending: Ending::new(Reason::Revoked).pack() });
        }
        self.site.global.put(&shelf, &left).await
    }
}
