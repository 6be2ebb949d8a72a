//! Each owner's home, claimed once in the global store and cached here.

use std::{hash::Hash, sync::Arc, time::Duration};

use quick_cache::{OptionsBuilder, UnitWeighter, sync::Cache};
use serde::{Deserialize, Serialize};

use super::Routing;
use crate::{
    global::Stored,
    model::{
        names::{Digest, Region},
        operation::{Fault, Standing},
        time::Micros,
    },
    site::Site,
    transport::gather::Gatherer,
};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub home: Region,
    /// Grows with each move, also across incarnations of the store.
    pub number: u64,
    pub incarnation: u64,
}

impl Claim {
    pub fn standing(&self) -> Standing {
        Standing::Claimed { incarnation: self.incarnation, claim: self.number }
    }

    fn new(home: &Region, incarnation: u64, above: u64) -> Self {
        Self { home: home.clone(), number: Micros::wall_clock().millis().max(above + 1).max(incarnation), incarnation }
    }
}

pub struct Directory {
    site: Arc<Site>,
    routing: Arc<Routing>,
    cache: Cache<Digest, Claim>,
    /// Look-ups share the reads that show the store to be whole, since those all go to the same items.
    verifying: Gatherer<(), Result<(), Fault>>,
}

/// Bounds those reads to a hundred a second.
const VERIFY_EVERY: Duration = Duration::from_millis(10);

fn entry(incarnation: u64, owner: Digest) -> String {
    format!("owner:{incarnation}:{owner}")
}

/// Keeps no history of evicted keys, which would grow the cache by half long after it is full.
/// Instead half of it is for newcomers, so that they are still there when they come again.
fn steady_cache<K: Eq + Hash, V: Clone>(capacity: usize) -> Cache<K, V> {
    let options = OptionsBuilder::new()
        .estimated_items_capacity(capacity)
        .weight_capacity(capacity as u64)
        .ghost_allocation(0.0)
        .hot_allocation(0.5)
        .build()
        .expect("the capacity is set");
    Cache::with_options(options, UnitWeighter, Default::default(), Default::default())
}

impl Directory {
    pub fn new(site: Arc<Site>, routing: Arc<Routing>) -> Self {
        let for_calls = routing.clone();
        let verifying = Gatherer::spawn(10_000, 64, Some(VERIFY_EVERY), move |waiting: Vec<()>| {
            let routing = for_calls.clone();
            async move { vec![routing.verify_store(false).await.map(drop); waiting.len()] }
        });
        Self { cache: steady_cache(site.config().global.directory_cache), site, routing, verifying }
    }

    pub fn cached(&self, owner: Digest) -> Option<Claim> {
        self.cache.get(&owner).filter(|claim| claim.incarnation == self.routing.deployment().incarnation)
    }

    pub fn forget(&self, owner: Digest) {
        self.cache.remove(&owner);
    }

    pub fn forget_all(&self) {
        self.cache.clear();
    }

    /// Reads the owner's home from the store. An owner without one gets `wish`, if there is a wish.
    pub async fn look_up(&self, owner: Digest, wish: Option<&Region>) -> Result<Option<Claim>, Fault> {
        if !self.site.global.breaker().allows() {
            return Err(Fault::GlobalStoreUnavailable);
        }
        for _ in 0..3 {
            let (incarnation, rebuilding) = {
                let deployment = self.routing.deployment();
                (deployment.incarnation, !deployment.rebuilding.is_empty())
            };
            let name = entry(incarnation, owner);
            let claim = match (self.site.global.get::<Claim>(&name).await?, wish) {
                (Some(stored), _) => Some(stored.value),
                // Its home may be a region that has not written its owners back yet.
                (None, _) if rebuilding => return Err(Fault::GlobalStoreUnavailable),
                (None, None) => None,
                (None, Some(home)) => {
                    let claim = Claim::new(home, incarnation, 0);
                    if !self.site.global.swap(&name, None, &claim).await? {
                        continue;
                    }
                    Some(claim)
                }
            };
            // A claim made in a store that has just lost data must not count.
            self.verifying.ask(()).await.unwrap_or(Err(Fault::Overloaded))?;
            if self.routing.deployment().incarnation == incarnation {
                return Ok(claim.map(|claim| self.remember(owner, claim)));
            }
        }
        Err(Fault::GlobalStoreUnavailable)
    }

    /// Gives an owner another home, if `from` is still the claim in the store.
    pub async fn reassign(&self, owner: Digest, from: &Claim, to: &Region) -> Result<bool, Fault> {
        let name = entry(from.incarnation, owner);
        let stored: Option<Stored<Claim>> = self.site.global.get(&name).await?;
        let Some(stored) = stored.filter(|stored| stored.value == *from) else { return Ok(false) };
        self.forget(owner);
        self.site.global.swap(&name, Some(&stored), &Claim::new(to, from.incarnation, from.number)).await
    }

    /// Writes back an owner who has live sessions at `home`.
    pub async fn restore(&self, owner: Digest, home: &Region, incarnation: u64) -> Result<(), Fault> {
        self.site.global.swap(&entry(incarnation, owner), None, &Claim::new(home, incarnation, 0)).await.map(drop)
    }

    /// All cached claims share the table's copy of a home's name.
    fn remember(&self, owner: Digest, mut claim: Claim) -> Claim {
        if let Some((home, _)) = self.routing.table().rows.get_key_value(&claim.home) {
            claim.home = home.clone();
        }
        self.cache.insert(owner, claim.clone());
        claim
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_full_cache_keeps_newcomers_and_stays_within_its_capacity() {
        let cache = super::steady_cache(100_000);
        (0..230_000).for_each(|owner| cache.insert(owner, ()));
        assert!((200_000..230_000).all(|owner| cache.contains_key(&owner)));
        assert!(cache.len() <= 101_000);
    }
}
