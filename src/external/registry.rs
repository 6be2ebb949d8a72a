//! A region's Redis: the truth about its live sessions. Every change is one script in `lua/`.

mod fence;
mod gates;
mod health;
mod heartbeats;
pub(crate) mod keys;
mod leader;
mod ledger;
mod logins;
mod messages;
mod nameplate;
mod notes;
mod outbox;
pub(crate) mod pools;
mod replies;
mod starts;
mod undelivered;

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64},
};

pub(crate) use self::{
    fence::{Extended, FenceStep},
    gates::Resynced,
    heartbeats::Heartbeats,
    leader::{Role, TURN},
    messages::Recalled,
    pools::Retention,
    starts::Allowance,
    undelivered::Undelivered,
};
pub use self::{
    gates::{Backlog, Gate, Maintenance},
    health::Health,
    ledger::{Effects, Reading, TOPIC_CHANNEL},
    outbox::{Batch, Entry},
    pools::Limit,
    replies::{Halt, Reply, Verdict},
};
use super::transport::{
    link::{Link, Target},
    redis::{Failure, Redis},
    subscriber::Subscriber,
    ticker::Ticker,
    tls::Trust,
};
use crate::{
    config::{self, RedisUrl},
    model::{
        names::{Handle, Pool},
        operation::Fault,
    },
};

pub struct Registry {
    redis: Arc<Redis>,
    layout: Arc<keys::Layout>,
    pub heartbeats: Heartbeats,
    /// This process, as the holder of locks and outbox partitions.
    node: Handle,
    /// `WAIT` blocks its connection, so it has one of its own.
    waiting: Link,
    /// Tells this database's messages from others'.
    mark: Vec<u8>,
    indexes: undelivered::Indexes,
    /// As [`Self::health`] last found it, or 0 for none.
    max_memory: AtomicU64,
    is_follower: AtomicBool,
    is_followed: AtomicBool,
    has_stepped_down: AtomicBool,
}

impl Registry {
    pub fn new(url: &RedisUrl, settings: &config::Registry, trust: &Trust) -> Self {
        let target = Target::new(url, settings.timeout, trust);
        let redis = Arc::new(Redis::new("the registry", target.clone(), settings.outbox_limit.to_string().into()));
        let layout = Arc::new(keys::Layout::new(settings.partitions));
        let heartbeats = Heartbeats::new(redis.clone(), layout.clone());
        Self {
            redis,
            layout,
            heartbeats,
            node: Handle::mint(),
            waiting: Link::new(target),
            indexes: Default::default(),
            max_memory: AtomicU64::new(0),
            is_follower: AtomicBool::new(false),
            is_followed: AtomicBool::new(false),
            has_stepped_down: AtomicBool::new(false),
            mark: messages::mark_of(url.database),
        }
    }

    pub fn is_down(&self) -> bool {
        self.redis.breaker().is_open()
    }

    /// Its last failure, for an operator.
    pub(crate) fn complaint(&self) -> String {
        self.redis.breaker().complaint()
    }

    /// The shards of a Cluster that do not answer, each with its last failure.
    pub(crate) fn lost_shards(&self) -> Vec<String> {
        self.redis.target().lost_shards()
    }

    /// Grows when another process may have become the primary.
    pub(crate) fn generation(&self) -> u64 {
        self.redis.target().generation()
    }

    /// Tells the shards of a Cluster apart.
    pub(crate) fn shard_of(&self, pool: &Pool) -> usize {
        if self.is_cluster() { self.redis.target().shard_of(self.layout.slot_of(pool)) } else { 0 }
    }

    pub(crate) fn is_cluster(&self) -> bool {
        self.redis.target().url.topology == config::Topology::Cluster
    }

    pub fn subscriber(&self) -> Subscriber {
        Subscriber::new(self.redis.target().clone())
    }

    /// The loop that calls [`Self::maintain`].
    pub fn maintenance(&self) -> &Ticker {
        self.redis.maintenance()
    }

    /// Without a Sentinel's word, the connections stay where they are.
    pub async fn follow_primary(&self) {
        let _ = self.redis.target().follow_sentinel().await;
    }

    pub fn partitions(&self) -> u16 {
        self.layout.partitions()
    }

    pub fn node(&self) -> Handle {
        self.node
    }
}

impl From<Failure> for Fault {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Down => Self::RegistryUnavailable,
            Failure::Full => Self::RegistryFull,
        }
    }
}
