//! A region's Redis: the truth about its live sessions. Every change is one script in `lua/`.

mod gates;
mod health;
mod keys;
mod ledger;
mod notes;
mod outbox;
mod pools;
mod verdict;

pub use self::{
    gates::{Backlog, Gate, Tending},
    health::Health,
    ledger::{Effects, Reading, TOPIC_CHANNEL},
    outbox::{Batch, Entry},
    pools::{Limit, Rules},
    verdict::{Halt, Reply, Verdict},
};
use crate::{
    config::{self, RedisUrl},
    model::{names::Handle, operation::Fault, packing::Malformed},
    transport::{
        link::{Link, Target},
        redis::{Failure, Redis},
        tls::Trust,
    },
};

pub struct Registry {
    redis: Redis,
    layout: keys::Layout,
    /// This process, as the holder of locks and outbox partitions.
    node: Handle,
    /// `WAIT` blocks its connection, so it has one of its own.
    waiting: Link,
}

impl Registry {
    pub fn new(url: &RedisUrl, settings: &config::Registry, trust: &Trust) -> Self {
        let target = Target::new(url, settings.timeout, trust);
        let outbox_share = settings.outbox_limit.div_ceil(settings.partitions.into());
        Self {
            waiting: Link::new(target.clone()),
            redis: Redis::new("the registry", target, outbox_share.to_string().into()),
            layout: keys::Layout::new(settings.partitions),
            node: Handle::mint(),
        }
    }

    pub fn redis(&self) -> &Redis {
        &self.redis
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

impl From<Malformed> for Fault {
    fn from(error: Malformed) -> Self {
        tracing::error!("{error}");
        Self::Other
    }
}
