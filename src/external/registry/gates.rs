//! The gates of a home's partitions.

use std::{collections::HashMap, time::Duration};

use redis::Value;
use serde::{Deserialize, Serialize};

use super::{Registry, keys::Key};
use crate::{
    external::transport::{
        redis::{bytes, integer, items, pairs},
        script::script,
    },
    model::{
        names::{Epoch, Hex, PolicyTag, Pool, Region},
        operation::Fault,
        packing::{Malformed, Reader, Writer},
        time::Micros,
        vouch::Reprieve,
    },
};

script!(MAINTAIN, "node/maintain");
script!(CLOSE_GATE, "failover/close_gate");
script!(READ_GATE, "failover/read_gate");
script!(MARK_SYNCED, "failover/mark_synced");

/// What a node knows when it maintains a home.
#[derive(Default)]
pub struct Maintenance<'a> {
    pub serving: bool,
    pub epoch: Epoch,
    pub finished_changes: u64,
    pub has_mirror: bool,
    pub keep_endings: Duration,
    pub grace: Duration,
    /// How many due pools to name from each partition.
    pub most_due: u16,
    /// Each peer's tag, and whether it was heard since the last round. The global store's tag is 0.
    pub peers: &'a [(u8, bool)],
    /// How long ago the region's other nodes last heard some of them.
    pub heard_by_others: &'a [(u8, Duration)],
    pub consumers: &'a [String],
    /// A deadline for each partition, by its own clock. Nodes give none here: their fence does that.
    pub deadlines: &'a [Micros],
    pub reprieve: Reprieve,
}

/// A partition after a round of maintenance.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Gate {
    pub now: Micros,
    pub epoch: Epoch,
    /// Pools from an era below this one are void.
    pub base: u32,
    pub era: u32,
    pub open: bool,
    /// For a hand-over.
    pub closed: bool,
    pub loading: bool,
    pub deadline: Micros,
    /// This round found another Redis process than the last.
    #[serde(skip)]
    pub restarted: bool,
    /// This round made the gate.
    #[serde(skip)]
    pub is_new: bool,
    /// Tells the Redis process that holds it, where `INFO` is allowed.
    pub process: Option<u64>,
    pub has_replica: bool,
    /// What [`Registry::mark_synced`] last recorded.
    pub synced: String,
    /// The revision of the policies that the last resync carried out.
    pub revision: u64,
    /// Counts the pages that resyncs have gone through, which shows that one is getting on.
    pub pages: u64,
    pub slots: HashMap<PolicyTag, u64>,
    /// The members of groups beyond one for each slot.
    pub guests: HashMap<PolicyTag, u64>,
    pub backlogs: HashMap<String, Backlog>,
    #[serde(skip)]
    pub due: Vec<Pool>,
}

impl Gate {
    /// Another Redis process has the era of the one before it until it is next maintained.
    pub(crate) fn is_still_in(&self, era: u32) -> bool {
        self.era == era && !self.restarted
    }

    /// Reads the packed gate of `lua/lib/gates.lua`.
    fn read(&mut self, mut packed: Reader) -> Result<(), Malformed> {
        const OPEN: u8 = 1;
        const CLOSED: u8 = 2;
        packed.version(1)?;
        let state = packed.byte()?;
        self.open = state == OPEN;
        self.closed = state == CLOSED;
        self.loading = packed.flag()?;
        self.epoch = Epoch(packed.small(4)?);
        self.base = packed.small(4)?;
        self.era = packed.small(4)?;
        self.deadline = packed.time()?;
        Ok(())
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Backlog {
    pub entries: u64,
    pub age: Duration,
    /// Pushed out by the outbox's bound, ever.
    pub lost: u64,
}

impl std::iter::Sum for Backlog {
    fn sum<I: Iterator<Item = Self>>(backlogs: I) -> Self {
        backlogs.fold(Self::default(), |sum, one| Self {
            entries: sum.entries + one.entries,
            age: sum.age.max(one.age),
            lost: sum.lost + one.lost,
        })
    }
}

/// How far a partition's resync has come.
#[derive(Clone, Copy)]
pub(crate) enum Resynced<'a> {
    Page,
    /// The registry has all that the mirror has.
    Loaded,
    /// And the other way round.
    Whole {
        synced: &'a str,
        revision: u64,
    },
}

impl Registry {
    /// One result for each partition; `None` where this registry has never served the home.
    pub async fn maintain(&self, home: &Region, maintenance: &Maintenance<'_>) -> Vec<Result<Option<Gate>, Fault>> {
        let heard_by_others = |tag: u8| {
            let (_, age) = maintenance.heard_by_others.iter().find(|(other, _)| *other == tag)?;
            u8::try_from(1 + age.as_millis().div_ceil(10)).ok()
        };
        let heard = |tag, is_heard| if is_heard { 1 } else { heard_by_others(tag).unwrap_or(0) };
        let peers: Vec<u8> =
            maintenance.peers.iter().flat_map(|(tag, is_heard)| [*tag, heard(*tag, *is_heard)]).collect();
        let mut common = Writer::default();
        common
            .byte(maintenance.serving)
            .uint(4, maintenance.epoch.0)
            .uint(7, maintenance.finished_changes)
            .byte(maintenance.has_mirror);
        common.duration(maintenance.keep_endings).duration(maintenance.grace).uint(2, maintenance.most_due);
        common.byte(maintenance.reprieve as u8).sized(1, peers);
        maintenance.consumers.iter().fold(&mut common, |common, name| common.sized(1, name));
        let steps = (0..self.partitions()).map(|partition| {
            let deadline = maintenance.deadlines.get(usize::from(partition)).copied().unwrap_or_default();
            let keys = [Key::Gate, Key::Index, Key::Outbox, Key::Endings, Key::OlderEndings];
            self.layout.partition_step(home, partition, &keys, Writer::default().uint(7, deadline.0).finish())
        });
        let replies = self.redis.run_all(&MAINTAIN, &common.finish(), steps).await;
        let gates: Vec<_> = replies.into_iter().map(|reply| Ok(gate(home, maintenance.consumers, reply?)?)).collect();
        self.heartbeats.note_gates(home, gates.iter().map(|gate| gate.as_ref().ok()?.as_ref()).collect());
        gates
    }

    /// Stops all partitions until the change is over. False if any is not in that epoch.
    pub async fn close_gates(&self, home: &Region, epoch: Epoch, change: u64) -> Result<bool, Fault> {
        let steps = (0..self.partitions())
            .map(|partition| self.layout.partition_step(home, partition, &[Key::Gate], Vec::new()));
        let replies =
            self.redis.run_all(&CLOSE_GATE, &Writer::default().uint(4, epoch.0).uint(7, change).finish(), steps).await;
        replies.into_iter().try_fold(true, |all, reply| Ok(integer(reply?) == 1 && all))
    }

    /// Only what the packed gate holds, the time, and `restarted`. It also reads a Redis that is barred.
    pub(crate) async fn look_at_gate(&self, home: &Region, partition: u16) -> Result<Option<Gate>, Fault> {
        let step = self.layout.partition_step(home, partition, &[Key::Gate], Vec::new());
        let reply = bytes(self.redis.run_despite_breaker(&READ_GATE, step).await?);
        if reply.is_empty() {
            return Ok(None);
        }
        let mut reader = Reader(&reply);
        let mut gate = Gate { now: reader.time()?, restarted: reader.flag()?, ..Gate::default() };
        gate.read(reader)?;
        Ok(Some(gate))
    }

    pub async fn mark_synced(&self, home: &Region, partition: u16, era: u32, synced: &str) -> Result<(), Fault> {
        self.mark_resync(home, partition, era, Resynced::Whole { synced, revision: 0 }).await
    }

    pub(crate) async fn mark_resync(
        &self,
        home: &Region,
        partition: u16,
        era: u32,
        done: Resynced<'_>,
    ) -> Result<(), Fault> {
        let (stage, synced, revision): (u8, _, _) = match done {
            Resynced::Page => (0, "", 0),
            Resynced::Loaded => (1, "", 0),
            Resynced::Whole { synced, revision } => (2, synced, revision),
        };
        let argument = Writer::default().uint(4, era).byte(stage).uint(6, revision).sized(1, synced).finish();
        self.redis.run(&MARK_SYNCED, self.layout.partition_step(home, partition, &[Key::Gate], argument)).await?;
        Ok(())
    }

    /// All pools of a partition, some perhaps twice.
    pub async fn pools_of(&self, home: &Region, partition: u16) -> Result<Vec<Pool>, Fault> {
        let key = self.layout.key(home, partition, Key::Index);
        let mut cursor = b"0".to_vec();
        let mut pools = Vec::new();
        loop {
            let mut page =
                items(self.redis.command(redis::cmd("ZSCAN").arg(&key).arg(&cursor).arg("COUNT").arg(1000)).await?);
            cursor = page.next().map(bytes).ok_or(Malformed)?;
            for (name, _due) in pairs(page.flat_map(items)) {
                pools.push(Pool::read(home, &mut Reader(&name))?);
            }
            if cursor == b"0" {
                return Ok(pools);
            }
        }
    }
}

fn gate(home: &Region, consumers: &[String], reply: Value) -> Result<Option<Gate>, Malformed> {
    let mut parts = items(reply);
    let (Some(status), Some(due), Some(fields)) = (parts.next().map(bytes), parts.next().map(bytes), parts.next())
    else {
        return Ok(None);
    };
    let mut status = Reader(&status);
    let mut gate = Gate {
        now: status.time()?,
        restarted: status.flag()?,
        is_new: status.flag()?,
        has_replica: status.flag()?,
        ..Gate::default()
    };
    for consumer in consumers {
        let backlog = Backlog { entries: status.uint(7)?, age: gate.now.since(status.time()?), lost: 0 };
        gate.backlogs.insert(consumer.clone(), backlog);
    }
    gate.due = due.chunks(16).map(|name| Pool::read(home, &mut Reader(name))).collect::<Result<_, _>>()?;
    for (name, value) in pairs(items(fields)) {
        let number = || String::from_utf8_lossy(&value).parse().unwrap_or(0);
        let tag = |prefix: &[u8]| Some(Hex(name.strip_prefix(prefix)?.try_into().ok()?));
        if name == b"gate" {
            gate.read(Reader(&value))?;
        } else if name == b"revision" {
            gate.revision = number();
        } else if name == b"process" {
            gate.process = value.get(..16).and_then(|hex| u64::from_str_radix(str::from_utf8(hex).ok()?, 16).ok());
        } else if name == b"pages" {
            gate.pages = number();
        } else if name == b"synced" {
            gate.synced = String::from_utf8_lossy(&value).into();
        } else if let Some(policy) = tag(b"slots:") {
            gate.slots.insert(policy, number());
        } else if let Some(policy) = tag(b"guests:") {
            gate.guests.insert(policy, number());
        } else if let Some(backlog) =
            name.strip_prefix(b"lost:").and_then(|name| gate.backlogs.get_mut(str::from_utf8(name).ok()?))
        {
            backlog.lost = number();
        }
    }
    Ok(Some(gate))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::external::transport::layouts::tests::pack;

    #[test]
    fn a_gate_is_read_as_the_scripts_write_it() {
        let fields = json!({"format": 1, "state": 2, "loading": 1, "epoch": 3, "base": 4, "era": 5, "deadline": 6});
        let mut gate = Gate::default();
        gate.read(Reader(&pack("gate", fields))).unwrap();
        assert_eq!((gate.open, gate.closed, gate.loading), (false, true, true));
        assert_eq!((gate.epoch, gate.base, gate.era, gate.deadline), (Epoch(3), 4, 5, Micros(6)));
    }
}
