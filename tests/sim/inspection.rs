//! What only a simulator can see: the stores from inside, at every step.

use std::time::Duration;

use super::{
    parts::{NodeId, REGIONS},
    world::World,
};
use crate::model::{document, packing::Reader, routing::Table, session_id::SessionId};

/// As in lua/lib/gates.lua.
const GAP: Duration = Duration::from_secs(2);

thread_local! {
    /// For each home. The one partition has the tag 0.
    static GATE_KEYS: [String; 3] = REGIONS.map(|home| format!("hw1:{{0}}:{home}:gate"));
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
        let collection = format!("hw1:global:mirror:{}:0:", id.pool.home);
        self.store().server.data.field(&[collection.as_bytes(), &id.pool.key()].concat(), &id.handle.bytes()).is_some()
    }

    /// Whether the region's registry would decide for the home now, if a call reached it.
    pub fn can_decide(&self, region: usize, home: usize) -> bool {
        let machine = &self.machines[region];
        let is_open = |key: &[u8]| {
            let mut gate = Reader(machine.server.data.field(key, b"gate")?);
            let [_format, state, _loading] = gate.array().ok()?;
            let _epoch_base_and_era: [u8; 12] = gate.array().ok()?;
            let (deadline, maintained, now) = (gate.time().ok()?, gate.time().ok()?, machine.clock());
            Some(state == 1 && now <= deadline && maintained <= now && now.since(maintained) <= GAP)
        };
        // A clock that was set back can reopen a gate. Then the nodes' own grants must keep its decisions from counting.
        let has_grant =
            |id: &NodeId| self.hosts[id.0].as_ref().is_some_and(|host| host.has_grant(&super::client::region(home)));
        let is_heeded = || machine.set_back_at.is_none() || NodeId::of(region).iter().any(has_grant);
        machine.comeback.is_none() && GATE_KEYS.with(|keys| is_open(keys[home].as_bytes()) == Some(true)) && is_heeded()
    }

    /// Promise 3.
    pub fn check_one_server(&mut self) {
        for (home, name) in REGIONS.iter().enumerate() {
            let deciding = || (0..REGIONS.len()).filter(|region| self.can_decide(*region, home));
            if deciding().count() > 1 {
                let regions: Vec<_> = deciding().map(|region| REGIONS[region]).collect();
                self.history.violate(self.now, "3: two registries can decide", format!("{regions:?}, for {name}"), &[]);
            }
        }
    }
}
