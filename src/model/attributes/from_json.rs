//! Reads attributes from a start's body or its JWT.

use indexmap::IndexMap;
use serde_json::value::RawValue;

use super::{Attributes, MAX_VALUE_BYTES, MOST, NAME_RULE, is_name};
use crate::model::{error::Error, json::as_text, text::excerpt};

const FIELD: &str = "attributes";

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
}
