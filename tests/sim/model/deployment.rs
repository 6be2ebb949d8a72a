//! Two regions of two nodes, cut down to what the fence touches. The nodes run the shipped state machine, and the
//! registries the shipped scripts for promises and shared grants.

use std::time::Duration;

use crate::{
    external::registry::FenceStep,
    model::{
        fence::{Call, Event, Fence, Gates, Lease, Reply, Server, Successor, Time, View},
        names::{Epoch, Region},
        routing::Note,
    },
    sim::{machine::BEGINNING, redis},
};

pub const STEP: Duration = Duration::from_millis(500);
pub const PERIOD: Duration = Duration::from_secs(2);
pub const RECOVERY_TIME: Duration = Duration::from_secs(6);
/// Region 0 serves first, with nodes 0 and 1. Each region is the other's successor.
pub const NODES: usize = 4;

/// A rule that is left out, to show that the check notices.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Flaw {
    /// The first server's clocks run slower than the promise allows.
    TooMuchDrift,
    PromisesAreNotWaitedOut,
    ALostRecordIsTrusted,
    AbstentionsAreNotWaitedOut,
    NobodyReclaims,
    NobodyIsOverdue,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Fault {
    /// Of the nodes whose bits are set.
    WithoutStore(u8),
    Paused(u8),
    RegionsApart,
    RegistryDown(usize),
    FullStore,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Row {
    epoch: u32,
    server: usize,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Node {
    row: Row,
    fence: Fence,
    /// By the true time, when its fence was made, and when it met its registry's process.
    began: Time,
    met_registry: Time,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Registry {
    redis: redis::Server,
    era: u32,
    /// The epoch that the gate is in, and whether it has had a deadline and been loaded.
    epoch: u32,
    is_opened: bool,
    is_loaded: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Pending {
    node: usize,
    row: Row,
    call: Call,
    sent: Time,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Deployment {
    pub now: Time,
    pub faults: Vec<Fault>,
    pub has_had_two_servers: bool,
    flaw: Option<Flaw>,
    lease: Option<Lease>,
    row: Row,
    nodes: Vec<Node>,
    registries: [Registry; 2],
    pending: Vec<Pending>,
    /// Calls whose callers have given up, and that may still arrive.
    late: Vec<Pending>,
}

fn fence_for(node: usize, row: Row, claim: Option<Lease>) -> Fence {
    match node / 2 == row.server {
        true => Fence::Server(Server::new(claim)),
        false => Fence::Successor(Successor::new(Note::default())),
    }
}

impl Deployment {
    pub fn new(flaw: Option<Flaw>) -> Self {
        let (row, now) = (Row { epoch: 1, server: 0 }, Time::ZERO);
        let nodes =
            (0..NODES).map(|node| Node { row, fence: fence_for(node, row, None), began: now, met_registry: now });
        let (faults, has_had_two_servers, lease, registries, pending, late) = Default::default();
        Self { now, faults, has_had_two_servers, flaw, lease, row, nodes: nodes.collect(), registries, pending, late }
    }

    pub fn epoch(&self) -> u32 {
        self.row.epoch
    }

    fn suffers(&self, node: usize, kind: fn(u8) -> Fault) -> bool {
        (0..1 << NODES).any(|nodes: u8| nodes & 1 << node != 0 && self.faults.contains(&kind(nodes)))
    }

    fn is_running(&self, node: usize) -> bool {
        !self.suffers(node, Fault::Paused)
    }

    fn has_store(&self, node: usize) -> bool {
        !self.suffers(node, Fault::WithoutStore)
    }

    fn has_registry(&self, node: usize) -> bool {
        !self.faults.contains(&Fault::RegistryDown(node / 2))
    }

    /// The first region's clocks are as slow as the third guarantee allows.
    fn clock(&self, node: usize, at: Time) -> Time {
        let speed = if self.flaw == Some(Flaw::TooMuchDrift) { 0.5 } else { 0.801 };
        (at - self.nodes[node].began).mul_f64(if node < 2 { speed } else { 1.0 })
    }

    fn decides(&self, node: usize) -> bool {
        let (Node { row, fence, .. }, registry) = (&self.nodes[node], &self.registries[node / 2]);
        let is_open = registry.epoch == row.epoch && registry.is_opened;
        is_open && self.has_registry(node) && fence.granted_until() > self.clock(node, self.now)
    }

    pub fn is_served(&self) -> bool {
        (0..NODES).any(|node| self.decides(node) && self.is_running(node) && self.registries[node / 2].is_loaded)
    }

    pub fn lose_registry(&mut self, region: usize) {
        let era = self.registries[region].era + 1;
        // The scripts tell processes apart by the first digits of their IDs.
        let process = if self.flaw == Some(Flaw::ALostRecordIsTrusted) { 0 } else { u64::from(era) << 32 };
        let redis = redis::Server::new(process, Default::default());
        self.registries[region] = Registry { redis, era, ..Default::default() };
        (2 * region..2 * region + 2).for_each(|node| self.nodes[node].met_registry = self.now);
    }

    pub fn restart(&mut self, node: usize) {
        self.nodes[node].met_registry = self.now;
        self.learn(node, self.nodes[node].row);
    }

    /// The call that is next fails for its caller, and arrives when the faults are mended.
    pub fn hold_back_next_call(&mut self) {
        let held = self.pending.remove(0);
        self.late.push(held.clone());
        self.answer(held, Reply::Failed);
    }

    pub fn deliver_late_calls(&mut self) {
        for late in std::mem::take(&mut self.late) {
            self.carry_out(&late);
        }
    }

    /// Whether a step of a takeover is next, before which anything may happen.
    pub fn is_in_takeover(&self) -> bool {
        self.pending.first().is_some_and(|next| match &next.call {
            Call::SwapLease { new, .. } => new.revoked.is_some(),
            Call::Watch(watch) => watch.closes && next.node == 2,
            call => matches!(call, Call::TakeOver(_)),
        })
    }

    /// Up to the next step of a takeover, or else through one step of time.
    pub fn go_on(&mut self) {
        if self.pending.is_empty() {
            self.now += STEP;
            (0..NODES).for_each(|node| self.tick(node));
        } else {
            self.make_next_call();
        }
        while !self.pending.is_empty() && !self.is_in_takeover() {
            self.make_next_call();
        }
    }

    fn learn(&mut self, node: usize, row: Row) {
        let claim = self.lease.clone().filter(|lease| lease.revocation(Epoch(row.epoch - 1)).is_some());
        self.nodes[node] = Node { row, fence: fence_for(node, row, claim), began: self.now, ..self.nodes[node] };
        self.pending.retain(|pending| pending.node != node);
    }

    fn learn_if_newer(&mut self, node: usize, row: Row) {
        if row.epoch > self.nodes[node].row.epoch {
            self.learn(node, row);
        }
    }

    /// A node polls the table, maintains its gate, and lets its fence know the time.
    fn tick(&mut self, node: usize) {
        if !self.is_running(node) {
            return;
        }
        let (has_store, has_registry) = (self.has_store(node), self.has_registry(node));
        if has_store {
            self.learn_if_newer(node, self.row);
        }
        let (epoch, registry) = (self.nodes[node].row.epoch, &mut self.registries[node / 2]);
        if has_registry && epoch > registry.epoch {
            (registry.epoch, registry.era, registry.is_opened, registry.is_loaded) =
                (epoch, registry.era + 1, false, false);
        }
        registry.is_loaded |= has_registry && has_store;
        self.step(node, Event::Tick);
    }

    fn step(&mut self, node: usize, event: Event) {
        let Node { row, met_registry, .. } = self.nodes[node];
        let successor = 2 * (1 - row.server);
        let view = View {
            epoch: Epoch(row.epoch),
            period: PERIOD,
            recovery_time: if self.flaw == Some(Flaw::NobodyIsOverdue) { 100 * PERIOD } else { RECOVERY_TIME },
            is_leader: node.is_multiple_of(2),
            has_store: self.has_store(node),
            is_changing: false,
            registry_age: self.now - met_registry,
            quick: STEP,
            is_callable: true,
            is_successor_fit: self.has_registry(successor)
                && self.has_store(if node / 2 == row.server { successor } else { node }),
            may_take_over: true,
            has_run: true,
        };
        let now = self.clock(node, self.now);
        let calls = self.nodes[node].fence.step(now, &view, event);
        self.pending.extend(calls.into_iter().map(|call| Pending { node, row, call, sent: now }));
        self.has_had_two_servers |= (self.decides(0) || self.decides(1)) && (self.decides(2) || self.decides(3));
    }

    fn answer(&mut self, Pending { node, row, call, sent }: Pending, reply: Reply) {
        if self.nodes[node].row == row {
            self.step(node, Event::Answer { call, sent, reply });
        }
    }

    fn make_next_call(&mut self) {
        let pending = self.pending.remove(0);
        let reply = if self.gets_through(&pending) { self.carry_out(&pending) } else { Reply::Failed };
        self.answer(pending, reply);
    }

    /// The other region's node that takes a call, which is the one less likely to be taking over.
    fn callee(&self, node: usize) -> Option<usize> {
        let other = 2 * (1 - node / 2);
        [other + 1, other]
            .into_iter()
            .find(|peer| self.is_running(*peer) && !self.faults.contains(&Fault::RegionsApart))
    }

    fn gets_through(&self, Pending { node, call, .. }: &Pending) -> bool {
        self.is_running(*node)
            && match call {
                Call::ReadLease => self.has_store(*node),
                Call::Reclaim if self.flaw == Some(Flaw::NobodyReclaims) => false,
                Call::SwapLease { .. } | Call::TakeOver(_) | Call::Reclaim => {
                    self.has_store(*node) && !self.faults.contains(&Fault::FullStore)
                }
                Call::ReadTable => self.has_store(*node) || self.callee(*node).is_some(),
                Call::AskSuccessor { .. } | Call::AskEveryone { .. } => self.callee(*node).is_some(),
                _ => self.has_registry(*node),
            }
    }

    fn carry_out(&mut self, Pending { node, row, call, .. }: &Pending) -> Reply {
        let (node, home, term) = (*node, &"home".parse::<Region>().unwrap(), u64::from(row.epoch));
        let (yes_if, nonce) = (|is_so| if is_so { Reply::Yes } else { Reply::No }, *b"a nonce!");
        match call {
            Call::ReadLease => Reply::Lease(self.lease.clone()),
            Call::SwapLease { old, new } => {
                yes_if((self.lease == *old).then(|| self.lease = Some(new.clone())).is_some())
            }
            Call::ReadTable => {
                let source = self.callee(node).filter(|_| !self.has_store(node));
                self.learn_if_newer(node, source.map_or(self.row, |peer| self.nodes[peer].row));
                Reply::Yes
            }
            Call::TakeOver(_) | Call::Reclaim => {
                let next = Row { epoch: row.epoch + 1, server: node / 2 };
                yes_if((self.row == *row).then(|| self.row = next).is_some())
            }
            Call::AskSuccessor { period, is_overdue } => {
                self.ask_peer(node, *row, FenceStep::promise(home, term, *period, *is_overdue))
            }
            Call::AskEveryone { is_overdue } => self.ask_peer(node, *row, FenceStep::abstain(home, term, *is_overdue)),
            Call::Share { grant, has_served } => {
                self.run(node, FenceStep::share(home, Epoch(row.epoch), *grant, *has_served, nonce))
            }
            Call::Clear { .. } if self.flaw == Some(Flaw::AbstentionsAreNotWaitedOut) => Reply::Cleared(None),
            Call::Clear { outwaited } => self.run(node, FenceStep::clear(home, term, *outwaited)),
            Call::Watch(watch) => {
                let mut reply = self.run(node, FenceStep::watch(home, term, watch, nonce));
                if let (Reply::Promises(promises), Some(Flaw::PromisesAreNotWaitedOut)) = (&mut reply, self.flaw) {
                    promises.period = Duration::ZERO;
                }
                reply
            }
            Call::Extend { until, opens } => Reply::Gates(self.extend(node, *row, *until, opens)),
        }
    }

    fn ask_peer(&mut self, node: usize, row: Row, step: FenceStep) -> Reply {
        let peer = self.callee(node).filter(|peer| self.nodes[*peer].row == row && self.has_registry(*peer));
        peer.map_or(Reply::No, |peer| self.run(peer, step))
    }

    fn run(&mut self, node: usize, FenceStep { script, step, read }: FenceStep) -> Reply {
        read(self.registries[node / 2].redis.run_step(script, &step, BEGINNING.plus(self.now))).unwrap()
    }

    /// The gate's deadline is left out, as if Redis's clock never reached it. The nodes' grants must do alone.
    fn extend(&mut self, node: usize, row: Row, until: Time, opens: &[(u16, u32)]) -> Gates {
        let left = until.saturating_sub(self.clock(node, self.now));
        let registry = &mut self.registries[node / 2];
        if registry.epoch != row.epoch {
            return Gates::default();
        }
        registry.is_opened |= !left.is_zero() && opens.contains(&(0, registry.era));
        match registry.is_opened {
            true => Gates { left, need_store: !registry.is_loaded, ..Gates::default() },
            false => Gates { unopened: vec![(0, registry.era)], ..Gates::default() },
        }
    }
}
