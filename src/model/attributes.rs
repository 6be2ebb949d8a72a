//! What a start says of itself for the policy's rules to go by.

mod from_json;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::packing::{Malformed, Reader, Writer};

pub(crate) const MOST: usize = 16;
pub(crate) const MAX_VALUE_BYTES: usize = 128;

/// Those that Homeward knows by itself. A client has no say in the first two.
pub(crate) const NETWORK: &str = "network";
pub(crate) const USER: &str = "user";
pub(crate) const DEVICE_TYPE: &str = "device_type";

/// The scripts' own, under names that no rule can have. They are attributes so as to be mirrored with the record.
pub(crate) const OF_SCRIPTS: [(&str, &str); 5] =
    [("TITLE", TITLE), ("MACHINE", MACHINE), ("LIMIT", LIMIT), ("OVERAGE", OVERAGE), ("UNRULED", UNRULED)];
/// The title that a resume named, and when.
const TITLE: &str = "";
/// The device's ID, under a policy that gives certificates.
pub(crate) const MACHINE: &str = "\u{1}";
/// The pool's limit at its start, under a plan with overage.
pub(crate) const LIMIT: &str = "\u{2}";
/// It was admitted beyond that limit.
pub(crate) const OVERAGE: &str = "\u{3}";
/// Its policy had no rules, so it was not asked for the attributes that they go by.
const UNRULED: &str = "\u{4}";

pub(crate) const NAME_RULE: &str = "1 to 32 letters, digits, - _ and .";

pub(crate) fn is_own(name: &str) -> bool {
    matches!(name, NETWORK | USER)
}

pub(crate) fn is_name(name: &str) -> bool {
    (1..=32).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Attributes(pub BTreeMap<String, String>);

impl Attributes {
    pub(crate) fn fill_in(&mut self, name: &str, value: Option<String>) {
        if let Some(value) = value.filter(|value| !value.is_empty()) {
            self.0.entry(name.into()).or_insert(value);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn pack(&self) -> Vec<u8> {
        let mut bytes = Writer::default();
        self.0.iter().fold(&mut bytes, |bytes, (name, value)| bytes.sized(1, name).sized(1, value)).finish()
    }

    pub(crate) fn unpack(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(bytes);
        let mut all = BTreeMap::new();
        while !reader.is_empty() {
            let (name, value) = (reader.text(1)?, reader.sized(1)?);
            if is_name(name) {
                all.insert(name.into(), String::from_utf8_lossy(value).into());
            }
        }
        Ok(Self(all))
    }
}

/// One of the scripts' own among packed attributes.
pub(crate) fn find<'a>(packed: &'a [u8], wanted: &str) -> Option<&'a str> {
    let mut reader = Reader(packed);
    let pairs = std::iter::from_fn(|| reader.sized(1).ok().zip(reader.sized(1).ok()));
    pairs.filter(|(name, _)| *name == wanted.as_bytes()).find_map(|(_, value)| str::from_utf8(value).ok())
}
