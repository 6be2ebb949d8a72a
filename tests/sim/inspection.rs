//! What only a simulator can see: the stores from inside, at every step.

use std::time::Duration;

use super::{
    client::region,
    cluster,
    parts::{EAST, NodeId, REGIONS},
    world::World,
};
use crate::{
    external::registry::keys::{Key, Layout},
    model::{document, packing::Reader, routing::Table, session_id::SessionId},
};

/// As in lua/lib/gates.lua.
const GAP: Duration = Duration::from_secs(2);

thread_local! {
    /// By the number of partitions less one, home and partition.
    static GATE_KEYS: [[Vec<Vec<u8>>; 3]; 2] = [1, cluster::PARTITIONS].map(|count| {
        let keys = |home| (0..count).map(|partition| Layout::new(count).key(&region(home), partition, Key::Gate)).collect();
        std::array::from_fn(keys)
    });
}

impl World {
    /// As the store has it.
    pub fn table(&self) -> Table {
        self.store()
            .server
            .data
            .text(b"hw1:global:routing")
            .map(document::decode)
            .and_then(Result::ok)
            .unwrap_or_default()
    }

    pub fn is_mirrored(&self, id: &SessionId) -> bool {
        let collection = format!("hw1:global:mirror:{}:{}:", id.pool.home, id.pool.partition(self.partitions()));
        self.store().server.data.field(&[collection.as_bytes(), &id.pool.key()].concat(), &id.handle.bytes()).is_some()
    }

    /// Whether the region's registry would decide for a partition of the home now, if a call reached it.
    pub fn can_decide(&self, place: usize, home: usize, partition: u16) -> bool {
        let all = usize::from(self.has_all_parts());
        GATE_KEYS.with(|keys| self.is_open(place, home, &keys[all][home][usize::from(partition)]))
    }

    fn is_open(&self, place: usize, home: usize, key: &[u8]) -> bool {
        let cluster = self.cluster.as_ref().filter(|_| place == EAST);
        let machine = &self.machines[cluster.map_or(place, |cluster| cluster.place_of(key, &self.machines))];
        let is_open = || {
            let mut gate = Reader(machine.server.data.field(key, b"gate")?);
            let [_format, state, _loading] = gate.array().ok()?;
            let _epoch_base_and_era: [u8; 12] = gate.array().ok()?;
            let (deadline, maintained, now) = (gate.time().ok()?, gate.time().ok()?, machine.clock());
            Some(state == 1 && now <= deadline && maintained <= now && now.since(maintained) <= GAP)
        };
        // A clock that was set back can reopen a gate. Then the nodes' own grants must keep its decisions from counting.
        let has_grant = |id: &NodeId| self.hosts[id.0].as_ref().is_some_and(|host| host.has_grant(&region(home)));
        let is_heeded = || machine.set_back_at.is_none() || NodeId::of(place).iter().any(has_grant);
        machine.comeback.is_none() && is_open() == Some(true) && is_heeded()
    }

    /// Guarantee 3.
    pub fn check_one_server(&mut self) {
        let partitions = self.partitions();
        for (home, partition) in (0..REGIONS.len()).flat_map(|home| (0..partitions).map(move |its| (home, its))) {
            let name = REGIONS[home];
            let deciding = || (0..REGIONS.len()).filter(|place| self.can_decide(*place, home, partition));
            if deciding().count() > 1 {
                let regions: Vec<_> = deciding().map(|region| REGIONS[region]).collect();
                self.history.violate(self.now, "3: two registries can decide", format!("{regions:?}, for {name}"), &[]);
            }
        }
    }
}
