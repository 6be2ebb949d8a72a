//! The store's calls as one region makes them for another.

use std::sync::Weak;

use base64::{Engine, prelude::BASE64_STANDARD};
use futures_util::future::BoxFuture;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

use super::{
    Attempt, Collection, Documents, GlobalStore, Offer, Page, Placed,
    detour::{Detour, Way},
    on_way,
};
use crate::{
    external::{peer::calls::Call, services::Services},
    model::{
        mirror::Item,
        names::{Handle, Pool, Region},
    },
};

#[derive(Serialize, Deserialize)]
pub(crate) struct Errand {
    /// Of the deployment, as the sender knows it.
    pub incarnation: u64,
    task: Task,
}

impl Call for Errand {
    const NAME: &'static str = "store";
    type Reply = Attempt<Found>;
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Task {
    Get { name: String },
    Swap { name: String, expected: Option<Bytes>, value: Bytes },
    Discard { name: String, expected: Bytes },
    Offer(Vec<(String, Option<Bytes>, Option<Bytes>)>),
    Documents { prefix: String, cursor: Option<String> },
    Put(Vec<(Collection, Packed)>),
    Remove(Collection, Vec<Packed>),
    IsEmpty(Collection),
    Has(Collection, Packed),
    Page { collection: Collection, pool: Option<Pool>, cursor: Option<String> },
}

/// Each task fills in what it has to say.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Found {
    is_so: bool,
    documents: Vec<(String, Bytes)>,
    standing: Vec<Option<Bytes>>,
    items: Vec<Packed>,
    unfinished: Vec<(Pool, String)>,
    next: Option<String>,
}

type Packed = (Pool, Handle, Bytes);

struct Bytes(Vec<u8>);

impl Serialize for Bytes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&BASE64_STANDARD.encode(&self.0))
    }
}

impl<'de> Deserialize<'de> for Bytes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        BASE64_STANDARD.decode(String::deserialize(deserializer)?).map(Self).map_err(D::Error::custom)
    }
}

fn bare(bytes: Option<Bytes>) -> Option<Vec<u8>> {
    bytes.map(|Bytes(bytes)| bytes)
}

fn pack(item: &Item) -> Packed {
    (item.pool.clone(), item.handle, Bytes(item.pack()))
}

fn unpack((pool, handle, Bytes(bytes)): &Packed) -> Attempt<Item> {
    Item::unpack(pool.clone(), *handle, bytes).map_err(|_| "an item is of a later format".into())
}

/// A peer in the place of a backend.
pub(super) struct Lender(Box<dyn Fn(Task) -> BoxFuture<'static, Attempt<Found>> + Send + Sync>);

impl Lender {
    pub fn new(services: Weak<Services>, region: Region, incarnation: u64) -> Self {
        Self(Box::new(move |task| {
            let (services, region) = (services.upgrade(), region.clone());
            Box::pin(async move {
                let reply =
                    services.ok_or("the node has stopped")?.peers.send(&region, &Errand { incarnation, task }).await;
                reply.map_err(|cause| format!("through {region}: {cause}"))?
            })
        }))
    }

    async fn send(&self, task: Task) -> Attempt<Found> {
        self.0(task).await
    }

    pub async fn get(&self, name: &str) -> Attempt<Option<Vec<u8>>> {
        Ok(self.send(Task::Get { name: name.into() }).await?.documents.pop().map(|(_, Bytes(bytes))| bytes))
    }

    pub async fn swap(&self, name: &str, expected: Option<&[u8]>, value: &[u8]) -> Attempt<bool> {
        let (expected, value) = (expected.map(|bytes| Bytes(bytes.into())), Bytes(value.into()));
        Ok(self.send(Task::Swap { name: name.into(), expected, value }).await?.is_so)
    }

    pub async fn offer(&self, offers: &[&Offer]) -> Attempt<Vec<Option<Vec<u8>>>> {
        let packed =
            |offer: &&Offer| (offer.name.clone(), offer.expected.clone().map(Bytes), offer.value.clone().map(Bytes));
        let found = self.send(Task::Offer(offers.iter().map(packed).collect())).await?;
        Ok(found.standing.into_iter().map(bare).collect())
    }

    pub async fn discard(&self, name: &str, expected: &[u8]) -> Attempt<bool> {
        Ok(self.send(Task::Discard { name: name.into(), expected: Bytes(expected.into()) }).await?.is_so)
    }

    pub async fn documents(&self, prefix: &str, cursor: Option<String>) -> Attempt<Documents> {
        let Found { documents, next, .. } = self.send(Task::Documents { prefix: prefix.into(), cursor }).await?;
        Ok((documents.into_iter().map(|(name, Bytes(bytes))| (name, bytes)).collect(), next))
    }

    pub async fn put(&self, items: &[Placed<'_>]) -> Attempt<()> {
        let items = items.iter().map(|(collection, item)| ((*collection).clone(), pack(item))).collect();
        self.send(Task::Put(items)).await.map(drop)
    }

    pub async fn remove(&self, collection: &Collection, items: &[Item]) -> Attempt<()> {
        // Only the names count, and a page of whole items might not fit into a call.
        let name = |item: &Item| pack(&Item::of_document(item.pool.clone(), item.handle, item.at, &()));
        self.send(Task::Remove(collection.clone(), items.iter().map(name).collect())).await.map(drop)
    }

    pub async fn is_empty(&self, collection: &Collection) -> Attempt<bool> {
        Ok(self.send(Task::IsEmpty(collection.clone())).await?.is_so)
    }

    pub async fn has(&self, collection: &Collection, item: &Item) -> Attempt<bool> {
        Ok(self.send(Task::Has(collection.clone(), pack(item))).await?.is_so)
    }

    pub async fn page(&self, collection: &Collection, pool: Option<&Pool>, cursor: Option<String>) -> Attempt<Page> {
        let task = Task::Page { collection: collection.clone(), pool: pool.cloned(), cursor };
        let Found { items, unfinished, next, .. } = self.send(task).await?;
        let items = items.into_iter().map(|(pool, handle, Bytes(bytes))| (pool, handle, bytes)).collect();
        Ok(Page { items, unfinished, next })
    }
}

impl GlobalStore {
    /// A way that is borrowed is not lent on.
    pub(crate) async fn run_errand(&self, errand: Errand, incarnation: u64) -> Attempt<Found> {
        let detour = self.detour.load_full();
        if self.breaker.is_open() || detour.as_ref().is_some_and(|detour| matches!(detour.way, Way::Peer(_))) {
            return Err("the peer has no way of its own to the store".into());
        } else if errand.incarnation != incarnation {
            return Err("the peer's store is of another incarnation".into());
        }
        let work = self.run_task(detour.as_deref(), errand.task);
        tokio::time::timeout(self.timeout, work).await.map_err(|_| "timed out")?
    }

    async fn run_task(&self, way: Option<&Detour>, task: Task) -> Attempt<Found> {
        let mut found = Found::default();
        match task {
            Task::Get { name } => {
                let bytes = on_way!(self, way, store => store.get(&name))?;
                found.documents.extend(bytes.map(|bytes| (name, Bytes(bytes))));
            }
            Task::Swap { name, expected, value } => {
                let expected = expected.as_ref().map(|Bytes(bytes)| &bytes[..]);
                found.is_so = on_way!(self, way, store => store.swap(&name, expected, &value.0))?;
            }
            Task::Discard { name, expected } => {
                found.is_so = on_way!(self, way, store => store.discard(&name, &expected.0))?
            }
            Task::Offer(packed) => {
                let unpack = |(name, expected, value)| Offer { name, expected: bare(expected), value: bare(value) };
                let offers: Vec<_> = packed.into_iter().map(unpack).collect();
                let offers: Vec<_> = offers.iter().collect();
                let standing = on_way!(self, way, store => store.offer(&offers))?;
                found.standing.extend(standing.into_iter().map(|bytes| bytes.map(Bytes)));
            }
            Task::Documents { prefix, cursor } => {
                let (documents, next) = on_way!(self, way, store => store.documents(&prefix, cursor))?;
                found.documents.extend(documents.into_iter().map(|(name, bytes)| (name, Bytes(bytes))));
                found.next = next;
            }
            Task::Put(packed) => {
                let items: Vec<_> = packed.iter().map(|(_, item)| unpack(item)).collect::<Attempt<_>>()?;
                let placed: Vec<_> = packed.iter().map(|(collection, _)| collection).zip(&items).collect();
                on_way!(self, way, store => store.put(&placed))?;
            }
            Task::Remove(collection, packed) => {
                let items: Vec<_> = packed.iter().map(unpack).collect::<Attempt<_>>()?;
                on_way!(self, way, store => store.remove(&collection, &items))?;
            }
            Task::IsEmpty(collection) => found.is_so = on_way!(self, way, store => store.is_empty(&collection))?,
            Task::Has(collection, packed) => {
                let item = unpack(&packed)?;
                found.is_so = on_way!(self, way, store => store.has(&collection, &item))?;
            }
            Task::Page { collection, pool, cursor } => {
                let page = on_way!(self, way, store => store.page(&collection, pool.as_ref(), cursor))?;
                found.items.extend(page.items.into_iter().map(|(pool, handle, bytes)| (pool, handle, Bytes(bytes))));
                (found.unfinished, found.next) = (page.unfinished, page.next);
            }
        }
        Ok(found)
    }
}
