//! Many compare-and-sets of documents in one call.

use futures_util::FutureExt;
use indexmap::IndexMap;
use serde::{Serialize, de::DeserializeOwned};

use super::{GlobalStore, Stored, collections::all_of, on_backend};
use crate::model::{
    document::{decode, encode},
    operation::Fault,
};

/// What etcd takes in a transaction, and DynamoDB in a read.
pub(crate) const MOST_OFFERS: usize = 100;

/// A value for a document that is still as expected. Without a value it only reads.
#[derive(Clone)]
pub(crate) struct Offer {
    pub(super) name: String,
    pub(super) expected: Option<Vec<u8>>,
    pub(super) value: Option<Vec<u8>>,
}

/// What a document holds after an offer. So an offer that is made twice has the same answer.
#[derive(Clone)]
pub(crate) struct Standing(Option<Vec<u8>>);

impl Offer {
    pub fn new<T: Serialize>(name: &str, expected: Option<&Stored<T>>, value: Option<&T>) -> Self {
        Self { name: name.into(), expected: expected.map(|stored| stored.bytes.clone()), value: value.map(encode) }
    }
}

impl Standing {
    pub fn read<T: DeserializeOwned>(self) -> Result<Option<Stored<T>>, Fault> {
        self.0.map(|bytes| Ok(Stored { value: decode(&bytes)?, bytes })).transpose()
    }
}

impl GlobalStore {
    /// Of the offers for one document, only the first with a value is made.
    pub(crate) async fn offer(&self, offers: &[Offer]) -> Result<Vec<Standing>, Fault> {
        self.unless_barred()?;
        let mut chosen: IndexMap<&str, &Offer> = IndexMap::new();
        for offer in offers {
            let first = chosen.entry(&offer.name).or_insert(offer);
            *first = if first.value.is_some() { first } else { offer };
        }
        let distinct: Vec<_> = chosen.values().copied().collect();
        let found = on_backend!(despite_breaker self, store => store.offer(&distinct)).await?;
        let standing = |offer: &Offer| Some(Standing(found.get(chosen.get_index_of(&*offer.name)?)?.clone()));
        offers.iter().map(standing).collect::<Option<_>>().ok_or(Fault::Other)
    }

    /// For any number, which no request waits for.
    pub(crate) async fn offer_in_bulk(&self, offers: &[Offer]) -> Result<(), Fault> {
        let calls = offers
            .chunks(MOST_OFFERS)
            .map(|part| self.in_turn(part.len(), async move { self.offer(part).await.map(drop) }).boxed());
        all_of(calls.collect()).await
    }
}
