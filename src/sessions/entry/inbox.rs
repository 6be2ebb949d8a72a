//! Leaves a revocation whose home is away in that home's inbox in the global store.

use std::{collections::HashMap, time::Duration};

use parking_lot::Mutex;
use quick_cache::unsync::Cache;
use tokio::time::Instant;

use crate::{
    external::{global::Collection, services::Services},
    model::{
        mirror::Item,
        names::{Handle, Pool, Region},
        operation::Fault,
        revocation::Revocation,
        time::Micros,
    },
    part::part,
    sessions::enforcer::revocations::NOTICE,
};

/// A pool may leave so many through one node at once, and then one for each `EVERY`.
const BURST: u32 = 10_000;
const EVERY: Duration = Duration::from_secs(1);

/// When each pool's allowance is whole again.
struct Allowances(Mutex<Cache<Pool, Instant>>);

impl Allowances {
    fn new() -> Self {
        Self(Cache::new(10_000).into())
    }

    fn take(&self, pool: &Pool) -> Result<(), Fault> {
        let (mut allowances, now) = (self.0.lock(), Instant::now());
        let whole_at = allowances.get(pool).map_or(now, |at| now.max(*at)) + EVERY;
        (whole_at <= now + BURST * EVERY).then(|| allowances.insert(pool.clone(), whole_at)).ok_or(Fault::Overloaded)
    }
}

part! {
    pub(crate) struct Inbox {
        uses { services: Services }
        owns {
            /// For each home, a revocation that this node has left in its inbox, and since when it is there.
            earliest: Mutex<HashMap<Region, (Item, Instant)>>,
            allowances: Allowances = Allowances::new(),
        }
    }
}

impl Inbox {
    /// Leaves a revocation in its home's inbox. The server may be alive behind a cut link, so this returns
    /// only when it has had time to notice that the inbox is not empty.
    pub(super) async fn leave(&self, revocation: &Revocation, asked_at: Micros) -> Result<(), Fault> {
        self.allowances.take(&revocation.revoke.pool)?;
        let global = &self.services.global;
        let home = &revocation.revoke.pool.home;
        let collection = Collection::pending(home);
        let item = Item::of_document(revocation.revoke.pool.clone(), Handle::mint(), asked_at, revocation);
        global.put(&collection, std::slice::from_ref(&item)).await?;
        let written = Instant::now();
        // An earlier one that is still there has kept the inbox from being empty for all that time.
        let earlier = self.earliest.lock().get(home).cloned();
        let since = match earlier {
            Some((earlier, since)) if global.has(&collection, &earlier).await == Ok(true) => since.min(written),
            _ => {
                self.earliest.lock().insert(home.clone(), (item, written));
                written
            }
        };
        tokio::time::sleep_until(since + NOTICE).await;
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn a_pool_may_leave_a_burst_and_then_one_a_second() {
    let (allowances, [pool, other]) = (Allowances::new(), [(); 2].map(|()| crate::sessions::samples::pool()));
    let taken = || (0..2 * BURST).filter(|_| allowances.take(&pool).is_ok()).count() as u32;
    assert_eq!((taken(), allowances.take(&other)), (BURST, Ok(())));
    tokio::time::advance(3 * EVERY).await;
    assert_eq!(taken(), 3);
}
