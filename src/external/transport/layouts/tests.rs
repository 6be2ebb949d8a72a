//! Holds the scripts' variables and the Rust readers to `lua/layouts.toml`.

use std::{fs, path::Path};

use serde_json::{Value, json};

use super::{CALL, fields, fill_in};
use crate::model::{
    event::{Kind, Step},
    ledger::Transition,
    names::{Epoch, Region},
    packing::{Reader, Writer},
    session::{Device, Record, Session},
    time::Micros,
};

/// Each script's path under `lua/`, and its text without comments.
pub(crate) fn scripts() -> Vec<(String, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("lua");
    let folders = fs::read_dir(&root).unwrap().filter_map(|entry| fs::read_dir(entry.unwrap().path()).ok());
    let read = |path: &Path| {
        let text = fs::read_to_string(path).unwrap();
        let code: Vec<_> = text.lines().filter(|line| !line.trim_start().starts_with("--")).collect();
        (path.strip_prefix(&root).unwrap().display().to_string(), code.join("\n"))
    };
    folders.flatten().map(|file| read(&file.unwrap().path())).collect()
}

/// Packs as Lua would. `values` has numbers, text or arrays of bytes by field; a missing one is zeros or empty.
pub(crate) fn pack(layout: &str, values: Value) -> Vec<u8> {
    let fields = fields(layout).unwrap();
    assert!(values.as_object().unwrap().keys().all(|key| fields.iter().any(|(name, _)| name == key)), "{values}");
    let width = |format: &str| if format == "B" { 1 } else { format[1..].parse().unwrap() };
    let mut packed = Writer::default();
    for (name, format) in fields {
        let value = &values[name];
        let mut bytes: Vec<u8> =
            value.as_str().map_or_else(|| serde_json::from_value(value.clone()).unwrap_or_default(), Vec::from);
        match format.strip_suffix("c0") {
            Some("") => packed.raw(&bytes),
            Some(length) => packed.sized(width(length), bytes),
            None if format.starts_with('c') => {
                bytes.resize(width(format), 0);
                packed.raw(&bytes)
            }
            None => packed.uint(width(format), value.as_u64().unwrap_or(0)),
        };
    }
    packed.finish()
}

/// The variables on the left of an assignment whose `=` follows `text`.
fn assigned(text: &str) -> Vec<&str> {
    let mut names = Vec::new();
    for part in text.rsplit(',') {
        let mut words = part.split_whitespace();
        names.insert(0, words.next_back().unwrap().rsplit('.').next().unwrap());
        if words.next().is_some() {
            break;
        }
    }
    names
}

#[test]
fn scripts_name_only_layouts_that_exist_and_unpack_them_into_the_fields_names() {
    let mut compared = 0;
    for (path, text) in scripts() {
        assert!(!fill_in(&text).contains(CALL), "{path}");
        for (at, _) in text.match_indices(&format!("unpack({CALL}")) {
            let Some(left) = text[..at].trim_end_matches("struct.").trim_end().strip_suffix('=') else { continue };
            let fields = fields(text[at..].split('\'').nth(1).unwrap()).unwrap();
            let variables = assigned(left);
            // One more takes the position after the last field.
            assert!([fields.len(), fields.len() + 1].contains(&variables.len()), "{path}: {variables:?}");
            for (variable, (field, _)) in variables.iter().zip(fields) {
                assert!([field, "_"].contains(variable), "{path}: `{variable}` takes the field `{field}`");
            }
            compared += 1;
        }
    }
    assert!(compared > 15);
}

#[test]
fn a_record_is_read_as_the_scripts_write_it() {
    let device = Device { kind: "tv".into(), name: "Den".into(), network: None };
    let packed = pack(
        "record rest",
        json!({"seen": 1, "started": 2, "generation": 3, "revision": 5, "flags": 4, "holder": "ann", "rest": device.pack()}),
    );
    let record = Record::unpack(&packed).unwrap();
    assert_eq!((record.last_seen_at, record.started_at), (Micros(1), Micros(2)));
    assert_eq!((record.generation, record.revision, record.watched, record.holder), (3, 5, true, "ann"));

    let tail = [device.pack(), pack("own_ttl", json!({"seconds": 86_400}))].concat();
    let with_ttl = pack("record rest", json!({"flags": 16, "rest": tail}));
    let with_ttl = Record::unpack(&with_ttl).unwrap();
    assert_eq!((with_ttl.ttl_seconds, with_ttl.device, record.ttl_seconds), (Some(86_400), record.device, None));

    let listed = Session::unpack_all(Reader(&pack("named_record", json!({"handle": [7], "packed": packed})))).unwrap();
    assert_eq!((listed.len(), listed[0].handle.bytes()[0], &listed[0].device), (1, 7, &device));
}

#[test]
fn outbox_entries_are_read_as_the_scripts_write_them() {
    let packed = pack(
        "entry step event",
        json!({"format": 1, "epoch": 2, "at": 3, "name": [9], "mirrored": 1, "count": 5, "owner": "ann",
            "kind": 3, "handle": [7], "packed": "r", "ending": "e", "data": "d", "group": "g"}),
    );
    let step = Step::unpack(&"east".parse::<Region>().unwrap(), &packed).unwrap();
    assert_eq!((step.epoch, step.at, step.pool.key()[0]), (Epoch(2), Micros(3), 9));
    assert_eq!((step.mirrored, step.capacity, step.owner), (true, 5, "ann"));
    let [event] = &step.events[..] else { panic!("{step:?}") };
    assert_eq!((event.kind, event.handle.bytes()[0]), (Kind::Changed, 7));
    assert_eq!([event.record, event.ending, event.data, event.group], [b"r", b"e", b"d", b"g"]);

    let packed =
        pack("entry topic crossing", json!({"format": 1, "at": 3, "topic": "u:ann", "member": "m", "appeared": 1}));
    let transition = Transition::unpack(&packed).unwrap();
    assert_eq!((transition.at, transition.crossings), (Micros(3), vec![("m", true)]));
}
