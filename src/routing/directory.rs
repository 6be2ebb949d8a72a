//! Each owner's home, claimed once in the global store and cached here.

mod brief_claims;

use std::{hash::Hash, sync::Arc, time::Duration};

use quick_cache::{OptionsBuilder, UnitWeighter, sync::Cache};
use serde::{Deserialize, Serialize};

use super::{Routing, look_ups::LookUps};
use crate::{
    external::{
        global::{Offer, Stored},
        services::Services,
    },
    model::{
        names::{Digest, Region},
        operation::{Fault, Standing},
        time::Micros,
    },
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
}

/// A claim as the store has it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Entry {
    #[serde(flatten)]
    pub claim: Claim,
    /// Seconds since 1970, after which no node relies on it without extending it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub until: Option<u32>,
}

/// The date of a home that an operator has chosen.
const FOR_EVER: u32 = u32::MAX;
/// What the names of all entries begin with.
pub(crate) const ENTRIES: &str = "owner:";

pub struct Directory {
    services: Arc<Services>,
    routing: Arc<Routing>,
    /// Each claim with its date.
    cache: Cache<Digest, (Claim, u32)>,
    /// How far ahead an entry is dated.
    lifetime: Duration,
    /// For starts, and for all else, which must not wait behind a crowd of them.
    for_starts: LookUps,
    for_others: LookUps,
    brief: brief_claims::Written,
}

fn entry(incarnation: u64, owner: Digest) -> String {
    format!("{ENTRIES}{incarnation}:{owner}")
}

pub(crate) fn read_entry_name(name: &str) -> Option<(u64, Digest)> {
    let (incarnation, owner) = name.strip_prefix(ENTRIES)?.split_once(':')?;
    incarnation.parse().ok().zip(owner.parse().ok())
}

fn date_in(time: Duration) -> u32 {
    Micros::wall_clock().plus(time).seconds().try_into().unwrap_or(FOR_EVER)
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
    pub fn new(services: Arc<Services>, routing: Arc<Routing>) -> Self {
        let global = services.config().global.clone();
        let cache = steady_cache(global.directory_cache);
        let lifetime = global.forget_owners_after;
        let [for_starts, for_others] = [(); 2].map(|()| LookUps::new(routing.clone()));
        Self { cache, lifetime, services, routing, for_starts, for_others, brief: Default::default() }
    }

    /// How many requests wait for the store.
    pub(crate) fn waiting(&self) -> usize {
        self.for_starts.count() + self.for_others.count()
    }

    pub fn cached(&self, owner: Digest) -> Option<Claim> {
        let (claim, until) = self.cache.get(&owner)?;
        (claim.incarnation == self.routing.deployment().incarnation && self.is_fresh(until)).then_some(claim)
    }

    fn is_fresh(&self, until: u32) -> bool {
        until >= date_in(self.lifetime / 2)
    }

    /// The margin is for clocks that differ, and for starts that are on their way.
    pub(crate) fn is_long_past(&self, entry: &Entry) -> bool {
        let margin = self.lifetime.as_secs() / 2;
        entry.until.is_some_and(|until| u64::from(until) + margin < Micros::wall_clock().seconds())
    }

    fn claim(&self, home: &Region, incarnation: u64, above: u64) -> Claim {
        let number = self.routing.clocks.now().millis().max(above + 1).max(incarnation);
        Claim { home: home.clone(), number, incarnation }
    }

    fn dated(&self, claim: Claim) -> Entry {
        Entry { claim, until: Some(date_in(self.lifetime)) }
    }

    /// `None` if the entry has changed.
    pub(crate) async fn extend(&self, name: &str, stored: &Stored<Entry>) -> Result<Option<Entry>, Fault> {
        let extended = self.dated(stored.value.claim.clone());
        Ok(self.services.global.swap(name, Some(stored), &extended).await?.then_some(extended))
    }

    pub fn forget(&self, owner: Digest) {
        self.cache.remove(&owner);
    }

    pub fn forget_all(&self) {
        self.cache.clear();
    }

    /// Reads the owner's home from the store. An owner without one gets `wish`, if there is a wish.
    pub async fn look_up(&self, owner: Digest, wish: Option<&Region>) -> Result<Option<Claim>, Fault> {
        self.look_up_with(&self.for_others, owner, wish).await
    }

    pub(crate) async fn look_up_for_start(&self, owner: Digest, wish: &Region) -> Result<Option<Claim>, Fault> {
        self.look_up_with(&self.for_starts, owner, Some(wish)).await
    }

    async fn look_up_with(&self, way: &LookUps, owner: Digest, wish: Option<&Region>) -> Result<Option<Claim>, Fault> {
        for _ in 0..3 {
            let (incarnation, rebuilding) = {
                let deployment = self.routing.deployment();
                (deployment.incarnation, !deployment.rebuilding.is_empty())
            };
            let name = entry(incarnation, owner);
            let offer = async |expected: Option<&Stored<Entry>>, value: Option<Entry>| {
                way.ask(Offer::new(&name, expected, value.as_ref())).await?.read::<Entry>()
            };
            // Its home may be a region that has not written its owners back yet.
            let first = wish.filter(|_| !rebuilding).map(|home| self.dated(self.claim(home, incarnation, 0)));
            let stored = match offer(None, first).await {
                // A store that is full takes no write.
                Err(_) if self.services.global.is_full() => offer(None, None).await?,
                stored => stored?,
            };
            let found = match stored {
                Some(stored) if wish.is_some() && stored.value.until.is_some_and(|until| !self.is_fresh(until)) => {
                    match offer(Some(&stored), Some(self.dated(stored.value.claim.clone()))).await {
                        Ok(Some(extended)) if extended.value.until > stored.value.until => Some(extended.value),
                        Ok(_) => continue,
                        Err(_) if stored.value.until > Some(date_in(Duration::ZERO)) => Some(stored.value),
                        Err(fault) => return Err(fault),
                    }
                }
                None if rebuilding || wish.is_some() => return Err(Fault::GlobalStoreUnavailable),
                stored => stored.map(|stored| stored.value),
            };
            if self.routing.deployment().incarnation == incarnation {
                return Ok(found.map(|found| self.remember(owner, found)));
            }
        }
        Err(Fault::GlobalStoreUnavailable)
    }

    /// Gives an owner another home, if `from` is still the claim in the store.
    pub async fn reassign(&self, owner: Digest, from: &Claim, to: &Region) -> Result<bool, Fault> {
        let name = entry(from.incarnation, owner);
        let stored: Option<Stored<Entry>> = self.services.global.get(&name).await?;
        let Some(stored) = stored.filter(|stored| stored.value.claim == *from) else { return Ok(false) };
        self.forget(owner);
        let chosen = Entry { claim: self.claim(to, from.incarnation, from.number), until: Some(FOR_EVER) };
        self.services.global.swap(&name, Some(&stored), &chosen).await
    }

    /// Writes back an owner who has live sessions at `home`.
    pub async fn restore(&self, owner: Digest, home: &Region, incarnation: u64) -> Result<(), Fault> {
        self.restore_all(&[owner], home, incarnation).await
    }

    pub(crate) async fn restore_all(&self, owners: &[Digest], home: &Region, incarnation: u64) -> Result<(), Fault> {
        let restored = self.dated(self.claim(home, incarnation, 0));
        let offer = |owner: &Digest| Offer::new(&entry(incarnation, *owner), None, Some(&restored));
        self.services.global.offer_in_bulk(&owners.iter().map(offer).collect::<Vec<_>>()).await
    }

    /// All cached claims share the table's copy of a home's name.
    fn remember(&self, owner: Digest, Entry { mut claim, until }: Entry) -> Claim {
        if let Some((home, _)) = self.routing.table().rows.get_key_value(&claim.home) {
            claim.home = home.clone();
        }
        // An entry without a date will get one that is later than this.
        self.cache.insert(owner, (claim.clone(), until.unwrap_or_else(|| date_in(self.lifetime))));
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
