//! Records the heartbeats that are waiting at the same moment as one step for each gate.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use thread_local::ThreadLocal;

use super::{
    Gate, Rules,
    keys::{Key, Layout},
};
use crate::{
    config::Topology,
    model::{names::Region, operation::Fault, packing::Writer, session_id::SessionId},
    transport::{
        gather::Gatherer,
        redis::{MOST_CALLS, MOST_STEPS, Redis, integer, items},
        script::{Step, script},
    },
};

script!(pub(super) HEARTBEAT, "heartbeat", decides);

struct Beat {
    id: SessionId,
    rules: Rules,
    via: u8,
}

type Recorded = Result<bool, Fault>;

pub struct Heartbeats {
    shared: Arc<Shared>,
    gatherers: ThreadLocal<Gatherer<Beat, Recorded>>,
}

struct Shared {
    redis: Arc<Redis>,
    layout: Arc<Layout>,
    /// The homes whose gates were all alike when last tended, with their era.
    alike: Mutex<HashMap<Region, u32>>,
}

impl Heartbeats {
    pub(super) fn new(redis: Arc<Redis>, layout: Arc<Layout>) -> Self {
        Self { shared: Arc::new(Shared { redis, layout, alike: Mutex::default() }), gatherers: ThreadLocal::new() }
    }

    /// Whether the heartbeat was recorded. If not, [`super::Registry::extend`] has the last word.
    pub async fn record(&self, id: &SessionId, rules: Rules, via: u8) -> Recorded {
        if !self.shared.redis.breaker().allows() {
            return Err(Fault::RegistryUnavailable);
        }
        let gatherer = self.gatherers.get_or(|| {
            let shared = self.shared.clone();
            Gatherer::spawn(MOST_STEPS, MOST_CALLS, None, move |beats| shared.clone().record_all(beats))
        });
        gatherer.ask(Beat { id: id.clone(), rules, via }).await.unwrap_or(Err(Fault::RegistryUnavailable))
    }

    /// Gates on one Redis change together, and the first partition's before any other. So while that one
    /// is open and still in the era in which all were alike, it speaks for all.
    pub(super) fn note_gates(&self, home: &Region, gates: &[Result<Option<Gate>, Fault>]) {
        let mut settled = gates.iter().map(|gate| match gate {
            Ok(Some(gate)) if gate.open && !gate.loading => Some((gate.epoch, gate.base, gate.era)),
            _ => None,
        });
        let is_one_redis = self.shared.redis.target().url.topology != Topology::Cluster;
        match settled.next().flatten().filter(|first| is_one_redis && settled.all(|other| other == Some(*first))) {
            Some((_, _, era)) => self.shared.alike.lock().insert(home.clone(), era),
            None => self.shared.alike.lock().remove(home),
        };
    }
}

impl Shared {
    async fn record_all(self: Arc<Self>, beats: Vec<Beat>) -> Vec<Recorded> {
        let mut groups: Vec<(Group, Vec<usize>)> = Vec::new();
        let alike = self.alike.lock().clone();
        for (place, Beat { id, rules, via }) in beats.iter().enumerate() {
            let era = alike.get(&id.pool.home).copied();
            let gate = if era.is_some() { 0 } else { id.pool.partition(self.layout.partitions()) };
            let group = Group { gate, via: *via, era, rules: *rules, home: &id.pool.home };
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
        let ids = || places.iter().map(|place| &beats[*place].id);
        let mut argument = Writer::with_capacity(32 + 18 * places.len());
        group.rules.write(argument.uint(4, group.era.unwrap_or(0)).byte(group.via));
        ids().fold(&mut argument, |argument, id| argument.raw(&id.handle.bytes()).uint(2, id.generation));
        let mut step = self.layout.partition_step(group.home, group.gate, &[Key::Gate], argument.finish());
        step.keys.reserve(96 * places.len());
        ids().for_each(|id| self.layout.add_keys(&mut step, &id.pool, &[Key::Pool, Key::Order]));
        step
    }
}

/// What the heartbeats of one step have in common.
#[derive(PartialEq)]
struct Group<'a> {
    gate: u16,
    via: u8,
    era: Option<u32>,
    rules: Rules,
    home: &'a Region,
}
