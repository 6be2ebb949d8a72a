//! A stand-in for a Redis process, which runs the real scripts in the Lua that Redis has.

mod keyspace;
mod packing;
mod replay;

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
};

use mlua::{Function, Lua, LuaString, MultiValue};
use redis::Value;

pub use self::{keyspace::Keyspace, replay::Journal};
use super::flaws::Flaw;
use crate::{
    external::transport::{
        redis::items,
        script::{Script, Step, slot_of},
    },
    model::time::Micros,
};

thread_local! {
    static LUA: Lua = new_lua().unwrap();
    /// By digest, with their texts.
    static SCRIPTS: RefCell<BTreeMap<Vec<u8>, (Function, String)>> = RefCell::default();
    /// The server whose script is running.
    static CALLER: RefCell<Server> = RefCell::default();
}

#[derive(Clone, Debug, Default, Hash, PartialEq, Eq)]
pub struct Server {
    pub data: Keyspace,
    /// Its `run_id`.
    process: u64,
    scripts: BTreeSet<Vec<u8>>,
    now: u64,
    pub published: Vec<Vec<u8>>,
    /// A slot that is moving to another shard. A script fails at the first of its keys that is not here.
    pub leaving: Option<u16>,
}

const NOT_HERE: &str = "ERR Script attempted to access a non local key in a cluster node";

pub fn error(text: &str) -> Value {
    redis::parse_redis_value(format!("-{text}\r\n").as_bytes()).unwrap()
}

/// Whether a call to the global store adds to it or changes it.
pub fn needs_room(words: &[Vec<u8>]) -> bool {
    Server::script_of(words).is_some_and(|text| text.contains("SET', key"))
}

fn digest(text: &[u8]) -> String {
    hex::encode(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA1_FOR_LEGACY_USE_ONLY, text))
}

impl Server {
    pub fn new(process: u64, data: Keyspace) -> Self {
        Self { process, data, ..Self::default() }
    }

    /// The text of the script that a call runs, if it runs one that any server has been given.
    pub fn script_of(words: &[Vec<u8>]) -> Option<String> {
        match &words[0][..] {
            b"EVAL" => String::from_utf8(words[1].clone()).ok(),
            b"EVALSHA" => SCRIPTS.with_borrow(|all| all.get(&words[1]).map(|(_, text)| text.clone())),
            _ => None,
        }
    }

    pub fn call(&mut self, words: &[Vec<u8>], now: Micros) -> Value {
        self.now = now.0;
        let reply = match &words[0][..] {
            b"SCRIPT" => Value::BulkString(self.load(&words[2])),
            b"EVAL" => {
                let digest = self.load(&words[1]);
                self.run_script(&digest, &words[2..])
            }
            b"EVALSHA" if self.scripts.contains(&words[1]) => self.run_script(&words[1], &words[2..]),
            b"EVALSHA" => error("NOSCRIPT No matching script"),
            _ => self.command(&words.iter().map(Vec::as_slice).collect::<Vec<_>>()),
        };
        self.now = 0;
        reply
    }

    /// One step of a script on one key, whichever scripts this server has been given.
    pub fn run_step(&mut self, script: &Script, step: &Step, now: Micros) -> Value {
        if !SCRIPTS.with_borrow(|all| all.contains_key(script.sha().as_bytes())) {
            Self::default().load(script.text().as_bytes());
        }
        let words = [b"1".into(), step.keys[2..].into(), Vec::new(), step.argument.clone()];
        self.now = now.0;
        let replies = self.run_script(script.sha().as_bytes(), &words);
        self.now = 0;
        items(replies).next().unwrap()
    }

    fn info(&self) -> String {
        format!("redis_version:7.0.15\nrun_id:{:016x}{0:024x}\nmaxmemory_policy:noeviction\n", self.process)
    }

    fn command(&mut self, words: &[&[u8]]) -> Value {
        let text = |text: String| Value::BulkString(text.into());
        match words[0] {
            b"TIME" => Value::Array([self.now / 1_000_000, self.now % 1_000_000].map(|n| text(n.to_string())).into()),
            b"PING" => Value::Okay,
            b"INFO" => text(self.info()),
            b"PUBLISH" => {
                self.published.push(words[2].into());
                Value::Int(1)
            }
            _ => self.data.run(words, self.now / 1_000),
        }
    }

    fn load(&mut self, text: &[u8]) -> Vec<u8> {
        let digest = Vec::from(digest(text));
        let compile = || {
            let text = String::from_utf8(text.into()).unwrap();
            let text = Flaw::of_this_run().iter().fold(text, |text, flaw| flaw.apply(&text));
            (LUA.with(|lua| lua.load(format!("--{text}")).set_name("script").into_function()).unwrap(), text)
        };
        SCRIPTS.with_borrow_mut(|all| {
            all.entry(digest.clone()).or_insert_with(compile);
        });
        self.scripts.insert(digest.clone());
        digest
    }

    /// A script that fails for any other cause than a moving slot is a fault of Homeward's, and ends the run.
    fn run_script(&mut self, digest: &[u8], words: &[Vec<u8>]) -> Value {
        let (keys, arguments) = words[1..].split_at(str::from_utf8(&words[0]).unwrap().parse().unwrap());
        let script = SCRIPTS.with_borrow(|all| all[digest].0.clone());
        CALLER.with_borrow_mut(|caller| std::mem::swap(caller, self));
        let reply = LUA.with(|lua| {
            for (name, words) in [("KEYS", keys), ("ARGV", arguments)] {
                lua.globals().raw_set(
                    name,
                    lua.create_sequence_from(words.iter().map(|word| mlua::BString::from(&word[..])))?,
                )?;
            }
            script.call(()).map(from_lua)
        });
        CALLER.with_borrow_mut(|caller| std::mem::swap(caller, self));
        reply.unwrap_or_else(
            |cause| if cause.to_string().contains(NOT_HERE) { error(NOT_HERE) } else { panic!("{cause}") },
        )
    }
}

/// Those by which a Cluster routes a command.
pub fn keys_of<W: AsRef<[u8]>>(words: &[W]) -> &[W] {
    match words[0].as_ref() {
        b"EVAL" | b"EVALSHA" => &words[3..][..str::from_utf8(words[2].as_ref()).unwrap().parse().unwrap()],
        b"CLUSTER" | b"INFO" | b"PING" | b"PUBLISH" | b"SCRIPT" | b"TIME" => &[],
        _ => &words[1..2],
    }
}

/// A script takes one argument for each step, after the one that all share.
pub fn steps_in(words: &[Vec<u8>]) -> u32 {
    if words[0].starts_with(b"EVAL") { (words.len() - 4 - keys_of(words).len()) as u32 } else { 1 }
}

fn new_lua() -> mlua::Result<Lua> {
    let lua = Lua::new();
    let call = lua.create_function(call_from_script)?;
    let sha1hex = lua.create_function(|_, text: LuaString| Ok(digest(&text.as_bytes())))?;
    let redis = [("call", call.clone()), ("pcall", call), ("sha1hex", sha1hex)];
    let packing = [("pack", lua.create_function(packing::pack)?), ("unpack", lua.create_function(packing::unpack)?)];
    lua.globals().set("redis", lua.create_table_from(redis)?)?;
    lua.globals().set("struct", lua.create_table_from(packing)?)?;
    Ok(lua)
}

fn call_from_script(lua: &Lua, arguments: MultiValue) -> mlua::Result<mlua::Value> {
    let (mut bytes, mut ends) = (Vec::with_capacity(256), vec![0]);
    for argument in &arguments {
        match argument {
            mlua::Value::String(text) => bytes.extend_from_slice(&text.as_bytes()),
            mlua::Value::Integer(number) => bytes.extend(number.to_string().bytes()),
            mlua::Value::Number(number) => bytes.extend(number.to_string().bytes()),
            other => return Err(mlua::Error::runtime(format!("a command's argument is {other:?}"))),
        }
        ends.push(bytes.len());
    }
    let words: Vec<_> = ends.windows(2).map(|pair| &bytes[pair[0]..pair[1]]).collect();
    let has_left = |caller: &Server| {
        let key = || keys_of(&words).first().copied();
        caller.leaving.and_then(|slot| key().filter(|key| slot_of(key) == slot && !caller.data.has(key))).is_some()
    };
    if CALLER.with_borrow(has_left) {
        return Err(mlua::Error::runtime(NOT_HERE));
    }
    to_lua(lua, CALLER.with_borrow_mut(|caller| caller.command(&words)))
}

fn to_lua(lua: &Lua, value: Value) -> mlua::Result<mlua::Value> {
    Ok(match value {
        Value::Int(number) => mlua::Value::Number(number as f64),
        Value::BulkString(bytes) => mlua::Value::String(lua.create_string(bytes)?),
        Value::Array(items) => {
            let items: mlua::Result<Vec<_>> = items.into_iter().map(|item| to_lua(lua, item)).collect();
            mlua::Value::Table(lua.create_sequence_from(items?)?)
        }
        other => mlua::Value::Boolean(other != Value::Nil),
    })
}

fn from_lua(value: mlua::Value) -> Value {
    match value {
        mlua::Value::Integer(number) => Value::Int(number),
        mlua::Value::Number(number) => Value::Int(number as i64),
        mlua::Value::Boolean(true) => Value::Int(1),
        mlua::Value::String(text) => Value::BulkString(text.as_bytes().to_vec()),
        mlua::Value::Table(items) => Value::Array(items.sequence_values().flatten().map(from_lua).collect()),
        _ => Value::Nil,
    }
}
