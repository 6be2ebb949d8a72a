//! Which primary of a Redis Cluster holds each slot, and which of them have stopped answering.
//!
//! The redis crate's Cluster client has one queue and one recovery for all shards, so one that fails holds up the others.

use std::{collections::HashMap, sync::Arc};

use parking_lot::{Mutex, RwLock};
use redis::{Arg, Cmd, Value};

use super::{
    breaker::Breaker,
    redis::{bytes, integer, items},
    script::slot_of,
    target::Address,
};

const SLOTS: usize = 16_384;

pub(super) struct Shard {
    pub address: Address,
    /// While it is open, calls fail at once, and only the probes of `link/cluster.rs` go there.
    pub breaker: Breaker,
}

#[derive(Default)]
pub(super) struct Shards {
    /// Empty until the Cluster has been asked.
    by_slot: RwLock<Vec<Option<Arc<Shard>>>>,
    primaries: RwLock<Vec<Arc<Shard>>>,
    /// With the replicas.
    known: Mutex<HashMap<Address, Arc<Shard>>>,
    /// Held by the one task that probes.
    pub probing: Arc<tokio::sync::Mutex<()>>,
}

impl Shards {
    pub fn at(&self, address: Address) -> Arc<Shard> {
        let new = |address @ (host, port): &Address| {
            Arc::new(Shard { address: address.clone(), breaker: Breaker::new(format!("the shard at {host}:{port}")) })
        };
        self.known.lock().entry(address).or_insert_with_key(new).clone()
    }

    pub fn addresses(&self) -> Vec<Address> {
        self.known.lock().keys().cloned().collect()
    }

    pub fn primaries(&self) -> Vec<Arc<Shard>> {
        self.primaries.read().clone()
    }

    pub fn lost(&self) -> Vec<Arc<Shard>> {
        self.primaries.read().iter().filter(|shard| shard.breaker.is_open()).cloned().collect()
    }

    /// Without a slot, any that answers.
    pub fn of(&self, slot: Option<u16>) -> Option<Arc<Shard>> {
        match slot {
            Some(slot) => self.by_slot.read().get(usize::from(slot))?.clone(),
            None => self.primaries.read().iter().min_by_key(|shard| shard.breaker.is_open()).cloned(),
        }
    }

    /// Takes the reply to `CLUSTER SLOTS`. A node that is named without a host is on the one that was asked.
    pub fn learn(&self, reply: Value, asked: &str) {
        let node = |node: Value| {
            let mut fields = items(node);
            let host = String::from_utf8(bytes(fields.next()?)).ok()?;
            let host = if host.is_empty() { asked.into() } else { host };
            Some(self.at((host, integer(fields.next()?).try_into().ok()?)))
        };
        let (mut by_slot, mut primaries) = (vec![None; SLOTS], Vec::<Arc<Shard>>::new());
        for mut range in items(reply).map(items) {
            let [first, last] = [(); 2].map(|()| range.next().map_or(0, integer) as usize);
            let primary = range.map(node).collect::<Vec<_>>().into_iter().next().flatten();
            by_slot.get_mut(first..=last).unwrap_or_default().fill(primary.clone());
            primaries.extend(primary.filter(|new| primaries.iter().all(|old| old.address != new.address)));
        }
        (*self.by_slot.write(), *self.primaries.write()) = (by_slot, primaries);
    }

    pub fn note_move(&self, slot: u16, to: Arc<Shard>) {
        self.by_slot.write().get_mut(usize::from(slot)).into_iter().for_each(|owner| *owner = Some(to.clone()));
    }
}

/// Of the command's first key. `PUBLISH` and commands without a key go anywhere.
pub(super) fn slot_for(command: &Cmd) -> Option<u16> {
    let mut words = command.args_iter().map(|word| if let Arg::Simple(bytes) = word { bytes } else { &[][..] });
    match words.next()? {
        b"EVAL" | b"EVALSHA" => words.nth(1).filter(|count| *count != b"0").and_then(|_| words.next()),
        b"PUBLISH" | b"INFO" => None,
        _ => words.next(),
    }
    .map(slot_of)
}
