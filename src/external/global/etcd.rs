//! The global store on an etcd cluster.
//!
//! After `global.etcd_prefix`, `hw1:<name>` is a document and `hw1:<collection>/<pool><handle>` an item, whose value
//! begins with its rank.

mod cluster;
mod health;
mod member;
mod messages;

use std::collections::BTreeMap;

use self::{
    cluster::{Cluster, Weight},
    health::Placement,
    member::Member,
    messages::{Condition, LogIn, Pair, Range, Step, Transaction},
};
use super::{
    Attempt, Collection, Documents, Page, Placed,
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

pub struct EtcdStore {
    cluster: Cluster,
    prefix: String,
    placement: Placement,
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

/// A cursor is the first key to read, without the collection's prefix, and how many to ask for.
fn cursor(from: &[u8], count: usize) -> String {
    format!("{} {count}", hex::encode(from))
}

fn read_cursor(cursor: &str) -> Option<(Vec<u8>, usize)> {
    let (from, count) = cursor.split_once(' ')?;
    Some((hex::decode(from).ok()?, count.parse().ok()?))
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

    async fn first(&self, range: Range) -> Attempt<Option<Pair>> {
        Ok(self.cluster.call(Range { limit: 1, ..range }, Weight::Light).await?.pairs.pop())
    }

    pub async fn get(&self, name: &str) -> Attempt<Option<Vec<u8>>> {
        Ok(self.first(Range { key: self.key(name), ..Range::default() }).await?.map(|pair| pair.value))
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

    pub async fn documents(&self, prefix: &str, cursor: Option<String>) -> Attempt<Documents> {
        let (key, end) = (self.key(cursor.as_deref().unwrap_or(prefix)), after_all(&self.key(prefix)));
        let range = Range { key, end, limit: MOST_IN_A_PAGE as i64, ..Range::default() };
        let reply = self.cluster.call(range, Weight::Heavy).await?;
        let named = |pair: Pair| Some((str::from_utf8(pair.key.get(self.prefix.len()..)?).ok()?.into(), pair.value));
        let found: Vec<(String, _)> = reply.pairs.into_iter().filter_map(named).collect();
        let next = found.last().filter(|_| reply.more).map(|(name, _)| format!("{name} "));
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
        // etcd holds only a transaction's own writes against its quota, and would let nested ones pass.
        self.all_of(writes.chain([Step::put(self.key("written"), Vec::new())]).collect()).await
    }

    pub async fn remove(&self, collection: &Collection, items: &[Item]) -> Attempt<()> {
        self.all_of(items.iter().map(|item| Step::delete(self.item_key(collection, item))).collect()).await
    }

    async fn all_of(&self, steps: Vec<Step>) -> Attempt<()> {
        let weight = if steps.len() > FEW { Weight::Heavy } else { Weight::Light };
        self.cluster.call(Transaction { then: steps, ..Transaction::default() }, weight).await.map(drop)
    }

    pub async fn is_empty(&self, collection: &Collection) -> Attempt<bool> {
        let key = self.collection_key(collection, b"");
        Ok(self.first(Range { end: after_all(&key), key, keys_only: true, ..Range::default() }).await?.is_none())
    }

    pub async fn has(&self, collection: &Collection, item: &Item) -> Attempt<bool> {
        Ok(self
            .first(Range { key: self.item_key(collection, item), keys_only: true, ..Range::default() })
            .await?
            .is_some())
    }

    pub async fn page(&self, collection: &Collection, pool: Option<&Pool>, place: Option<String>) -> Attempt<Page> {
        let within = pool.map(|pool| pool.key().to_vec()).unwrap_or_default();
        let weight = if pool.is_some() && place.is_none() { Weight::Light } else { Weight::Heavy };
        let (from, count) = place.as_deref().and_then(read_cursor).unwrap_or((within.clone(), FIRST_COUNT));
        let (key, end) = (self.collection_key(collection, &from), after_all(&self.collection_key(collection, &within)));
        let reply = self.cluster.call(Range { key, end, limit: count as i64, ..Range::default() }, weight).await?;

        let prefix = self.collection_key(collection, b"").len();
        let item = |pair: &Pair| {
            let mut key = Reader(pair.key.get(prefix..)?);
            let pool = Pool::read(&collection.home, &mut key).ok()?;
            let handle = Handle::read(&mut key).ok()?;
            Some((pool, handle, pair.value.get(RANK_BYTES..)?.to_vec()))
        };
        let items: Vec<_> = reply.pairs.iter().filter_map(item).collect();
        let Some((last, handle, _)) = items.last().filter(|_| reply.more) else {
            return Ok(Page { items, unfinished: Vec::new(), next: None });
        };
        let count = count_after(items.len(), &items, MOST_IN_A_PAGE);
        let rest = cursor(&[&last.key()[..], &handle.bytes(), &[0]].concat(), count);
        // Longer than any key of that pool, so the collection goes on after all its items.
        let next = pool.is_none().then(|| cursor(&[&last.key()[..], &[u8::MAX; 17]].concat(), count));
        Ok(Page { unfinished: vec![(last.clone(), rest)], next, items })
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_range_ends_after_a_prefix_whose_last_bytes_are_the_highest() {
        assert_eq!(super::after_all(b"a/\x01\xFF\xFF"), b"a/\x02");
    }
}
