//! Finds the steps of a pool that the mirror may lack.
//!
//! A node remembers whose each entry of the outbox is, so it reads each once, however long the mirror is behind.

use std::collections::{BTreeSet, HashMap, VecDeque};

use parking_lot::Mutex;

use super::{Registry, keys::Key};
use crate::{
    external::transport::{
        redis::{bytes, items},
        script::script,
    },
    model::{
        names::{Pool, Region},
        operation::Fault,
        packing::{Reader, Writer},
    },
};

script!(UNDELIVERED, "outbox/undelivered");

/// How many entries one call fetches by their numbers.
const PAGE: usize = 50;

type PoolName = [u8; 16];

pub(super) type Indexes = Mutex<HashMap<(Region, u16), Index>>;

/// Of one partition's outbox.
#[derive(Default)]
pub(super) struct Index {
    /// In another era the same numbers may belong to other entries.
    era: u32,
    read_up_to: u64,
    in_order: VecDeque<(u64, PoolName)>,
    by_pool: BTreeSet<(PoolName, u64)>,
}

pub(crate) struct Undelivered {
    /// Oldest first.
    pub steps: Vec<Vec<u8>>,
    /// The pool is large, and nothing that was decided in this era has been lost on its way to the mirror.
    pub is_all_of_large_pool: bool,
    era: u32,
    up_to: u64,
}

impl Index {
    fn of_pool(&self, pool: PoolName, after: u64) -> impl Iterator<Item = u64> {
        self.by_pool.range((pool, after + 1)..=(pool, u64::MAX)).map(|(_, number)| *number)
    }

    fn add(&mut self, number: u64, pool: PoolName) {
        if number > self.read_up_to {
            self.in_order.push_back((number, pool));
            self.by_pool.insert((pool, number));
        }
    }

    fn forget_up_to(&mut self, delivered: u64) {
        while let Some((number, pool)) = self.in_order.pop_front_if(|(number, _)| *number <= delivered) {
            self.by_pool.remove(&(pool, number));
        }
        self.in_order.shrink_to(2 * self.in_order.len() + 1_000);
    }
}

impl Registry {
    fn with_index<T>(&self, pool: &Pool, work: impl FnOnce(&mut Index) -> T) -> T {
        work(self.indexes.lock().entry((pool.home.clone(), pool.partition(self.partitions()))).or_default())
    }

    /// `incarnation` is the global store's.
    pub(crate) async fn undelivered(&self, pool: &Pool, incarnation: u64) -> Result<Undelivered, Fault> {
        let mut found = Undelivered { steps: Vec::new(), is_all_of_large_pool: true, era: 0, up_to: 0 };
        loop {
            let mut argument = Writer::default();
            // Entries after those are read in the same call.
            let (era, after) = self.with_index(pool, |index| {
                let up_to = if index.era == found.era { found.up_to } else { 0 };
                let known: Vec<_> = index.of_pool(pool.key(), up_to).take(PAGE).collect();
                let after = known.last().copied().filter(|_| known.len() == PAGE);
                let reads_on = after.is_none();
                let after = after.unwrap_or(index.read_up_to);
                argument.raw(&pool.key()).uint(4, index.era).uint(7, after).byte(reads_on);
                argument.sized(1, incarnation.to_string());
                known.into_iter().fold(&mut argument, |argument, number| argument.uint(7, number));
                (index.era, after)
            });
            let step = self.layout.pool_step(pool, &[Key::Gate, Key::Outbox, Key::Pool], argument.finish());
            let mut parts = items(self.redis.run(&UNDELIVERED, step).await?).map(bytes);
            let [head, names] = std::array::from_fn(|_| parts.next().unwrap_or_default());
            let mut head = Reader(&head);
            let (own_era, delivered, up_to) = (head.small(4)?, head.uint(7)?, head.uint(7)?);
            let (is_at_end, is_all_of_large_pool) = (head.flag()?, head.flag()?);
            self.with_index(pool, |index| {
                if index.era != own_era {
                    *index = Index { era: own_era, ..Index::default() };
                }
                // Only what follows on from what is known leaves no hole.
                if own_era != era || after <= index.read_up_to {
                    let mut names = Reader(&names);
                    while let (Ok(number), Ok(name)) = (names.uint(7), names.array()) {
                        index.add(number, name);
                    }
                    index.read_up_to = index.read_up_to.max(up_to);
                }
                index.forget_up_to(delivered);
            });
            if std::mem::replace(&mut found.era, own_era) != own_era {
                found.steps.clear();
            }
            found.steps.extend(parts);
            found.up_to = up_to;
            found.is_all_of_large_pool &= is_all_of_large_pool;
            if is_at_end {
                return Ok(found);
            }
        }
    }

    /// The mirror has those steps now, so this node need not find them again.
    pub(crate) fn note_delivered(&self, pool: &Pool, found: &Undelivered) {
        self.with_index(pool, |index| {
            if index.era == found.era {
                index.by_pool.extract_if((pool.key(), 0)..=(pool.key(), found.up_to), |_| true).for_each(drop);
            }
        });
    }
}
