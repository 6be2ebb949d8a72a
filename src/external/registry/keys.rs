//! Every key in the registry. `hw1` is the version of this layout.
//!
//! | key | holds |
//! | --- | --- |
//! | `hw1:{tag}:<home>:gate` | epoch, deadline, counts and consumers' cursors |
//! | `hw1:{tag}:<home>:gate:logins` | the sessions of each login at the identity provider |
//! | `hw1:{tag}:<home>:due` | when to sweep each pool |
//! | `hw1:{tag}:<home>:outbox` | events |
//! | `hw1:{tag}:<home>:ended`, `:ended-before` | why sessions ended |
//! | `hw1:{tag}:<home>:<pool>`, with `o` or `d` after it | the pool's sessions, their order, their data |
//! | `hw1:{tag}:#<n>:book`, `:share:<contributor>` | who adds to a partition of the ledger, and what |
//! | `hw1:{tag}:#<n>:own`, `:changes` | this region's totals, and when each last changed |
//! | `hw1:{tag}:#<n>:totals:<topic>`, `:seen:<topic>`, `:occupied` | all regions' totals, last seen, channels in use |
//! | `hw1:{tag}:#<n>:cached:<topic>`, `:recent`, `:postponed` | a cache channel's event, the last messages' times, webhooks to come |
//! | `hw1:note:<name>`, `hw1:lock:<name>` | single values |
//! | `hw1:promise:<home>`, `hw1:grant:<home>` | what the region has promised about a home, and the grant that its nodes share |
//! | `hw1:{leader}:node`, `:findings` | the node that does the maintenance, and what its last round found |
//! | `hw1:stamp` | the deployment and region that the registry belongs to, and its ID |

use crate::{
    external::transport::script::{Step, slot_of},
    model::{
        ledger::{self, Contributor, Topic},
        names::{Pool, Region},
        packing::Writer,
    },
};

#[derive(Clone, Copy)]
pub enum Key {
    Gate,
    Index,
    Outbox,
    Endings,
    OlderEndings,
    Pool,
    Order,
    Data,
}

#[derive(Clone, Copy)]
pub enum LedgerKey<'a> {
    Book,
    Share(&'a Contributor),
    Own,
    Changes,
    Occupied,
    Totals(&'a Topic),
    LastSeen(&'a Topic),
    Cached(&'a Topic),
    Recent,
    Postponed,
}

pub struct Layout {
    /// Each partition's key prefix and Cluster slot.
    partitions: Vec<(String, u16)>,
}

impl Layout {
    /// Partition `i` is tagged with the first number that hashes into the `i`th share of the slots,
    /// so shards that split the slots evenly also split the partitions evenly.
    pub fn new(count: u16) -> Self {
        let mut partitions = vec![None; count.into()];
        let mut missing = partitions.len();
        for number in 0_u32.. {
            let prefix = format!("hw1:{{{number}}}:");
            let slot = slot_of(prefix.as_bytes());
            let share = &mut partitions[usize::from(slot) * usize::from(count) / 16_384];
            if share.is_none() {
                (*share, missing) = (Some((prefix, slot)), missing - 1);
            }
            if missing == 0 {
                break;
            }
        }
        Self { partitions: partitions.into_iter().flatten().collect() }
    }

    pub fn partitions(&self) -> u16 {
        self.partitions.len() as u16
    }

    pub fn prefix(&self, partition: u16) -> &str {
        &self.partitions[usize::from(partition)].0
    }

    pub(crate) fn slot_of(&self, pool: &Pool) -> u16 {
        self.partitions[usize::from(pool.partition(self.partitions()))].1
    }

    pub fn key(&self, home: &Region, partition: u16, key: Key) -> Vec<u8> {
        self.parts(home, partition, &[], key).concat()
    }

    pub fn partition_step(&self, home: &Region, partition: u16, keys: &[Key], argument: Vec<u8>) -> Step {
        self.step(home, partition, &[], keys, argument)
    }

    pub fn pool_step(&self, pool: &Pool, keys: &[Key], argument: Vec<u8>) -> Step {
        self.step(&pool.home, pool.partition(self.partitions()), &pool.key(), keys, argument)
    }

    /// The partition whose tag, and so whose outbox, a partition of the ledger shares.
    pub fn beside_ledger(&self, partition: u8) -> u16 {
        u16::from(partition) * self.partitions() / u16::from(ledger::PARTITIONS)
    }

    pub fn ledger_key(&self, partition: u8, key: LedgerKey) -> Vec<u8> {
        let (kind, name) = match key {
            LedgerKey::Book => ("book", ""),
            LedgerKey::Share(contributor) => ("share:", contributor.0.as_str()),
            LedgerKey::Own => ("own", ""),
            LedgerKey::Changes => ("changes", ""),
            LedgerKey::Occupied => ("occupied", ""),
            LedgerKey::Totals(topic) => ("totals:", topic.as_str()),
            LedgerKey::LastSeen(topic) => ("seen:", topic.as_str()),
            LedgerKey::Cached(topic) => ("cached:", topic.as_str()),
            LedgerKey::Recent => ("recent", ""),
            LedgerKey::Postponed => ("postponed", ""),
        };
        [self.prefix(self.beside_ledger(partition)), "#", &partition.to_string(), ":", kind, name].concat().into()
    }

    pub fn ledger_step<const N: usize>(&self, partition: u8, keys: [LedgerKey; N], argument: Vec<u8>) -> Step {
        Step::on_keys(&keys.map(|key| self.ledger_key(partition, key)), argument)
    }

    /// As `Bc0`.
    pub fn write_pool_key<'a>(&self, argument: &'a mut Writer, pool: &Pool) -> &'a mut Writer {
        let name = pool.key();
        let parts = self.parts(&pool.home, pool.partition(self.partitions()), &name, Key::Pool);
        let length: usize = parts.iter().map(|part| part.len()).sum();
        parts.iter().fold(argument.byte(length as u8), |argument, part| argument.raw(part))
    }

    fn step(&self, home: &Region, partition: u16, pool: &[u8], keys: &[Key], argument: Vec<u8>) -> Step {
        let slot = self.partitions[usize::from(partition)].1;
        let mut step = Step { slot, keys: Vec::with_capacity(48 * keys.len()), argument };
        keys.iter().for_each(|key| step.add_key(&self.parts(home, partition, pool, *key)));
        step
    }

    fn parts<'a>(&'a self, home: &'a Region, partition: u16, pool: &'a [u8], key: Key) -> [&'a [u8]; 5] {
        let (name, suffix): (&[u8], &[u8]) = match key {
            Key::Gate => (b"gate", b""),
            Key::Index => (b"due", b""),
            Key::Outbox => (b"outbox", b""),
            Key::Endings => (b"ended", b""),
            Key::OlderEndings => (b"ended-before", b""),
            Key::Pool => (pool, b""),
            Key::Order => (pool, b"o"),
            Key::Data => (pool, b"d"),
        };
        [self.prefix(partition).as_bytes(), home.as_str().as_bytes(), b":", name, suffix]
    }
}

pub const NAMEPLATE: &str = "hw1:stamp";
pub const LEADER: [&str; 2] = ["hw1:{leader}:node", "hw1:{leader}:findings"];

pub fn note(name: &str) -> String {
    format!("hw1:note:{name}")
}

pub fn lock(name: &str) -> String {
    format!("hw1:lock:{name}")
}

pub fn promise(home: &Region) -> String {
    format!("hw1:promise:{home}")
}

pub fn grant(home: &Region) -> String {
    format!("hw1:grant:{home}")
}
