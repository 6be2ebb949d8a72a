//! The global store on an etcd cluster.
//!
//! After `global.etcd_prefix`, `hw1:<name>` is a document and `hw1:<collection>/<pool><handle>` an item, whose value
//! begins with its rank.

mod cluster;
mod health;
mod member;
mod messages;
mod walk;

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;

use self::{
    cluster::{Cluster, Weight},
    health::Placement,
    member::Member,
    messages::{Condition, LogIn, Pair, Range, RangeReply, Step, StepReply, Transaction},
    walk::Walk,
};
use super::{
    Attempt, Collection, Documents, Offer, Page, Placed,
    collections::{FIRST_COUNT, RANK_BYTES, count_after},
};
use crate::{
    config::{Config, RegionConfig},
    external::transport::tls::Trust,
    model::{
        mirror::Item,
        names::{Handle, Pool},
        packing::Reader,
    },
};

const MOST_IN_A_PAGE: usize = 2_000;
/// A write of up to this many items counts as light.
const FEW: usize = 16;
/// A window of a collection has the pools that share a policy's tag and three bytes at most, and so never splits one.
const NARROWEST_WINDOW: usize = 8 * 7;
/// No item leaves a collection sooner than this after the one before, on average.
const QUICKEST_REMOVAL: Duration = Duration::from_micros(50);

pub struct EtcdStore {
    cluster: Cluster,
    prefix: String,
    placement: Placement,
    /// Until when each collection counts as not empty, since looking costs as much as it holds.
    filled_until: Mutex<HashMap<String, Instant>>,
    /// For the members' `/metrics`.
    http: reqwest::Client,
}

/// The first key after all that begin with `prefix`, which is never all 0xFF.
fn after_all(prefix: &[u8]) -> Vec<u8> {
    let mut end = prefix.to_vec();
    while end.pop_if(|last| *last == u8::MAX).is_some() {}
    end.last_mut().into_iter().for_each(|last| *last += 1);
    end
}

/// A cursor has a word of its own, and then its walk.
fn cursor(word: impl std::fmt::Display, walk: &Walk) -> String {
    format!("{word} {}", walk.text())
}

fn read_cursor(cursor: &str) -> Option<(&str, Walk)> {
    let (word, walk) = cursor.split_once(' ')?;
    Some((word, Walk::read(walk)?))
}

impl EtcdStore {
    pub fn open(config: &Config, region: &RegionConfig, trust: &Trust) -> anyhow::Result<Self> {
        let global = &config.global;
        let tls = match global.etcd_cert_file.as_ref().zip(global.etcd_key_file.as_ref()) {
            Some((certificate, key)) => trust.with_identity(certificate, key)?,
            None => (*trust.client).clone(),
        };
        let login = (global.etcd_username.clone())
            .map(|name| LogIn { name, password: global.etcd_password.expose().to_owned() });
        let urls: indexmap::IndexSet<_> = region.etcd_urls.iter().chain(&global.etcd_urls).collect();
        let members = urls.into_iter().map(|url| Member::new(url.clone(), tls.clone(), login.clone()));
        Ok(Self {
            cluster: Cluster::new(members.collect::<Result<_, _>>()?, global.timeout),
            prefix: format!("{}hw1:", global.etcd_prefix),
            placement: Placement::of(config),
            filled_until: Mutex::default(),
            http: trust.http().use_preconfigured_tls(tls).no_proxy().timeout(global.timeout).build()?,
        })
    }

    fn key(&self, name: &str) -> Vec<u8> {
        [self.prefix.as_bytes(), name.as_bytes()].concat()
    }

    fn collection_key(&self, collection: &Collection, rest: &[u8]) -> Vec<u8> {
        [self.prefix.as_bytes(), collection.name.as_bytes(), b"/", rest].concat()
    }

    fn item_key(&self, collection: &Collection, item: &Item) -> Vec<u8> {
        self.collection_key(collection, &[item.pool.key(), item.handle.bytes()].concat())
    }

    async fn read(&self, key: Vec<u8>, weight: Weight) -> Attempt<Option<Vec<u8>>> {
        Ok(self.cluster.call(Range { key, ..Range::default() }, weight).await?.pairs.pop().map(|pair| pair.value))
    }

    async fn read_window(&self, prefix: &[u8], walk: &Walk, most: usize, weight: Weight) -> Attempt<RangeReply> {
        let end = walk.end().map_or_else(|| after_all(prefix), |end| [prefix, &end].concat());
        let range = Range { key: [prefix, &walk.from].concat(), end, limit: most as i64, ..Range::default() };
        self.cluster.call(range, weight).await
    }

    pub async fn get(&self, name: &str) -> Attempt<Option<Vec<u8>>> {
        self.read(self.key(name), Weight::Vital).await
    }

    pub async fn offer(&self, offers: &[&Offer]) -> Attempt<Vec<Option<Vec<u8>>>> {
        let step = |Offer { name, expected, value }: &Offer| {
            let key = self.key(name);
            let Some(value) = value else { return Step::read(key) };
            let condition = Some(Condition::is(key.clone(), expected.as_deref()));
            let then = vec![Step::put(key.clone(), value.clone())];
            Step::nested(Transaction { condition, then, otherwise: vec![Step::read(key)] })
        };
        let counted = offers.iter().any(|offer| offer.value.is_some()).then(|| self.counted_write());
        let then = offers.iter().map(|offer| step(offer)).chain(counted).collect();
        let reply = self.cluster.call(Transaction { then, ..Transaction::default() }, Weight::Light).await?;
        let value = |step: StepReply| Some(step.read?.pairs.pop()?.value);
        let standing = |(offer, mut step): (&&Offer, StepReply)| match step.nested.take() {
            Some(nested) if nested.has_held => offer.value.clone(),
            Some(mut nested) => nested.steps.pop().and_then(value),
            None => value(step),
        };
        Ok(offers.iter().zip(reply.steps).map(standing).collect())
    }

    /// etcd holds only a transaction's own writes against its quota, and would let nested ones pass.
    fn counted_write(&self) -> Step {
        Step::put(self.key("written"), Vec::new())
    }

    pub async fn swap(&self, name: &str, expected: Option<&[u8]>, value: &[u8]) -> Attempt<bool> {
        self.only_if(name, expected, Step::put(self.key(name), value.into())).await
    }

    pub async fn discard(&self, name: &str, expected: &[u8]) -> Attempt<bool> {
        self.only_if(name, Some(expected), Step::delete(self.key(name))).await
    }

    async fn only_if(&self, name: &str, expected: Option<&[u8]>, step: Step) -> Attempt<bool> {
        let condition = Some(Condition::is(self.key(name), expected));
        self.cluster.swap(Transaction { condition, then: vec![step], otherwise: Vec::new() }).await
    }

    /// The cursor's word is the last name so far, which is all that an earlier release reads or writes of it.
    pub async fn documents(&self, prefix: &str, place: Option<String>) -> Attempt<Documents> {
        let place = place.as_deref().unwrap_or(prefix);
        let after_name =
            || (place.trim_end(), Walk::starting_at(place.strip_prefix(prefix).unwrap_or_default().into()));
        let ((last, walk), prefix) = (read_cursor(place).unwrap_or_else(after_name), self.key(prefix));
        let reply = self.read_window(&prefix, &walk, MOST_IN_A_PAGE, Weight::Heavy).await?;
        let rest = walk.after(&reply, prefix.len(), usize::MAX);
        let named = |pair: Pair| Some((str::from_utf8(pair.key.get(self.prefix.len()..)?).ok()?.into(), pair.value));
        let found: Vec<(String, _)> = reply.pairs.into_iter().filter_map(named).collect();
        let next = rest.map(|rest| cursor(found.last().map_or(last, |(name, _)| name), &rest));
        Ok((found, next))
    }

    /// All land together, or none.
    pub async fn put(&self, items: &[Placed<'_>]) -> Attempt<()> {
        // A transaction may write a key only once.
        let mut highest: BTreeMap<Vec<u8>, (String, &Item)> = BTreeMap::new();
        for (collection, item) in items {
            let key = self.item_key(collection, item);
            let rank = item.rank();
            if highest.get(&key).is_none_or(|(kept, _)| *kept <= rank) {
                highest.insert(key, (rank, item));
            }
        }
        let writes = highest.into_iter().map(|(key, (rank, item))| {
            let condition = Some(Condition::is_above(key.clone(), [rank.as_bytes(), &[u8::MAX]].concat()));
            let write = Step::put(key, [rank.as_bytes(), &item.pack()].concat());
            Step::nested(Transaction { condition, then: Vec::new(), otherwise: vec![write] })
        });
        self.all_of(writes.chain([self.counted_write()]).collect()).await
    }

    pub async fn remove(&self, collection: &Collection, items: &[Item]) -> Attempt<()> {
        self.all_of(items.iter().map(|item| Step::delete(self.item_key(collection, item))).collect()).await
    }

    async fn all_of(&self, steps: Vec<Step>) -> Attempt<()> {
        let weight = if steps.len() > FEW { Weight::Heavy } else { Weight::Light };
        self.cluster.call(Transaction { then: steps, ..Transaction::default() }, weight).await.map(drop)
    }

    pub async fn is_empty(&self, collection: &Collection) -> Attempt<bool> {
        let (key, asked) = (self.collection_key(collection, b""), Instant::now());
        if self.filled_until.lock().get(&collection.name).is_some_and(|until| asked < *until) {
            // Callers take an answer for a sign of the store's life.
            return self.read(key, Weight::Vital).await.map(|_| false);
        }
        let range = Range { end: after_all(&key), key, limit: 1, keys_only: true, ..Range::default() };
        let reply = self.cluster.call(range, Weight::Vital).await?;
        self.filled_until.lock().insert(collection.name.clone(), asked + QUICKEST_REMOVAL * reply.count as u32);
        Ok(reply.pairs.is_empty())
    }

    pub async fn has(&self, collection: &Collection, item: &Item) -> Attempt<bool> {
        Ok(self.read(self.item_key(collection, item), Weight::Light).await?.is_some())
    }

    /// The cursor's word is how many items to ask for.
    pub async fn page(&self, collection: &Collection, pool: Option<&Pool>, place: Option<String>) -> Attempt<Page> {
        let within = self.collection_key(collection, &pool.map(|pool| pool.key().to_vec()).unwrap_or_default());
        let weight = if pool.is_some() && place.is_none() { Weight::Light } else { Weight::Heavy };
        let (count, walk) = place.as_deref().and_then(read_cursor).unwrap_or_default();
        let count = count.parse().unwrap_or(FIRST_COUNT);
        let reply = self.read_window(&within, &walk, count, weight).await?;

        let prefix = self.collection_key(collection, b"").len();
        let item = |pair: &Pair| {
            let mut key = Reader(pair.key.get(prefix..)?);
            let pool = Pool::read(&collection.home, &mut key).ok()?;
            let handle = Handle::read(&mut key).ok()?;
            Some((pool, handle, pair.value.get(RANK_BYTES..)?.to_vec()))
        };
        let items: Vec<_> = reply.pairs.iter().filter_map(item).collect();
        let count = if items.is_empty() { count } else { count_after(items.len(), &items, MOST_IN_A_PAGE) };
        if let Some(pool) = pool {
            let rest = walk.after(&reply, within.len(), usize::MAX).map(|rest| (pool.clone(), cursor(count, &rest)));
            return Ok(Page { items, unfinished: rest.into_iter().collect(), next: None });
        }
        let (mut next, mut unfinished) = (walk.after(&reply, prefix, NARROWEST_WINDOW), Vec::new());
        if let Some(((last, handle, _), next)) = items.last().zip(next.as_mut()).filter(|_| reply.more) {
            unfinished.push((last.clone(), cursor(count, &Walk::starting_at([&handle.bytes()[..], &[0]].concat()))));
            // Longer than any key of that pool, so the collection goes on after all its items.
            next.from = [&last.key()[..], &[u8::MAX; 17]].concat();
        }
        Ok(Page { items, unfinished, next: next.map(|next| cursor(count, &next)) })
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_range_ends_after_a_prefix_whose_last_bytes_are_the_highest() {
        assert_eq!(super::after_all(b"a/\x01\xFF\xFF"), b"a/\x02");
    }
}
