//! The Lua scripts in `lua/`, joined with the helpers that they require.

use std::sync::{Arc, LazyLock, OnceLock};

/// A name and its Lua.
type Source = (&'static str, &'static str);

macro_rules! sources {
    ($folder:literal: $($name:literal),*) => {
        [$(($name, include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/", $folder, "/", $name, ".lua")))),*]
    };
}
pub(crate) use sources;

const HELPERS: &[Source] = &sources!["lua/lib":
    "clock", "each", "endings", "events", "gates", "late", "ledger", "listing", "outbox", "plain_start", "pools",
    "record", "sessions", "slots"
];

/// The scripts that decide about sessions, and so must not run on data that has gone back in time.
const DECIDING: &[Source] = &sources!["lua":
    "copy", "finish", "heartbeat", "invite", "join", "list", "load", "move_out", "postpone", "revoke", "rotate",
    "set_limit", "start", "sweep", "touch", "write_data"
];

/// Deciding scripts with the same flags are one program. Lua's collector walks through all loaded code
/// again and again, so a copy of the helpers in each script would slow every call.
pub(super) static DECIDING_PROGRAMS: LazyLock<Vec<Arc<Program>>> = LazyLock::new(|| {
    let mut scripts = DECIDING.to_vec();
    scripts.sort_by_key(flags);
    scripts.chunk_by(|a, b| flags(a) == flags(b)).map(|scripts| Program::join(scripts).into()).collect()
});

/// Declares `static NAME: Script` for `lua/<path>.lua`.
macro_rules! script {
    ($name:ident, $path:literal) => {
        static $name: $crate::transport::script::Script =
    $crate::transport::script::Script::new($crate::transport::script::sources!["lua": $path][0]);
    };
}
pub(crate) use script;

pub struct Script {
    source: Source,
    program: OnceLock<Arc<Program>>,
}

/// What Redis loads. It runs the script that its last argument names.
pub(super) struct Program {
    pub text: String,
    pub sha: String,
}

impl Script {
    pub const fn new(source: Source) -> Self {
        Self { source, program: OnceLock::new() }
    }

    pub(super) fn name(&self) -> &str {
        self.source.0
    }

    pub(super) fn decides(&self) -> bool {
        DECIDING.iter().any(|(name, _)| *name == self.name())
    }

    pub(super) fn program(&self) -> &Program {
        self.program.get_or_init(|| {
            let has_its_flags = |program: &&Arc<Program>| program.text.lines().next() == flags(&self.source);
            let shared = DECIDING_PROGRAMS.iter().find(has_its_flags).filter(|_| self.decides());
            shared.cloned().unwrap_or_else(|| Program::join(&[self.source]).into())
        })
    }
}

fn flags((_, lua): &Source) -> Option<&'static str> {
    lua.lines().next()
}

impl Program {
    /// Redis has no `require`, so the program brings one, which runs each file at its first use in a call.
    fn join(scripts: &[Source]) -> Self {
        let mut files = scripts.to_vec();
        while let Some(helper) = HELPERS.iter().find(|helper| {
            !files.contains(helper) && files.iter().any(|(_, lua)| lua.contains(&format!("require('{}')", helper.0)))
        }) {
            files.push(*helper);
        }
        let functions = files.iter().map(|(name, lua)| {
            let code = lua.lines().filter(|line| !line.starts_with("#!") && !line.trim_start().starts_with("--"));
            format!("name == '{name}' and function()\n{}\nend", code.collect::<Vec<_>>().join("\n"))
        });
        let text = format!(
            "{}\nlocal loaded = {{}}\n\
             local function require(name)\nloaded[name] = loaded[name] or ({})()\nreturn loaded[name]\nend\n\
             return require(table.remove(ARGV))\n",
            scripts.first().and_then(flags).unwrap_or_default(),
            functions.collect::<Vec<_>>().join(" or "),
        );
        Self { sha: redis::Script::new(&text).get_hash().to_owned(), text }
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
