//! Records batched heartbeats, as one step for each Redis process.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use parking_lot::Mutex;
use thread_local::ThreadLocal;

use super::{
    Gate, Retention,
    keys::{Key, Layout},
};
use crate::{
    config::Topology,
    external::transport::{
        batcher::Batcher,
        linger::Linger,
        redis::{MOST_CALLS, MOST_STEPS, Redis, integer, items},
        script::{Step, script},
    },
    model::{
        names::Region,
        operation::{Fault, Mark},
        packing::Writer,
        session_id::SessionId,
    },
};

script!(pub(super) HEARTBEAT, "sessions/heartbeat", decides);

struct Beat {
    id: SessionId,
    retention: Retention,
    via: u8,
    mark: Option<Mark>,
}

type Recorded = Result<bool, Fault>;
type HeartbeatBatcher = Batcher<Beat, Recorded>;

pub struct Heartbeats {
    shared: Arc<Shared>,
    /// Each thread has one for each shard, so that a shard which hangs holds up no other.
    batchers: ThreadLocal<Mutex<Vec<(usize, HeartbeatBatcher)>>>,
}

struct Shared {
    redis: Arc<Redis>,
    layout: Arc<Layout>,
    /// For each home and partition, as last maintained.
    speakers: Mutex<BTreeMap<Region, Arc<[GateCheck]>>>,
}

impl Heartbeats {
    pub(super) fn new(redis: Arc<Redis>, layout: Arc<Layout>) -> Self {
        Self { shared: Arc::new(Shared { redis, layout, speakers: Mutex::default() }), batchers: ThreadLocal::new() }
    }

    /// Whether the heartbeat was recorded. If not, [`super::Registry::extend`] has the last word.
    /// That is also so when the mark shows something that `follow.lua` must act on.
    pub(crate) async fn hear(&self, id: &SessionId, retention: Retention, via: u8, mark: Option<Mark>) -> Recorded {
        if !self.shared.redis.breaker().allows() {
            return Err(Fault::RegistryUnavailable);
        }
        self.ask(Beat { id: id.clone(), retention, via, mark }).await.unwrap_or(Err(Fault::Overloaded))
    }

    fn ask(&self, beat: Beat) -> impl Future<Output = Option<Recorded>> + use<> {
        let Shared { redis, layout, .. } = &*self.shared;
        let shard = if self.shared.is_cluster() { redis.target().shard_of(layout.slot_of(&beat.id.pool)) } else { 0 };
        let mut batchers = self.batchers.get_or_default().lock();
        let place = batchers.iter().position(|(its, _)| *its == shard).unwrap_or_else(|| {
            let (shared, linger) = (self.shared.clone(), Linger::for_heartbeats(self.shared.is_cluster()));
            let record = move |beats| shared.clone().record_all(beats);
            batchers.push((shard, Batcher::with_linger(MOST_STEPS, MOST_CALLS, linger, record)));
            batchers.len() - 1
        });
        batchers[place].1.ask(beat)
    }

    /// A home is handed over only when all its gates are closed, and those of one Redis process are lost together.
    /// So while the first of them is open and still in the era in which all were alike, it speaks for all.
    pub(crate) fn note_gates(&self, home: &Region, gates: Vec<Option<&Gate>>) {
        let is_cluster = self.shared.is_cluster();
        let process_of = |gate: &Gate| if is_cluster { gate.process } else { Some(0) };
        let settled = |gate: &Gate| (gate.open && !gate.loading).then_some((gate.epoch, gate.base, gate.era));
        let mut firsts: HashMap<u64, GateCheck> = HashMap::new();
        let speaker = |(partition, gate): (u16, &Option<&Gate>)| {
            let known = gate.and_then(|gate| Some((process_of(gate)?, gate.era, settled(gate)?)));
            let own = GateCheck { partition, era: None };
            let Some((process, era, state)) = known else { return own };
            let first = *firsts.entry(process).or_insert(GateCheck { partition, era: Some(era) });
            if gates[usize::from(first.partition)].and_then(settled) == Some(state) { first } else { own }
        };
        let speakers = (0..).zip(&gates).map(speaker).collect();
        self.shared.speakers.lock().insert(home.clone(), speakers);
    }
}

impl Shared {
    fn is_cluster(&self) -> bool {
        self.redis.target().url.topology == Topology::Cluster
    }

    async fn record_all(self: Arc<Self>, beats: Vec<Beat>) -> Vec<Recorded> {
        let mut groups: Vec<(Group, Vec<usize>)> = Vec::new();
        let speakers = self.speakers.lock().clone();
        for (place, Beat { id, retention, via, mark }) in beats.iter().enumerate() {
            let partition = id.pool.partition(self.layout.partitions());
            let known = speakers.get(&id.pool.home).and_then(|speakers| speakers.get(usize::from(partition)));
            let gate = known.copied().unwrap_or(GateCheck { partition, era: None });
            let group =
                Group { gate, via: *via, retention: *retention, are_marked: mark.is_some(), home: &id.pool.home };
            match groups.iter_mut().find(|(other, _)| *other == group) {
                Some((_, places)) => places.push(place),
                None => groups.push((group, vec![place])),
            }
        }
        let steps: Vec<_> = groups.iter().map(|(group, places)| self.step(group, &beats, places)).collect();
        let mut results = vec![Ok(true); beats.len()];
        for ((_, places), reply) in groups.iter().zip(self.redis.run_all(&HEARTBEAT, &[], steps).await) {
            match reply {
                Ok(missed) => items(missed)
                    .filter_map(|number| places.get(integer(number) as usize))
                    .for_each(|place| results[*place] = Ok(false)),
                Err(failure) => places.iter().for_each(|place| results[*place] = Err(failure.into())),
            }
        }
        results
    }

    fn step(&self, group: &Group, beats: &[Beat], places: &[usize]) -> Step {
        let mut argument = Writer::with_capacity(32 + 64 * places.len());
        group.retention.write(argument.uint(4, group.gate.era.unwrap_or(0)).byte(group.via).byte(group.are_marked));
        for Beat { id, mark, .. } in places.iter().map(|place| &beats[*place]) {
            self.layout.write_pool_key(&mut argument, &id.pool).raw(&id.handle.bytes()).uint(2, id.generation);
            if let Some(mark) = mark {
                mark.write(&mut argument);
            }
        }
        self.layout.partition_step(group.home, group.gate.partition, &[Key::Gate], argument.finish())
    }
}

/// The gate that is looked at for a partition, and the era that it must be in.
#[derive(Clone, Copy, PartialEq)]
struct GateCheck {
    partition: u16,
    era: Option<u32>,
}

/// What the heartbeats of one step have in common.
#[derive(PartialEq)]
struct Group<'a> {
    gate: GateCheck,
    via: u8,
    retention: Retention,
    are_marked: bool,
    home: &'a Region,
}
