//! Three regions of two nodes each, with their stores, moved on one step of time after another.

use std::{sync::Arc, time::Duration};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use reqwest::StatusCode;
use tokio::sync::oneshot;

use super::{
    cluster::{self, Cluster},
    faults::{Comeback, Fault},
    history::History,
    host::Host,
    issuer,
    machine::{Machine, wall_clock},
    network::{Call, Network, Packet, Return},
    parts::{EAST, End, NodeId, Part, REGIONS, Service},
    redis::{self, Journal},
    seams::{Door, IS_FORWARDED, Reply, Request, SENT, Sent, carries_request},
    settings,
};
use crate::{config::Source, node::Node};

pub const STEP: Duration = Duration::from_millis(10);
pub const STORE: usize = REGIONS.len();
pub const SECOND_SHARD: usize = STORE + 1;
/// A load balancer sends nothing more to a node that has hung for this long.
const HEALTH_CHECK: Duration = Duration::from_secs(5);

pub struct World {
    pub now: Duration,
    pub random: StdRng,
    pub faults: Vec<Fault>,
    pub history: History,
    pub hosts: Vec<Option<Host>>,
    /// The regions' registries, then the store, then perhaps a second shard.
    pub machines: Vec<Machine>,
    /// With it come a name server, a plans database and an issuer.
    pub cluster: Option<Cluster>,
    /// For each region, the Redis that a switchover has left behind, and the nodes that still use it.
    replaced: [Option<(Machine, Part)>; REGIONS.len()],
    /// Then no node can borrow a way to the store, as beside peers of the release before.
    pub drops_errands: bool,
    /// How many steps the store does in a second, one after the other, whether or not their callers still wait.
    pub store_capacity: Option<u32>,
    store_free_at: Duration,
    /// Laid over the usual settings.
    pub settings: String,
    pub journal: Option<Journal>,
    network: Network,
    /// The calls that nodes are working on.
    answering: Vec<(Return, oneshot::Receiver<Reply>)>,
}

impl World {
    pub fn new(seed: u64) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let mut machines: Vec<_> = (0..=REGIONS.len()).map(|_| Machine::default()).collect();
        machines.iter_mut().for_each(|machine| machine.restart(random.random()));
        Self {
            now: Duration::ZERO,
            random,
            faults: Vec::new(),
            history: History::default(),
            hosts: NodeId::all().map(|_| None).collect(),
            machines,
            cluster: None,
            replaced: Default::default(),
            drops_errands: false,
            store_capacity: None,
            store_free_at: Duration::ZERO,
            settings: String::new(),
            journal: None,
            network: Network::default(),
            answering: Vec::new(),
        }
    }

    /// Before the first step.
    pub fn add_all_parts(&mut self) {
        self.machines.push_mut(Machine::default()).restart(self.random.random());
        self.cluster = Some(Cluster::default());
    }

    pub fn has_all_parts(&self) -> bool {
        self.cluster.is_some()
    }

    pub fn partitions(&self) -> u16 {
        if self.has_all_parts() { cluster::PARTITIONS } else { 1 }
    }

    pub fn store(&self) -> &Machine {
        &self.machines[STORE]
    }

    /// The receiver fails if the node is down, or dies before it has answered.
    pub fn ask<T: 'static>(
        &self,
        id: NodeId,
        work: impl AsyncFnOnce(Arc<Node>) -> T + 'static,
    ) -> oneshot::Receiver<T> {
        let (sender, answer) = oneshot::channel();
        if let Some(host) = &self.hosts[id.0] {
            host.spawn(async move |node| drop(sender.send(work(node).await)));
        }
        answer
    }

    pub fn step(&mut self) {
        NodeId::all().for_each(|id| self.step_node(id));
        for (from, sent) in SENT.take() {
            self.send(from, sent);
        }
        self.now += STEP;
        (0..self.machines.len()).for_each(|place| self.step_machine(place));
        self.step_cluster();
        for (back, mut answer) in std::mem::take(&mut self.answering) {
            match answer.try_recv() {
                Err(oneshot::error::TryRecvError::Empty) => self.answering.push((back, answer)),
                reply => self.network.answer(self.now - STEP, back, reply.unwrap_or(Reply::Refused)),
            }
        }
        while let Some((at, packet)) = self.network.take_due(self.now) {
            match packet {
                Packet::Call { to, request, back } => self.deliver(at, to, request, back),
                Packet::Answer(sender, reply) => drop(sender.send(reply)),
            }
        }
        self.check_one_server();
    }

    fn find<T>(&self, end: End, pick: impl Fn(Fault) -> Option<(Part, T)>) -> Option<T> {
        self.faults.iter().filter_map(|fault| pick(*fault)).find(|(part, _)| part.has(end)).map(|(_, found)| found)
    }

    fn comeback_of(&self, end: End) -> Option<Comeback> {
        self.find(end, |fault| if let Fault::Kill(part, comeback) = fault { Some((part, comeback)) } else { None })
    }

    fn is_paused(&self, end: End) -> bool {
        self.faults.iter().any(|fault| matches!(fault, Fault::Pause(part) if part.has(end)))
    }

    /// How much time passes for it in a step, and by how many seconds its wall clock is off.
    fn clock_of(&self, end: End) -> (Duration, f64) {
        let speed = self.find(end, |fault| if let Fault::Drift(part, by) = fault { Some((part, by)) } else { None });
        let jump = self.find(end, |fault| if let Fault::Jump(part, by) = fault { Some((part, by)) } else { None });
        (speed.map_or(STEP, |speed| STEP.mul_f64(speed)), jump.unwrap_or(0.0))
    }

    fn step_node(&mut self, id: NodeId) {
        let end = End::Node(id);
        if self.comeback_of(end).is_some() || self.hosts[id.0].as_ref().is_some_and(Host::has_exited) {
            self.hosts[id.0] = None;
            return;
        }
        let ((time, jump), is_paused) = (self.clock_of(end), self.is_paused(end));
        let period = self.find(end, |fault| if let Fault::Reload(part, to) = fault { Some((part, to)) } else { None });
        let file = || settings::file(&self.settings, period, self.cluster.is_some());
        let host = self.hosts[id.0].get_or_insert_with(|| Host::start(id, file(), period));
        if host.period != period && host.node().is_some() {
            host.period = period;
            let source = Source::Text(file());
            host.spawn(async move |node| node.reload(&source));
        }
        if is_paused {
            host.paused_for += time;
        } else {
            host.step(time, wall_clock(self.now, jump));
        }
    }

    fn step_machine(&mut self, place: usize) {
        let end = match place {
            STORE => End::Store,
            SECOND_SHARD => End::SecondShard,
            region => End::Registry(region),
        };
        let ((time, jump), comeback) = (self.clock_of(end), self.comeback_of(end));
        let machine = &mut self.machines[place];
        machine.step(self.now, time, jump);
        if comeback.is_some() {
            machine.comeback = comeback;
        } else if machine.comeback.is_some() {
            machine.restart(self.random.random());
            self.cluster.iter_mut().for_each(|cluster| cluster.promote(place, &mut machine.server.data));
        }
        let left_behind = |fault: &Fault| {
            if let Fault::Switchover(region, nodes) = *fault { (region == place).then_some(nodes) } else { None }
        };
        let Some(replaced) = self.replaced.get_mut(place) else { return };
        match (self.faults.iter().find_map(left_behind).filter(|_| comeback.is_none()), &mut *replaced) {
            (Some(_), Some((old, _))) => old.step(self.now, time, jump),
            (Some(nodes), None) => {
                *replaced = Some((machine.clone(), nodes));
                machine.comeback = Some(Comeback::Whole);
                machine.restart(self.random.random());
            }
            (None, _) => *replaced = None,
        }
    }

    fn redis_for(&self, node: NodeId, server: End) -> End {
        let is_behind = self.replaced[node.region()].as_ref().is_some_and(|(_, nodes)| nodes.has(End::Node(node)));
        if is_behind && matches!(server, End::Registry(_)) { End::Replaced(node.region()) } else { server }
    }

    fn send(&mut self, from: NodeId, sent: Sent) {
        let (request, sender) = match sent {
            Sent::Call(request, sender) => (request, sender),
            Sent::Subscription(sender) => return self.hosts[from.0].as_mut().unwrap().subscription = Some(sender),
            Sent::SecondHop => return self.history.violate(self.now, "2: a second hop", format!("by {from:?}"), &[]),
        };
        let to = match request {
            Request::Redis { server, .. } => self.redis_for(from, server),
            Request::Service(service) => End::Service(service),
            Request::Peer { name: "store", .. } if self.drops_errands => return drop(sender.send(Reply::Refused)),
            Request::Peer { region, .. } => End::Node(self.balance(region)),
        };
        self.history.add_to_digest((self.now, from, request.size()));
        self.network.send(Call { from, to, request, sender }, self.now, &self.faults, &mut self.random);
    }

    fn balance(&mut self, region: usize) -> NodeId {
        let takes_calls = |id: &NodeId| {
            self.hosts[id.0].as_ref().is_some_and(|host| host.node().is_some() && host.paused_for < HEALTH_CHECK)
        };
        let nodes: Vec<_> = NodeId::of(region).into_iter().filter(takes_calls).collect();
        *nodes.choose(&mut self.random).unwrap_or(&NodeId::of(region)[0])
    }

    fn deliver(&mut self, at: Duration, to: End, request: Request, back: Return) {
        match (to, request) {
            (End::Node(id), Request::Peer { name, signature, body, .. }) => {
                let answer = self.ask(id, async move |node| {
                    let request_id = &mut String::new();
                    let call = node.answer_call(name, &signature, &body, request_id);
                    match IS_FORWARDED.scope(carries_request(name), call).await {
                        Ok(reply) => Reply::Peer(StatusCode::OK, reply),
                        Err(_) => Reply::Peer(StatusCode::BAD_REQUEST, Vec::new()),
                    }
                });
                self.answering.push((back, answer));
            }
            (_, request) if self.is_paused(to) && self.comeback_of(to).is_none() => {
                self.network.put(self.now + STEP, Packet::Call { to, request, back });
            }
            (_, Request::Redis { words, door, .. }) => {
                let mut done_at = at;
                if let Some(capacity) = self.store_capacity.filter(|_| to == End::Store) {
                    done_at = at.max(self.store_free_at) + Duration::from_secs(1) * redis::steps_in(&words) / capacity;
                    self.store_free_at = done_at;
                }
                let reply = self.call_redis(to, words, door).map_or(Reply::Refused, Reply::Redis);
                self.network.answer(done_at, back, reply);
            }
            (_, Request::Service(_)) if self.comeback_of(to).is_some() => self.network.answer(at, back, Reply::Refused),
            (_, Request::Service(service)) => {
                let answer = if service == Service::Issuer { issuer::key_set(self.now) } else { Vec::new() };
                self.network.answer(at, back, Reply::Service(answer));
            }
            (_, Request::Peer { .. }) => unreachable!("peers are nodes"),
        }
    }

    fn call_redis(&mut self, to: End, words: Vec<Vec<u8>>, door: Door) -> Option<::redis::Value> {
        let (place, region) = match to {
            End::Registry(region) | End::Replaced(region) => (region, region),
            End::SecondShard => (SECOND_SHARD, EAST),
            _ => (STORE, STORE),
        };
        let machine = match to {
            End::Replaced(_) => &mut self.replaced[place].as_mut()?.0,
            _ => Some(&mut self.machines[place]).filter(|machine| machine.comeback.is_none())?,
        };
        if to == End::Store && self.faults.contains(&Fault::FullStore) && redis::needs_room(&words) {
            return Some(redis::error("OOM the store is full"));
        }
        let cluster = self.cluster.as_ref().filter(|_| region == EAST);
        if let Some(reply) = cluster.and_then(|cluster| cluster.intercept(door, &words, &machine.server.data)) {
            return Some(reply);
        }
        let now = machine.time_of_next_call();
        let reply = machine.server.call(&words, now);
        if let Some(journal) = &mut self.journal {
            journal.note(place, &machine.server, now, words, &reply);
        }
        for message in std::mem::take(&mut machine.server.published) {
            let is_heard = |id: &NodeId| {
                (to == End::SecondShard || self.redis_for(*id, End::Registry(region)) == to)
                    && self.faults.iter().all(|fault| fault.harm_to(*id, to).is_none())
            };
            let hosts = NodeId::of(region).into_iter().filter(is_heard).filter_map(|id| self.hosts[id.0].as_ref());
            hosts.flat_map(|host| &host.subscription).for_each(|to| drop(to.send(message.clone())));
        }
        Some(reply)
    }
}
