//! The global store on one Redis.
//!
//! `hw1:global:<name>` is a document or a shelf's set of pools, and `hw1:global:<shelf>:<pool>` is a
//! hash of that pool's items.

use std::sync::Arc;

use futures_util::future::{join_all, try_join_all};

use super::{Attempt, Page, Shelf};
use crate::{
    model::{
        mirror::Item,
        names::{Handle, Pool},
        packing::{Reader, Writer},
    },
    transport::{
        link::{Link, Target},
        redis::{Failure, Redis, bytes, integer, items, pairs},
        script::{Script, Step, script},
    },
};

script!(READ, "read_note");
script!(SWAP, "global/swap");
script!(PUT_ITEMS, "global/put_items");
script!(REMOVE_ITEM, "global/remove_item");

const RANK_BYTES: usize = 28;

pub struct RedisStore(Redis);

fn key(name: &str) -> Vec<u8> {
    format!("hw1:global:{name}").into()
}

fn shelf_keys(shelf: &Shelf, pool: &Pool) -> [Vec<u8>; 2] {
    let set = key(&shelf.name);
    let hash = [&set[..], b":", &pool.key()].concat();
    [set, hash]
}

fn cause(failure: Failure) -> String {
    match failure {
        Failure::Down => "its Redis is down".into(),
        Failure::Full => "its Redis is out of memory".into(),
    }
}

impl RedisStore {
    pub fn new(target: Arc<Target>) -> Self {
        Self(Redis::new("the global store's Redis", target, Vec::new()))
    }

    fn link(&self) -> &Link {
        self.0.link()
    }

    pub async fn follow_primary(&self) {
        // Without a Sentinel's word, the connections stay where they are.
        let _ = self.0.target().follow_sentinel().await;
    }

    async fn run(&self, script: &'static Script, step: Step) -> Attempt<redis::Value> {
        self.0.run(script, step).await.map_err(cause)
    }

    pub async fn get(&self, name: &str) -> Attempt<Option<Vec<u8>>> {
        let value = bytes(self.run(&READ, Step::on_key(key(name), Vec::new())).await?);
        Ok(Some(value).filter(|value| !value.is_empty()))
    }

    pub async fn swap(&self, name: &str, expected: Option<&[u8]>, value: &[u8]) -> Attempt<bool> {
        let argument = Writer::default().sized(4, expected.unwrap_or_default()).sized(4, value).finish();
        Ok(integer(self.run(&SWAP, Step::on_key(key(name), argument)).await?) == 1)
    }

    pub async fn put(&self, shelf: &Shelf, items: &[&Item]) -> Attempt<()> {
        let steps = items.chunk_by(|a, b| a.pool == b.pool).map(|items| {
            let mut argument = Writer::with_capacity(192 * items.len());
            argument.raw(&items[0].pool.key());
            for item in items {
                let packed = item.pack();
                argument.raw(&item.handle.bytes()).uint(4, (RANK_BYTES + packed.len()) as u64);
                argument.raw(item.rank().as_bytes()).raw(&packed);
            }
            Step::on_keys(&shelf_keys(shelf, &items[0].pool), argument.finish())
        });
        let steps: Vec<_> = steps.collect();
        self.0.run_all(&PUT_ITEMS, b"", steps).await.into_iter().try_for_each(|reply| reply.map(drop).map_err(cause))
    }

    pub async fn remove(&self, shelf: &Shelf, items: &[Item]) -> Attempt<()> {
        let removals = items.iter().map(|item| {
            let argument = Writer::default().raw(&item.pool.key()).raw(&item.handle.bytes()).finish();
            self.run(&REMOVE_ITEM, Step::on_keys(&shelf_keys(shelf, &item.pool), argument))
        });
        join_all(removals).await.into_iter().try_for_each(|reply| reply.map(drop))
    }

    pub async fn page(&self, shelf: &Shelf, pool: Option<&Pool>, cursor: Option<String>) -> Attempt<Page> {
        let (pools, next) = match pool {
            Some(pool) => (vec![pool.clone()], None),
            None => {
                let (names, next) = self.scan("SSCAN", &key(&shelf.name), cursor).await?;
                (names.filter_map(|name| Pool::read(&shelf.home, &mut Reader(&bytes(name))).ok()).collect(), next)
            }
        };
        let items = try_join_all(pools.iter().map(|pool| self.items_of(shelf, pool))).await?;
        Ok(Page { items: items.concat(), next })
    }

    async fn items_of(&self, shelf: &Shelf, pool: &Pool) -> Attempt<Vec<(Pool, Handle, Vec<u8>)>> {
        let ([_, hash], mut cursor, mut found) = (shelf_keys(shelf, pool), None, Vec::new());
        loop {
            let (fields, next) = self.scan("HSCAN", &hash, cursor).await?;
            found.extend(pairs(fields).filter_map(|(handle, value)| {
                Some((pool.clone(), Handle::read(&mut Reader(&handle)).ok()?, value.get(RANK_BYTES..)?.to_vec()))
            }));
            cursor = next;
            if cursor.is_none() {
                return Ok(found);
            }
        }
    }

    async fn scan(
        &self,
        verb: &str,
        key: &[u8],
        cursor: Option<String>,
    ) -> Attempt<(std::vec::IntoIter<redis::Value>, Option<String>)> {
        let mut scan = redis::cmd(verb);
        scan.arg(key).arg(cursor.as_deref().unwrap_or("0")).arg("COUNT").arg(200);
        let mut reply = items(self.0.command(&scan).await.map_err(cause)?);
        let next = reply.next().map(|cursor| String::from_utf8_lossy(&bytes(cursor)).into_owned());
        Ok((reply.next().map(items).unwrap_or_default(), next.filter(|cursor| cursor != "0")))
    }

    pub async fn examine(&self) -> Attempt<Option<String>> {
        let info = self.link().command(redis::cmd("INFO").arg("memory")).await;
        let info = bytes(info.map_err(|error| format!("{}: {error}", self.0.target().url))?);
        let keeps_all = String::from_utf8_lossy(&info).contains("maxmemory_policy:noeviction");
        Ok((!keeps_all)
            .then(|| "maxmemory-policy is not noeviction, so a full Redis would forget owners' homes".into()))
    }
}
