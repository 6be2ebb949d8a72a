//! What an operator does to a Cluster that is us-east's registry.

use homeward::transport::script::slot_of;

use crate::{harness::*, history::Excuse, schedule::Planned, world::World};

impl World {
    fn servers(&self) -> &[Server] {
        &self.deployment.regions[EAST].redis.servers
    }

    pub fn has_cluster(&self) -> bool {
        self.servers().len() > 1
    }

    /// Waits until every shard has its replica, and puts the three primaries first.
    pub async fn settle_cluster(&mut self) {
        until("the Cluster is whole", async || self.deployment.regions[EAST].redis.is_whole_cluster()).await;
        self.deployment.redis(EAST).servers.sort_by_cached_key(|server| !server.is_primary());
    }

    pub async fn promote_replica(&mut self) {
        let (began, replica) = (self.history.now(), &self.servers()[3]);
        replica.ask("CLUSTER FAILOVER");
        until("the replica is promoted", async || replica.is_primary()).await;
        pass(4.0).await;
        self.history.note_span("a shard's switchover", began, Excuse::None);
    }

    /// A partition's slot is halfway to another shard for as long as the faults last.
    pub async fn move_slot(&mut self, plan: &[Planned]) {
        let began = self.history.now();
        let gate_on =
            |shard: usize| Some((shard, self.servers()[shard].ask("KEYS *:us-east:gate").lines().next()?.to_owned()));
        let (from, gate) = (0..3).find_map(gate_on).unwrap();
        let (slot, to) = (slot_of(gate.as_bytes()), (from + 1) % 3);
        let [source, target] = [from, to].map(|shard| self.servers()[shard].ask("CLUSTER MYID"));
        self.servers()[to].ask(&format!("CLUSTER SETSLOT {slot} IMPORTING {source}"));
        self.servers()[from].ask(&format!("CLUSTER SETSLOT {slot} MIGRATING {target}"));
        self.migrate(slot, from, to, 3);
        self.suffer(plan).await;
        while self.migrate(slot, from, to, 1_000) {}
        for shard in [to, from, 3 - from - to] {
            assert_eq!(self.servers()[shard].ask(&format!("CLUSTER SETSLOT {slot} NODE {target}")), "OK");
        }
        self.history.note_span(format!("slot {slot} moves"), began, Excuse::None);
    }

    /// Whether there were keys to move. Their names are not text, so redis-cli will not do.
    fn migrate(&self, slot: u16, from: usize, to: usize, most: usize) -> bool {
        let [from, to] = [from, to].map(|shard| self.servers()[shard].address);
        let source = &mut redis::Client::open(format!("redis://{from}")).unwrap().get_connection().unwrap();
        let keys: Vec<Vec<u8>> = redis::cmd("CLUSTER").arg(("GETKEYSINSLOT", slot, most)).query(source).unwrap();
        let there = (to.ip().to_string(), to.port(), "", 0, 5_000, "KEYS");
        !keys.is_empty() && redis::cmd("MIGRATE").arg(there).arg(keys).exec(source).map(|()| true).unwrap()
    }
}
