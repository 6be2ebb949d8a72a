//! The Redis commands that Homeward uses, on data in memory.

use std::collections::{BTreeMap, VecDeque};

use redis::Value;

type Bytes = Vec<u8>;

/// Each kind of value has a map of its own, since no key is ever used as two kinds.
#[derive(Clone, Debug, Default, Hash, PartialEq, Eq)]
pub struct Keyspace {
    /// With the millisecond at which it expires.
    texts: BTreeMap<Bytes, (Bytes, Option<u64>)>,
    /// In the order of writing, as a small hash has it.
    hashes: BTreeMap<Bytes, Vec<(Bytes, Bytes)>>,
    /// Homeward's scores are whole numbers. A plain set is one whose scores are 0.
    sets: BTreeMap<Bytes, BTreeMap<Bytes, i64>>,
    streams: BTreeMap<Bytes, Stream>,
}

#[derive(Clone, Debug, Default, Hash, PartialEq, Eq)]
struct Stream {
    entries: VecDeque<(i64, [Bytes; 2])>,
    last: i64,
}

fn text(bytes: impl AsRef<[u8]>) -> Value {
    Value::BulkString(bytes.as_ref().into())
}

fn count(number: usize) -> Value {
    Value::Int(number as i64)
}

fn number(word: &[u8]) -> i64 {
    match word {
        b"+inf" | b"+" => i64::MAX,
        b"-inf" | b"-" => i64::MIN,
        _ => str::from_utf8(word.strip_prefix(b"0-").unwrap_or(word)).unwrap().parse().unwrap(),
    }
}

/// The word so many places after an option's name.
fn option(words: &[&[u8]], name: &str, places: usize) -> Option<i64> {
    words.iter().position(|word| *word == name.as_bytes()).map(|place| number(words[place + places]))
}

/// A scan that is complete at once.
fn scanned(items: impl Iterator<Item = Value>) -> Value {
    Value::Array(vec![text("0"), Value::Array(items.collect())])
}

impl Keyspace {
    pub fn field(&self, key: &[u8], name: &[u8]) -> Option<&[u8]> {
        self.hashes.get(key)?.iter().find(|(field, _)| field == name).map(|(_, value)| &value[..])
    }

    pub fn text(&self, key: &[u8]) -> Option<&[u8]> {
        self.texts.get(key).map(|(value, _)| &value[..])
    }

    pub fn keys(&self) -> impl Iterator<Item = &Bytes> {
        self.texts.keys().chain(self.hashes.keys()).chain(self.sets.keys()).chain(self.streams.keys())
    }

    pub fn has(&self, key: &[u8]) -> bool {
        self.texts.contains_key(key)
            || self.hashes.contains_key(key)
            || self.sets.contains_key(key)
            || self.streams.contains_key(key)
    }

    pub fn hand_over(&mut self, key: &[u8], to: &mut Self) {
        to.texts.extend(self.texts.remove_entry(key));
        to.hashes.extend(self.hashes.remove_entry(key));
        to.sets.extend(self.sets.remove_entry(key));
        to.streams.extend(self.streams.remove_entry(key));
    }

    pub fn run(&mut self, words: &[&[u8]], millis: u64) -> Value {
        let (name, key, rest) = (str::from_utf8(words[0]).unwrap(), words[1], &words[2..]);
        match name.as_bytes()[0] {
            b'H' => self.on_hash(name, key, rest),
            b'X' => self.on_stream(name, key, rest),
            b'Z' => self.on_set(name, key, rest),
            _ => match name {
                "SADD" => self.on_set("ZADD", key, &[b"0", rest[0]]),
                "SREM" => self.on_set("ZREM", key, rest),
                "SSCAN" => scanned(self.sets.get(key).into_iter().flatten().map(|(member, _)| text(member))),
                _ => self.on_key(name, &words[1..], millis),
            },
        }
    }

    fn on_key(&mut self, name: &str, words: &[&[u8]], millis: u64) -> Value {
        let key = words[0];
        if self.texts.get(key).is_some_and(|(_, end)| end.is_some_and(|end| end < millis)) {
            self.texts.remove(key);
        }
        match name {
            "GET" => self.text(key).map_or(Value::Nil, text),
            "MGET" => Value::Array(words.iter().map(|key| self.text(key).map_or(Value::Nil, text)).collect()),
            "SET" => {
                let end = option(&words[2..], "PX", 1).map(|keep| millis + keep as u64);
                self.texts.insert(key.into(), (words[1].into(), end));
                Value::Okay
            }
            "PTTL" => {
                Value::Int(self.texts.get(key).map_or(-2, |(_, end)| end.map_or(-1, |end| (end - millis) as i64)))
            }
            "SCAN" => {
                let prefix = words[2].strip_suffix(b"*").unwrap();
                scanned(self.texts.keys().filter(|key| key.starts_with(prefix)).map(text))
            }
            "EXISTS" => count((self.hashes.contains_key(key) || self.sets.contains_key(key)).into()),
            "DEL" | "UNLINK" => count(words.iter().filter(|key| self.remove(key)).count()),
            "RENAME" => {
                let hash = self.hashes.remove(key).unwrap();
                self.hashes.insert(words[1].into(), hash);
                Value::Okay
            }
            _ => panic!("the simulated Redis lacks {name}"),
        }
    }

    fn remove(&mut self, key: &[u8]) -> bool {
        self.texts.remove(key).is_some() || self.hashes.remove(key).is_some() || self.sets.remove(key).is_some()
    }

    fn set_field(&mut self, key: &[u8], name: &[u8], value: &[u8]) -> bool {
        if !self.hashes.contains_key(key) {
            self.hashes.insert(key.into(), Vec::new());
        }
        let hash = self.hashes.get_mut(key).unwrap();
        match hash.iter_mut().find(|(field, _)| field == name) {
            Some((_, old)) => value.clone_into(old),
            None => return !hash.push_mut((name.into(), value.into())).0.is_empty(),
        }
        false
    }

    fn on_hash(&mut self, name: &str, key: &[u8], words: &[&[u8]]) -> Value {
        let get = |field: &&[u8]| self.field(key, field).map_or(Value::Nil, text);
        let all = || self.hashes.get(key).into_iter().flatten().flat_map(|(field, value)| [text(field), text(value)]);
        match name {
            "HGET" => get(&words[0]),
            "HMGET" => Value::Array(words.iter().map(get).collect()),
            "HEXISTS" => count(self.field(key, words[0]).is_some().into()),
            "HGETALL" => Value::Array(all().collect()),
            "HRANDFIELD" => Value::Array(all().take(2 * number(words[0]) as usize).collect()),
            "HSCAN" => scanned(all()),
            "HSET" => count(words.chunks(2).filter(|pair| self.set_field(key, pair[0], pair[1])).count()),
            "HINCRBY" => {
                let sum = self.field(key, words[0]).map_or(0, number) + number(words[1]);
                self.set_field(key, words[0], sum.to_string().as_bytes());
                Value::Int(sum)
            }
            "HDEL" => {
                let Some(hash) = self.hashes.get_mut(key) else { return count(0) };
                let removed = hash.extract_if(.., |(field, _)| words.contains(&&field[..])).count();
                if hash.is_empty() {
                    self.hashes.remove(key);
                }
                count(removed)
            }
            _ => panic!("the simulated Redis lacks {name}"),
        }
    }

    fn on_set(&mut self, name: &str, key: &[u8], words: &[&[u8]]) -> Value {
        let mut set = self.sets.remove(key).unwrap_or_default();
        let reply = match name {
            "ZADD" => add_members(&mut set, words),
            "ZREM" => count(words.iter().filter(|member| set.remove(**member).is_some()).count()),
            "ZREMRANGEBYSCORE" => {
                count(set.extract_if(.., |_, score| (number(words[0])..=number(words[1])).contains(score)).count())
            }
            "ZCARD" => count(set.len()),
            "ZSCORE" => set.get(words[0]).map_or(Value::Nil, |score| text(score.to_string())),
            _ => read_in_order(&set, name, words),
        };
        if !set.is_empty() {
            self.sets.insert(key.into(), set);
        }
        reply
    }

    fn on_stream(&mut self, name: &str, key: &[u8], words: &[&[u8]]) -> Value {
        let entry = |(id, fields): &(i64, [Bytes; 2])| {
            Value::Array(vec![text(format!("0-{id}")), Value::Array(fields.iter().map(text).collect())])
        };
        let entries = self.streams.get(key).into_iter().flat_map(|stream| &stream.entries);
        let most = || option(words, "COUNT", 1).unwrap() as usize;
        match name {
            "XRANGE" => {
                let (from, to) = (number(words[0]), number(words[1]));
                let within = entries.skip_while(|(id, _)| *id < from).take_while(|(id, _)| *id <= to);
                Value::Array(within.take(most()).map(entry).collect())
            }
            "XREVRANGE" => Value::Array(entries.rev().take(most()).map(entry).collect()),
            "XADD" => {
                let [b"MAXLEN", b"~", most, b"0-*", kind, value] = words else { panic!("XADD {words:?}") };
                let stream = self.streams.entry(key.into()).or_default();
                stream.last += 1;
                stream.entries.push_back((stream.last, [kind.to_vec(), value.to_vec()]));
                stream.entries.drain(..stream.entries.len().saturating_sub(number(most) as usize));
                text(format!("0-{}", stream.last))
            }
            "XTRIM" => {
                let entries = &mut self.streams.get_mut(key).unwrap().entries;
                count(entries.drain(..entries.partition_point(|(id, _)| *id < number(words[1]))).count())
            }
            _ => panic!("the simulated Redis lacks {name}"),
        }
    }
}

fn add_members(set: &mut BTreeMap<Bytes, i64>, words: &[&[u8]]) -> Value {
    let (pick, pairs): (fn(i64, i64) -> i64, _) = match words[0] {
        b"LT" => (i64::min, &words[1..]),
        b"GT" => (i64::max, &words[1..]),
        _ => (|_, new| new, words),
    };
    let before = set.len();
    for pair in pairs.chunks(2) {
        let score = number(pair[0]);
        set.entry(pair[1].into()).and_modify(|old| *old = pick(*old, score)).or_insert(score);
    }
    count(set.len() - before)
}

fn read_in_order(set: &BTreeMap<Bytes, i64>, name: &str, words: &[&[u8]]) -> Value {
    let mut members: Vec<_> = set.iter().map(|(member, score)| (*score, &member[..])).collect();
    members.sort();
    let with_score = |(score, member): (i64, &[u8])| [text(member), text(score.to_string())];
    match name {
        "ZRANK" => return members.iter().position(|(_, member)| *member == words[0]).map_or(Value::Nil, count),
        "ZSCAN" => return scanned(members.into_iter().flat_map(with_score)),
        "ZRANGEBYSCORE" | "ZCOUNT" => {
            members.retain(|(score, _)| (number(words[0])..=number(words[1])).contains(score))
        }
        "ZRANGEBYLEX" => members.retain(|(_, member)| {
            let ((_, from), (end, to)) = (words[0].split_at(1), words[1].split_at(1));
            *member >= from && (*member < to || *member == to && end == b"[")
        }),
        "ZRANGE" => {
            let place = |word| number(word) + if number(word) < 0 { set.len() as i64 } else { 0 };
            members.truncate((place(words[1]) + 1).max(0) as usize);
            members.drain(..members.len().min(place(words[0]).max(0) as usize));
        }
        _ => panic!("the simulated Redis lacks {name}"),
    }
    if name == "ZCOUNT" {
        return count(members.len());
    }
    members.truncate(option(&words[2..], "LIMIT", 2).map_or(usize::MAX, |most| most as usize));
    let width = if words.contains(&&b"WITHSCORES"[..]) { 2 } else { 1 };
    Value::Array(members.into_iter().flat_map(|member| with_score(member).into_iter().take(width)).collect())
}
