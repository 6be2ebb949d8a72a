//! The Lua scripts in `lua/`, joined with the helpers that they require.

use std::{collections::BTreeMap, sync::OnceLock};

use super::{codes, layouts};

macro_rules! helpers {
    ($($name:literal),*) => { [$(($name, include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/lua/", $name, ".lua")))),*] };
}

const HELPERS: &[(&str, &str)] = &helpers![
    "lib/attributes",
    "lib/clock",
    "lib/copies",
    "lib/each",
    "lib/endings",
    "lib/events",
    "lib/found",
    "lib/gates",
    "lib/holders",
    "lib/late",
    "lib/ledger",
    "lib/life",
    "lib/listing",
    "lib/logins",
    "lib/next_lapse",
    "lib/open_gate",
    "lib/outbox",
    "lib/plain_session",
    "lib/pools",
    "lib/promises",
    "lib/queue",
    "lib/receipts",
    "lib/record",
    "lib/sessions",
    "lib/sizes",
    "lib/slots",
    "lib/tokens",
    "lib/trail",
    "lib/visitors",
    "lib/work",
    "start/admission",
    "start/chosen",
    "start/copying",
    "start/judging",
    "start/limits",
    "start/plain",
    "start/playback",
    "start/rate",
    "start/refusals",
    "start/request",
    "start/resuming",
    "start/room",
    "start/rules",
    "start/waiting"
];

/// Redis has no `require`. As Lua's own does, this one runs a helper when it is first asked for, so a call pays only
/// for the features that it uses. The helpers are branches of one function, since each function costs every call.
const REQUIRE: &str = "local loaded, run_helper = {}
local function require(name)
  loaded[name] = loaded[name] or run_helper(name)
  return loaded[name]
end
";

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
            let (body, mut helpers) = (code_of(source), BTreeMap::new());
            add_required(&body, &mut helpers);
            let helpers: String =
                helpers.iter().map(|(name, code)| format!("if wanted == '{name}' then\n{code}end\n")).collect();
            let text = codes::fill_in(format!("{flags}\n{REQUIRE}function run_helper(wanted)\n{helpers}end\n{body}"));
            let sha = redis::Script::new(&text).get_hash().to_owned();
            (text, sha)
        })
    }
}

fn code_of(source: &str) -> String {
    source
        .lines()
        .filter(|line| !line.trim_start().starts_with("--"))
        .map(|line| layouts::fill_in(line) + "\n")
        .collect()
}

/// `lib/clock.lua` is required as `clock`, and `start/room.lua` as `start.room`.
fn add_required(code: &str, found: &mut BTreeMap<String, String>) {
    for (path, source) in HELPERS {
        let name = path.trim_start_matches("lib/").replace('/', ".");
        if code.contains(&format!("require('{name}')")) && !found.contains_key(&name) {
            let helper = code_of(source);
            found.insert(name, helper.clone());
            add_required(&helper, found);
        }
    }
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

#[test]
fn scripts_require_only_helpers_that_are_listed() {
    for (path, text) in layouts::tests::scripts() {
        for (name, _) in text.split("require('").skip(1).filter_map(|rest| rest.split_once('\'')) {
            let mut found = BTreeMap::new();
            add_required(&format!("require('{name}')"), &mut found);
            assert!(found.contains_key(name), "lua/{path} requires {name}");
        }
    }
}
