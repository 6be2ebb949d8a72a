//! What a start says of itself for the policy's rules to go by.

use std::collections::BTreeMap;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::{
    error::Error,
    json::as_text,
    packing::{Malformed, Reader, Writer},
    text::excerpt,
};

pub(crate) const MOST: usize = 16;
pub(crate) const MAX_VALUE_BYTES: usize = 128;
const FIELD: &str = "attributes";

/// Those that Homeward knows by itself. A client has no say in the first two.
pub(crate) const NETWORK: &str = "network";
pub(crate) const USER: &str = "user";
pub(crate) const DEVICE_TYPE: &str = "device_type";

/// The scripts' own, which `lua/lib/attributes.lua` explains.
pub(crate) const MACHINE: &str = "\u{1}";
pub(crate) const LIMIT: &str = "\u{2}";
pub(crate) const OVERAGE: &str = "\u{3}";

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
    /// Lays a JSON object over these.
    pub(crate) fn add_all(&mut self, object: &RawValue) -> Result<(), Error> {
        let given: Option<IndexMap<String, &RawValue>> =
            serde_json::from_str(object.get()).map_err(|_| Error::invalid(FIELD, "must be an object of strings"))?;
        if given.as_ref().is_some_and(|given| given.len() > MOST) {
            return Err(Error::TooLarge { field: FIELD, limit: MOST, unit: "names" });
        }
        given.into_iter().flatten().try_for_each(|(name, value)| self.add(name, value))
    }

    /// Null and the empty string take the attribute away.
    pub(crate) fn add(&mut self, name: String, value: &RawValue) -> Result<(), Error> {
        let invalid = |problem: &str| Error::invalid(FIELD, format!("{:?} {problem}", excerpt(&name)));
        let text = match value.get() {
            "null" => String::new(),
            flag @ ("true" | "false") => flag.into(),
            _ => as_text(value).ok_or_else(|| invalid("must be a string"))?,
        };
        if !is_name(&name) {
            return Err(invalid(&format!("is not a name of {NAME_RULE}")));
        } else if text.len() > MAX_VALUE_BYTES {
            return Err(Error::TooLarge { field: FIELD, limit: MAX_VALUE_BYTES, unit: "bytes for each value" });
        } else if text.contains('\0') {
            return Err(invalid("must not contain NUL"));
        } else if text.is_empty() {
            self.0.remove(&name);
        } else {
            self.0.insert(name, text);
        }
        Ok(())
    }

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
