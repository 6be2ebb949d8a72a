//! A client's `Idempotency-Key`. What a request would draw at random follows from it, so all its copies draw the same.

use super::{error::Error, packing::Writer, secret::Key};

pub(crate) const HEADER: &str = "Idempotency-Key";
const MAX_BYTES: usize = 255;

#[derive(Clone, Debug)]
pub(crate) struct RequestKey(Vec<u8>);

impl RequestKey {
    /// An empty one is none.
    pub fn read(given: &[u8]) -> Result<Option<Self>, Error> {
        if given.len() > MAX_BYTES {
            return Err(Error::too_many_bytes(HEADER, MAX_BYTES));
        }
        Ok((!given.is_empty()).then(|| Self(given.into())))
    }

    /// `request` has what sets it apart from others that may bear the same key.
    pub fn draw<const N: usize>(&self, salt: &Key, request: &[&[u8]]) -> [u8; N] {
        let mut parts = Writer::with_capacity(256);
        request.iter().fold(parts.sized(1, &self.0), |parts, part| parts.sized(4, part));
        let drawn = salt.sign(&[b"request:", &parts.finish()]);
        std::array::from_fn(|place| drawn[place])
    }

    /// Of an operation that acts once. Without a key it is random.
    pub fn number(key: Option<&Self>, salt: &Key, request: &[&[u8]]) -> u64 {
        key.map_or_else(rand::random, |key| u64::from_be_bytes(key.draw(salt, request)))
    }
}
