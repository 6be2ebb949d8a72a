//! The Lua scripts in `lua/`, joined with the helpers that they require.

use std::sync::OnceLock;

use super::layouts;

macro_rules! helpers {
    ($($name:literal),*) => { [$(($name, include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/lua/lib/", $name, ".lua")))),*] };
}

const HELPERS: &[(&str, &str)] = &helpers![
    "attributes",
    "clock",
    "each",
    "endings",
    "events",
    "found",
    "gates",
    "holders",
    "late",
    "ledger",
    "life",
    "listing",
    "logins",
    "next_lapse",
    "outbox",
    "plain_start",
    "pools",
    "promises",
    "queue",
    "record",
    "refusals",
    "rules",
    "sessions",
    "slots",
    "terms",
    "tokens",
    "trail",
    "visitors",
    "work"
];

/// Declares `static NAME: Script` for `lua/<path>.lua`, and optionally that it `.decides()`.
macro_rules! script {
    ($reach:vis $name:ident, $path:literal $(, $mark:ident)?) => {
        $reach static $name: $crate::external::transport::script::Script =
            $crate::external::transport::script::Script::new(include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/lua/", $path, ".lua")))$(.$mark())?;
    };
}
pub(crate) use script;

pub struct Script {
    source: &'static str,
    pub(super) decides: bool,
    joined: OnceLock<(String, String)>,
}

impl Script {
    pub const fn new(source: &'static str) -> Self {
        Self { source, decides: false, joined: OnceLock::new() }
    }

    /// Marks a script that decides about sessions, and so must not run on data that has gone back in time.
    pub const fn decides(mut self) -> Self {
        self.decides = true;
        self
    }

    pub fn text(&self) -> &str {
        &self.joined().0
    }

    pub fn sha(&self) -> &str {
        &self.joined().1
    }

    fn joined(&self) -> &(String, String) {
        self.joined.get_or_init(|| {
            let (flags, source) = self.source.split_once('\n').unwrap_or_default();
            let mut text = format!("{flags}\n");
            let body = expand(source, &mut text, &mut Vec::new());
            text += &body;
            let sha = redis::Script::new(&text).get_hash().to_owned();
            (text, sha)
        })
    }
}

/// Returns `source` without its `local x = require('x')` lines, and defines each `x` once in `prelude`.
fn expand(source: &'static str, prelude: &mut String, defined: &mut Vec<&'static str>) -> String {
    let mut body = String::new();
    for line in source.lines().filter(|line| !line.trim_start().starts_with("--")) {
        let Some((name, helper)) = HELPERS.iter().find(|(name, _)| line == format!("local {name} = require('{name}')"))
        else {
            body += &layouts::fill_in(line);
            body.push('\n');
            continue;
        };
        if !defined.contains(name) {
            defined.push(name);
            let helper = expand(helper, prelude, defined);
            *prelude += &format!("local {name} = (function()\n{helper}end)()\n");
        }
    }
    body
}

/// One atomic step of a script: its keys, which share a hash tag, and its packed argument.
pub struct Step {
    /// The Cluster slot of the keys.
    pub slot: u16,
    /// Each key after a two-byte length.
    pub keys: Vec<u8>,
    pub argument: Vec<u8>,
}

impl Step {
    pub fn on_key(key: impl AsRef<[u8]>, argument: Vec<u8>) -> Self {
        Self::on_keys(&[key], argument)
    }

    pub fn on_keys(keys: &[impl AsRef<[u8]>], argument: Vec<u8>) -> Self {
        let mut step = Self { slot: keys.first().map_or(0, |key| slot_of(key.as_ref())), keys: Vec::new(), argument };
        keys.iter().for_each(|key| step.add_key(&[key.as_ref()]));
        step
    }

    pub fn add_key(&mut self, parts: &[&[u8]]) {
        self.keys.extend((parts.iter().map(|part| part.len()).sum::<usize>() as u16).to_be_bytes());
        parts.iter().for_each(|part| self.keys.extend_from_slice(part));
    }
}

/// The Cluster slot of a key: CRC-16/XMODEM of its hash tag, or of all of it.
pub fn slot_of(key: &[u8]) -> u16 {
    let tag = key.iter().position(|byte| *byte == b'{').and_then(|open| {
        let length = key[open + 1..].iter().position(|byte| *byte == b'}')?;
        (length > 0).then(|| &key[open + 1..][..length])
    });
    crc16::State::<crc16::XMODEM>::calculate(tag.unwrap_or(key)) % 16_384
}
