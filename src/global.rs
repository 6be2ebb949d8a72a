//! The global store: documents that change by compare-and-set, and shelves of mirror items.

mod dynamodb;
mod redis;

use std::time::Duration;

use futures_util::{Stream, TryStreamExt, stream};
use serde::{Serialize, de::DeserializeOwned};

use self::{dynamodb::DynamoStore, redis::RedisStore};
use crate::{
    config::{Config, RegionConfig},
    model::{
        document::{decode, encode},
        mirror::Item,
        names::{Handle, Pool, Region},
        operation::Fault,
    },
    transport::{breaker::Breaker, link::Target, tls::Trust},
};

pub struct GlobalStore {
    backend: Backend,
    breaker: Breaker,
    timeout: Duration,
}

enum Backend {
    Redis(Box<RedisStore>),
    Dynamo(DynamoStore),
}

/// Why a store failed, for the log and for `homeward check`.
type Attempt<T> = Result<T, String>;

/// A document with the bytes that it was read from, which a swap must find again.
#[derive(Clone, Debug)]
pub struct Stored<T> {
    pub value: T,
    bytes: Vec<u8>,
}

/// A set of items that is read as a whole.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shelf {
    home: Region,
    name: String,
}

impl Shelf {
    /// A partition of a home's mirror.
    pub fn mirror(home: &Region, partition: u16) -> Self {
        Self { home: home.clone(), name: format!("mirror:{home}:{partition}") }
    }

    /// Revocations that wait for whichever region serves the home.
    pub fn pending(home: &Region) -> Self {
        Self { home: home.clone(), name: format!("pending:{home}") }
    }
}

macro_rules! on_backend {
    ($store:expr, $backend:ident => $call:expr) => {
        $store.guarded(async {
            match &$store.backend {
                Backend::Redis($backend) => $call.await,
                // The SDK's futures are large.
                Backend::Dynamo($backend) => Box::pin($call).await,
            }
        })
    };
}

impl GlobalStore {
    /// A single region without a global store keeps the documents in its own registry.
    pub async fn open(config: &Config, region: &RegionConfig, trust: &Trust) -> anyhow::Result<Self> {
        let global = &config.global;
        let backend = match (&global.dynamodb_table, global.redis_url.as_ref().or(region.redis_url.as_ref())) {
            (Some(table), _) => Backend::Dynamo(DynamoStore::open(table, global, region).await),
            (None, Some(url)) => Backend::Redis(RedisStore::new(Target::new(url, global.timeout, trust)).into()),
            (None, None) => anyhow::bail!("there is neither a global store nor a redis_url"),
        };
        Ok(Self { backend, breaker: Breaker::new("the global store"), timeout: global.timeout })
    }

    pub fn breaker(&self) -> &Breaker {
        &self.breaker
    }

    pub async fn get<T: DeserializeOwned>(&self, name: &str) -> Result<Option<Stored<T>>, Fault> {
        let bytes = on_backend!(self, store => store.get(name)).await?;
        bytes.map(|bytes| Ok(Stored { value: decode(&bytes)?, bytes })).transpose()
    }

    /// Writes `value` if the document is still `expected`. A failure leaves open whether it was written.
    pub async fn swap<T: Serialize>(&self, name: &str, expected: Option<&Stored<T>>, value: &T) -> Result<bool, Fault> {
        let (expected, value) = (expected.map(|stored| stored.bytes.as_slice()), encode(value));
        on_backend!(self, store => store.swap(name, expected, &value)).await
    }

    /// Writes items, each unless the stored one outranks it. A pool's endings land before its starts.
    pub async fn put(&self, shelf: &Shelf, items: &[Item]) -> Result<(), Fault> {
        let mut ordered: Vec<_> = items.iter().collect();
        ordered.sort_by_key(|item| (item.pool.key(), !item.is_ended()));
        let most = if matches!(self.backend, Backend::Redis(_)) { 500 } else { 25 };
        for part in ordered.chunks(most) {
            on_backend!(self, store => store.put(shelf, part)).await?;
        }
        Ok(())
    }

    /// All items of a shelf, or of one of its pools.
    pub async fn items(&self, shelf: &Shelf, pool: Option<&Pool>) -> Result<Vec<Item>, Fault> {
        self.pages(shelf, pool).try_concat().await
    }

    /// The same in small portions. Items may be removed meanwhile.
    pub fn pages(&self, shelf: &Shelf, pool: Option<&Pool>) -> impl Stream<Item = Result<Vec<Item>, Fault>> {
        stream::try_unfold(Some(None), move |place: Option<Option<String>>| async move {
            let Some(cursor) = place else { return Ok(None) };
            let page: Page = on_backend!(self, store => store.page(shelf, pool, cursor)).await?;
            let items = page.items.into_iter().map(|(pool, handle, bytes)| Item::unpack(pool, handle, &bytes));
            Ok(Some((items.collect::<Result<_, _>>()?, page.next.map(Some))))
        })
    }

    pub async fn remove(&self, shelf: &Shelf, items: &[Item]) -> Result<(), Fault> {
        // DynamoDB takes 25 to a batch.
        for part in items.chunks(25) {
            on_backend!(self, store => store.remove(shelf, part)).await?;
        }
        Ok(())
    }

    /// Tries the store, and returns a warning if it is set up in a way that breaks a promise.
    pub async fn examine(&self) -> Result<Option<String>, String> {
        match &self.backend {
            Backend::Redis(store) => store.examine().await,
            Backend::Dynamo(store) => store.examine().await,
        }
    }

    /// Follows a Sentinel failover of a Redis store.
    pub async fn follow_primary(&self) {
        if let Backend::Redis(store) = &self.backend {
            store.follow_primary().await;
        }
    }

    async fn guarded<T>(&self, work: impl Future<Output = Attempt<T>>) -> Result<T, Fault> {
        if !self.breaker.allows() {
            return Err(Fault::GlobalStoreUnavailable);
        }
        let result = tokio::time::timeout(self.timeout, work).await.unwrap_or_else(|_| Err("timed out".into()));
        result.inspect(|_| self.breaker.succeeded()).map_err(|cause| {
            self.breaker.failed(cause);
            Fault::GlobalStoreUnavailable
        })
    }
}

struct Page {
    items: Vec<(Pool, Handle, Vec<u8>)>,
    /// A page can be empty and still have a next.
    next: Option<String>,
}
