//! Leaves a revocation whose home is away in that home's queue in the global store.

use std::{collections::HashMap, time::Duration};

use parking_lot::Mutex;
use quick_cache::unsync::Cache;
use tokio::time::Instant;

use crate::{
    external::global::Collection,
    model::{
        mirror::Item,
        names::{Handle, Pool, Region},
        operation::{Fault, Operation},
        revocation::Revocation,
        time::Micros,
    },
    sessions::{RequestContext, Sessions, enforcer::revocations::NOTICE},
};

/// A pool may leave so many through one node at once, and then one for each `EVERY`.
const BURST: u32 = 10_000;
const EVERY: Duration = Duration::from_secs(1);

pub(crate) struct Queued {
    /// For each home, a revocation that this node has left in its queue, and since when it is there.
    earliest: Mutex<HashMap<Region, (Item, Instant)>>,
    /// When each pool's allowance is whole again.
    allowances: Mutex<Cache<Pool, Instant>>,
}

impl Default for Queued {
    fn default() -> Self {
        Self { earliest: Mutex::default(), allowances: Cache::new(10_000).into() }
    }
}

impl Queued {
    fn take_place(&self, pool: &Pool) -> Result<(), Fault> {
        let (mut allowances, now) = (self.allowances.lock(), Instant::now());
        let whole_at = allowances.get(pool).map_or(now, |at| now.max(*at)) + EVERY;
        (whole_at <= now + BURST * EVERY).then(|| allowances.insert(pool.clone(), whole_at)).ok_or(Fault::Overloaded)
    }
}

impl Sessions {
    /// Takes a revocation from its home's queue to a server that cannot read that.
    pub(crate) async fn pass_on(&self, Revocation { revoke, once }: Revocation) -> Result<(), Fault> {
        self.dispatcher.dispatch_once(&Operation::Revoke(revoke), once, &mut RequestContext::default()).await.map(drop)
    }

    /// Leaves a revocation in its home's queue. The server may be alive behind a cut link, so this returns
    /// only when it has had time to notice that the queue is not empty.
    pub(super) async fn queue_revocation(&self, revocation: &Revocation, asked_at: Micros) -> Result<(), Fault> {
        self.queued.take_place(&revocation.revoke.pool)?;
        let global = &self.services.global;
        let home = &revocation.revoke.pool.home;
        let collection = Collection::pending(home);
        let item = Item::of_document(revocation.revoke.pool.clone(), Handle::mint(), asked_at, revocation);
        global.put(&collection, std::slice::from_ref(&item)).await?;
        let written = Instant::now();
        // An earlier one that is still there has kept the queue from being empty for all that time.
        let earlier = self.queued.earliest.lock().get(home).cloned();
        let since = match earlier {
            Some((earlier, since)) if global.has(&collection, &earlier).await == Ok(true) => since.min(written),
            _ => {
                self.queued.earliest.lock().insert(home.clone(), (item, written));
                written
            }
        };
        tokio::time::sleep_until(since + NOTICE).await;
        Ok(())
    }
}
