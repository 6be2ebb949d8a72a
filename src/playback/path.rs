//! Which paths a token can name.

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

use crate::config::playback::{Format, Playback};

/// Keeps a token within what CDNs take.
pub(super) const MAX_BYTES: usize = 512;

/// What browsers escape in a path.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`').add(b'{').add(b'}');

/// The path as it stands in a URL, or what is wrong with it.
pub(crate) fn checked_path(playback: &Playback, written: &str) -> Result<String, String> {
    let path = utf8_percent_encode(written, ESCAPED).to_string();
    let decoded: Vec<u8> = percent_decode_str(&path).collect();
    // These part an Akamai token's fields, or widen its pattern.
    let special = if playback.format == Some(Format::Akamai) { "?#\\~!*&" } else { "?#\\" };
    if path.len() > MAX_BYTES {
        Err(format!("is over the limit of {MAX_BYTES} bytes"))
    } else if !path.starts_with('/') || !path.ends_with('/') {
        Err("must start and end with a slash, as in /films/7/, or it would open /films/70/ too".into())
    } else if let Some(found) = path.chars().find(|c| special.contains(*c)) {
        Err(format!("must not contain {found}"))
    } else if decoded.iter().any(u8::is_ascii_control) {
        Err("must not contain a control character".into())
    } else if decoded.split(|byte| *byte == b'/').any(|segment| matches!(segment, b"." | b"..")) {
        Err("must not have . or .. as a segment".into())
    } else {
        Ok(path)
    }
}
