//! Makes us-east's registry a Cluster of two shards, with Redis's rules for slots that move.
//!
//! A shard has two ports. Whenever it comes back from a kill, the other one is its primary.

use std::collections::BTreeSet;

use rand::{RngExt, seq::IteratorRandom};
use redis::Value;

use super::{
    faults::Fault,
    machine::Machine,
    parts::{EAST, End, REGIONS, SHARDS},
    redis::{Keyspace, error, keys_of},
    seams::Door,
    world::{SECOND_SHARD, World},
};
use crate::external::{registry::keys::Layout, transport::script::slot_of};

pub const PARTITIONS: u16 = 2;
const FIRST_PORT: u16 = 7000;
const SLOTS: u16 = 16_384;
/// The shards' places among the world's machines.
const PLACES: [usize; 2] = [EAST, SECOND_SHARD];

#[derive(Default)]
pub struct Cluster {
    /// The slots that are not on the shard that they began on.
    moved: BTreeSet<u16>,
    moving: Option<u16>,
    promotions: [u16; 2],
}

pub fn shard_at(port: u16) -> Option<End> {
    port.checked_sub(FIRST_PORT).map(|number| SHARDS[usize::from(number / 2)])
}

pub fn slot_of_partition(partition: u16) -> u16 {
    slot_of(Layout::new(PARTITIONS).prefix(partition).as_bytes())
}

impl Cluster {
    pub fn shard_of(&self, slot: u16) -> usize {
        usize::from((slot >= SLOTS / 2) != self.moved.contains(&slot))
    }

    /// The place of the machine that has the key, or would take it.
    pub fn place_of(&self, key: &[u8], machines: &[Machine]) -> usize {
        let (slot, owner) = (slot_of(key), self.shard_of(slot_of(key)));
        let has_left = self.moving == Some(slot) && !machines[PLACES[owner]].server.data.has(key);
        PLACES[owner ^ usize::from(has_left)]
    }

    fn port_of(&self, shard: usize) -> u16 {
        FIRST_PORT + 2 * shard as u16 + self.promotions[shard] % 2
    }

    /// A replica has only the slots that its shard has now.
    pub fn promote(&mut self, place: usize, data: &mut Keyspace) {
        let Some(shard) = PLACES.iter().position(|its| *its == place) else { return };
        self.promotions[shard] += 1;
        let is_foreign = |key: &&Vec<u8>| self.shard_of(slot_of(key)) != shard && self.moving != Some(slot_of(key));
        let foreign: Vec<_> = data.keys().filter(is_foreign).cloned().collect();
        foreign.iter().for_each(|key| data.hand_over(key, &mut Keyspace::default()));
    }

    fn slots(&self) -> Value {
        let edges = self.moved.iter().flat_map(|slot| [*slot, slot + 1]).chain([0, SLOTS / 2, SLOTS]);
        let edges = Vec::from_iter(BTreeSet::from_iter(edges));
        let number = |number: u16| Value::Int(number.into());
        let node = |port| Value::Array(vec![Value::BulkString(REGIONS[EAST].into()), number(port)]);
        let range = |ends: &[u16]| {
            let primary = self.port_of(self.shard_of(ends[0]));
            Value::Array(vec![number(ends[0]), number(ends[1] - 1), node(primary), node(primary ^ 1)])
        };
        Value::Array(edges.windows(2).map(range).collect())
    }

    /// The Cluster's own answer, unless the shard is to run the command.
    pub fn intercept(&self, door: Door, words: &[Vec<u8>], data: &Keyspace) -> Option<Value> {
        if words[0] == b"CLUSTER" {
            return Some(self.slots());
        }
        let keys: BTreeSet<_> = keys_of(words).iter().collect();
        let slot = slot_of(keys.first()?);
        assert!(keys.iter().all(|key| slot_of(key) == slot), "a call's keys are in several slots");
        let (owner, is_moving) = (self.shard_of(slot), self.moving == Some(slot));
        let (source, importer) = (self.port_of(owner), self.port_of(1 - owner));
        let missing = keys.iter().filter(|key| !data.has(key)).count();
        let redirect = |verb, port| Some(error(&format!("{verb} {slot} {}:{port}", REGIONS[EAST])));
        let try_again = || Some(error("TRYAGAIN Multiple keys request during rehashing of slot"));
        if is_moving && door.is_asking && door.port == importer {
            try_again().filter(|_| missing > 0 && keys.len() > 1)
        } else if door.port != source {
            redirect("MOVED", source)
        } else if is_moving && missing == keys.len() {
            redirect("ASK", importer)
        } else {
            try_again().filter(|_| is_moving && missing > 0)
        }
    }
}

impl World {
    /// One slot moves at a time: about a key each second while its fault lasts, and then the rest.
    pub(super) fn step_cluster(&mut self) {
        let Some(cluster) = &mut self.cluster else { return };
        let asked = |fault: &Fault| if let Fault::SlotMove(slot) = fault { Some(*slot) } else { None };
        cluster.moving = cluster.moving.or_else(|| self.faults.iter().find_map(asked));
        let Some(slot) = cluster.moving else { return };
        let owner = cluster.shard_of(slot);
        let [from, to] = self.machines.get_disjoint_mut([PLACES[owner], PLACES[1 - owner]]).unwrap();
        let is_over = !self.faults.contains(&Fault::SlotMove(slot));
        from.server.leaving = Some(slot);
        if from.comeback.or(to.comeback).is_some() || !is_over && !self.random.random_bool(0.01) {
            return;
        }
        let keys = from.server.data.keys().filter(|key| slot_of(key) == slot).cloned();
        let keys: Vec<_> = if is_over { keys.collect() } else { keys.choose(&mut self.random).into_iter().collect() };
        keys.iter().for_each(|key| from.server.data.hand_over(key, &mut to.server.data));
        if is_over {
            (cluster.moving, from.server.leaving) = (None, None);
            cluster.moved = &cluster.moved ^ &BTreeSet::from([slot]);
        }
    }
}
