//! JSON with a version, as the global store's documents and the registry's notes are kept.

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{operation::Fault, packing::Malformed};

/// The version of every document's JSON.
const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    format: u32,
    value: T,
}

pub fn encode<T: Serialize>(value: &T) -> Vec<u8> {
    serde_json::to_vec(&Envelope { format: FORMAT, value }).unwrap_or_default()
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Fault> {
    match serde_json::from_slice::<Envelope<T>>(bytes) {
        Ok(Envelope { format: FORMAT, value }) => Ok(value),
        _ => Err(Malformed.into()),
    }
}
