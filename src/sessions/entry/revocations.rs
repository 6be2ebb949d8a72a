//! Leaves a revocation whose home is away in that home's queue in the global store.

use std::collections::HashMap;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{
    external::global::Collection,
    model::{
        mirror::Item,
        names::{Handle, Region},
        operation::{Fault, Operation},
        revocation::Revocation,
        time::Micros,
    },
    sessions::{RequestContext, Sessions, enforcer::revocations::NOTICE},
};

/// For each home, a revocation that this node has left in its queue, and since when it is there.
pub(crate) type Queued = Mutex<HashMap<Region, (Item, Instant)>>;

impl Sessions {
    /// Takes a revocation from its home's queue to a server that cannot read that.
    pub(crate) async fn pass_on(&self, Revocation { revoke, once }: Revocation) -> Result<(), Fault> {
        self.dispatcher.dispatch_once(&Operation::Revoke(revoke), once, &mut RequestContext::default()).await.map(drop)
    }

    /// Leaves a revocation in its home's queue. The server may be alive behind a cut link, so this returns
    /// only when it has had time to notice that the queue is not empty.
    pub(super) async fn queue_revocation(&self, revocation: &Revocation, asked_at: Micros) -> Result<(), Fault> {
        let global = &self.services.global;
        let home = &revocation.revoke.pool.home;
        let collection = Collection::pending(home);
        let item = Item::of_document(revocation.revoke.pool.clone(), Handle::mint(), asked_at, revocation);
        global.put(&collection, std::slice::from_ref(&item)).await?;
        let written = Instant::now();
        // An earlier one that is still there has kept the queue from being empty for all that time.
        let earlier = self.queued.lock().get(home).cloned();
        let since = match earlier {
            Some((earlier, since)) if global.has(&collection, &earlier).await == Ok(true) => since.min(written),
            _ => {
                self.queued.lock().insert(home.clone(), (item, written));
                written
            }
        };
        tokio::time::sleep_until(since + NOTICE).await;
        Ok(())
    }
}
