//! Session data as raw JSON text, so that what is not patched comes back byte for byte.

use indexmap::IndexMap;
use serde_json::value::RawValue;

pub const MAX_DEPTH: usize = 32;

/// RFC 7396. Both texts must be JSON of at most [`MAX_DEPTH`] levels, which bounds the recursion.
pub fn merge_patch(target: Option<&str>, patch: &str) -> serde_json::Result<String> {
    let Ok(changes) = serde_json::from_str::<IndexMap<String, &RawValue>>(patch) else {
        return Ok(patch.into());
    };
    let mut object: IndexMap<String, Box<RawValue>> =
        target.and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default();
    for (key, change) in changes {
        if change.get() == "null" {
            object.shift_remove(&key);
        } else {
            let merged = merge_patch(object.get(&key).map(|value| value.get()), change.get())?;
            object.insert(key, RawValue::from_string(merged)?);
        }
    }
    serde_json::to_string(&object)
}

/// A string's text, or a number as it was written.
pub(crate) fn as_text(value: &RawValue) -> Option<String> {
    match value.get().as_bytes().first()? {
        b'"' => serde_json::from_str(value.get()).ok(),
        b'-' | b'0'..=b'9' => Some(value.get().into()),
        _ => None,
    }
}

/// How deeply the arrays and objects of valid JSON nest.
pub fn depth(json: &str) -> usize {
    let mut level = 0_usize;
    let mut deepest = 0;
    let mut in_string = false;
    let mut bytes = json.bytes();
    while let Some(byte) = bytes.next() {
        match (byte, in_string) {
            (b'"', _) => in_string = !in_string,
            (b'\\', true) => drop(bytes.next()),
            (b'[' | b'{', false) => level += 1,
            (b']' | b'}', false) => level = level.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(level);
    }
    deepest
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patch_follows_rfc_7396_and_keeps_untouched_values_as_written() {
        for (target, patch, expected) in [
            (Some(r#"{"n":1.10e400,"e":[ ]}"#), r#"{"a":1}"#, r#"{"n":1.10e400,"e":[ ],"a":1}"#),
            (Some(r#"{"a":{"b":1,"c":2}}"#), r#"{"a":{"b":null}}"#, r#"{"a":{"c":2}}"#),
            (Some("[1]"), r#"{"a":{"b":null}}"#, r#"{"a":{}}"#),
            (Some(r#"{"a":1}"#), "[null]", "[null]"),
            (None, r#"{"a":null}"#, "{}"),
        ] {
            assert_eq!(merge_patch(target, patch).unwrap(), expected);
        }
    }

    #[test]
    fn brackets_in_strings_do_not_nest() {
        assert_eq!(depth(r#"{"a":["\"[[[", {}]}"#), 3);
    }
}
