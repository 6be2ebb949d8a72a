//! What can go wrong, and how a seed picks it.

use std::{ops::Range, time::Duration};

use rand::{RngExt, rngs::StdRng, seq::IndexedRandom};

use super::{
    cluster,
    parts::{EAST, End, NodeId, Part, REGIONS, Service},
};
use crate::external::{registry::keys, transport::script::slot_of};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// The store comes back with all its data.
    Kill(Part, Comeback),
    Pause(Part),
    /// Of the calls that the first part makes to the second.
    Calls(Part, Part, Harm),
    /// Of the calls in both directions.
    Link(Part, Part, Harm),
    /// A copy of the region's Redis becomes its primary. These of its nodes go on using the old one.
    Switchover(usize, Part),
    /// It is on its way to the other shard of the Cluster for as long as this lasts.
    SlotMove(u16),
    /// As etcd at its quota, it takes only removals.
    FullStore,
    /// A node's monotonic clock, or a Redis's clock, runs at this speed.
    Drift(Part, f64),
    /// Wall clocks are off by so many seconds, and are set right when the fault ends.
    Jump(Part, f64),
    /// These nodes are given another `takeover_after`.
    Reload(Part, Duration),
    /// A node that is told to stop.
    Stop(NodeId),
    Drain {
        region: usize,
        through: NodeId,
    },
    MoveOwner {
        of: usize,
        to: usize,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Comeback {
    Empty,
    /// From a few seconds before the round of faults began.
    Snapshot,
    Whole,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Harm {
    Cut,
    /// The call arrives, and its answer does not.
    NoAnswer,
    /// Cut for this long, then whole for as long.
    Flap(Duration),
    /// Added to every round trip.
    Slow(Duration),
    /// This share of the calls arrives so late.
    Late(f64, Duration),
    /// This share arrives again so much later.
    Repeated(f64, Duration),
    Lossy(f64),
}

#[derive(Clone, Copy, Debug)]
pub struct Planned {
    pub fault: Fault,
    pub at: Duration,
    pub lasts: Duration,
}

impl Fault {
    pub fn harm_to(self, from: NodeId, to: End) -> Option<Harm> {
        let from = End::Node(from);
        match self {
            Self::Calls(a, b, harm) | Self::Link(a, b, harm) if a.has(from) && b.has(to) => Some(harm),
            Self::Link(a, b, harm) if b.has(from) && a.has(to) => Some(harm),
            _ => None,
        }
    }

    pub fn stops(self, end: End) -> bool {
        match self {
            Self::Kill(part, _) | Self::Pause(part) => part.has(end),
            Self::Stop(node) => End::Node(node) == end,
            _ => false,
        }
    }

    /// Whether a node of the region may lack the store for it.
    pub fn parts_from_store(self, region: usize) -> bool {
        self.stops(End::Store) || NodeId::of(region).iter().any(|node| self.harm_to(*node, End::Store).is_some())
    }

    /// Whether it touches the region's nodes, its registry, the store, the issuer, or the ways between them.
    pub fn harms_core(self, region: usize) -> bool {
        let needed = || Part::Region(region).ends().chain([End::Service(Service::Issuer)]);
        if matches!(self, Self::Calls(.., Harm::Slow(by)) | Self::Link(.., Harm::Slow(by)) if by.as_millis() < 100) {
            return false;
        }
        self == Self::FullStore
            || matches!(self, Self::Switchover(its, _) if its == region)
            || self.parts_from_store(region)
            || matches!(self, Self::SlotMove(_)) && region == EAST
            || needed().any(|end| self.stops(end))
            || needed()
                .filter(|end| !matches!(end, End::Node(_)))
                .any(|end| NodeId::of(region).iter().any(|node| self.harm_to(*node, end).is_some()))
    }
}

/// With whether the world has a Cluster and the other services.
pub struct Dice<'a>(pub &'a mut StdRng, pub bool);

impl Dice<'_> {
    pub fn chance(&mut self, share: f64) -> bool {
        self.0.random_bool(share)
    }

    pub fn seconds(&mut self, range: Range<f64>) -> Duration {
        Duration::from_millis((self.0.random_range(range) * 1000.0) as u64)
    }

    /// Each power of ten is as likely as the next.
    fn any_size(&mut self, range: Range<f64>) -> Duration {
        Duration::from_millis((self.0.random_range(range.start.ln()..range.end.ln()).exp() * 1000.0) as u64)
    }

    pub fn pick<T: Copy>(&mut self, among: &[T]) -> T {
        *among.choose(self.0).unwrap()
    }

    pub fn region(&mut self) -> usize {
        self.0.random_range(0..REGIONS.len())
    }

    pub fn node(&mut self, region: usize) -> NodeId {
        self.pick(&NodeId::of(region))
    }

    fn part(&mut self, region: usize) -> Part {
        let node = Part::Node(self.node(region));
        self.pick(&[Part::Region(region), Part::Nodes(region), node, Part::Registry(region), Part::Registry(region)])
    }

    fn jump(&mut self, part: Part) -> Fault {
        // Beyond five minutes between two nodes, they refuse each other's calls.
        let most = if matches!(part, Part::Registry(_)) { 4_000.0 } else { 140.0 };
        Fault::Jump(part, self.any_size(0.5..most).as_secs_f64() * self.pick(&[-1.0, -1.0, 1.0]))
    }

    fn drift(&mut self, part: Part) -> Fault {
        Fault::Drift(part, self.pick(&[0.9, 0.95, 1.05, 1.1]))
    }

    fn harm(&mut self) -> Harm {
        let share = self.pick(&[0.05, 0.3, 0.7]);
        match self.0.random_range(0..16) {
            0..5 => Harm::Cut,
            5 => Harm::NoAnswer,
            6 => Harm::Flap(self.seconds(0.5..4.0)),
            7..9 => Harm::Slow(self.any_size(0.01..10.0)),
            9..12 => Harm::Slow(self.seconds(0.3..2.5)),
            12..14 => Harm::Late(share, self.seconds(0.5..10.0)),
            14 => Harm::Repeated(share, self.any_size(0.01..10.0)),
            _ => Harm::Lossy(share),
        }
    }

    fn link(&mut self, region: usize) -> Fault {
        let near = if self.chance(0.3) { Part::Node(self.node(region)) } else { Part::Nodes(region) };
        let other = Part::Nodes((region + self.0.random_range(1..REGIONS.len())) % REGIONS.len());
        let far = self.pick(&[Part::Store, Part::Outside(region), Part::Registry(region), other]);
        match self.0.random_range(0..4) {
            0 => Fault::Calls(near, far, self.harm()),
            1 if far == other => Fault::Calls(far, near, self.harm()),
            _ => Fault::Link(near, far, self.harm()),
        }
    }

    /// That of a partition, or of a key that the fence or the leader needs.
    fn slot(&mut self) -> u16 {
        let home = super::client::region(self.region());
        let single = [keys::NAMEPLATE, keys::LEADER[0], &keys::promise(&home), &keys::grant(&home)]
            .map(|key| slot_of(key.as_bytes()));
        if self.chance(0.6) { cluster::slot_of_partition(self.pick(&[0, 1])) } else { self.pick(&single) }
    }

    fn of_cluster(&mut self) -> Fault {
        let (shard, node) = (Part::Shard(self.pick(&[0, 1])), Part::Node(self.node(EAST)));
        match self.0.random_range(0..8) {
            0..3 => Fault::Kill(shard, self.pick(&[Comeback::Empty, Comeback::Snapshot, Comeback::Whole])),
            3 => Fault::Pause(shard),
            4 => Fault::Calls(node, shard, self.harm()),
            _ => Fault::SlotMove(self.slot()),
        }
    }

    fn of_service(&mut self, region: usize) -> Fault {
        let service = Part::Service(self.pick(&[Service::Names, Service::Plans, Service::Issuer]));
        match self.0.random_range(0..4) {
            0 => Fault::Kill(service, Comeback::Whole),
            1 => Fault::Pause(service),
            2 => Fault::Calls(Part::Node(self.node(region)), service, self.harm()),
            _ => Fault::Calls(Part::Nodes(region), service, self.harm()),
        }
    }

    fn fault(&mut self, region: usize) -> Fault {
        if self.1 && self.chance(0.5) {
            return if self.chance(0.6) { self.of_cluster() } else { self.of_service(region) };
        }
        let (part, nodes) = (self.part(region), Part::Nodes(region));
        let (elsewhere, other) = (self.region(), self.region());
        match self.0.random_range(0..45) {
            0..4 => Fault::Kill(part, self.pick(&[Comeback::Empty, Comeback::Snapshot, Comeback::Whole])),
            4..7 => Fault::Pause(part),
            7 => self.pick(&[Fault::Kill(Part::Store, Comeback::Whole), Fault::Pause(Part::Store)]),
            8 => Fault::Calls(nodes, Part::Store, Harm::Slow(self.seconds(0.5..2.1))),
            9 => Fault::FullStore,
            10 => self.drift(part),
            11..14 => self.jump(part),
            14 => Fault::Reload(part, self.pick(&[1, 3, 5].map(Duration::from_secs))),
            15 => Fault::Stop(self.node(region)),
            16..18 => Fault::Drain { region, through: self.node(elsewhere) },
            18 => Fault::MoveOwner { of: region, to: other },
            19..22 => Fault::Calls(nodes, Part::Store, Harm::Cut),
            22..25 => Fault::Kill(Part::Registry(region), self.pick(&[Comeback::Empty, Comeback::Snapshot])),
            // Around the timeouts, where calls succeed and may still be too slow.
            25..27 => Fault::Calls(nodes, Part::Registry(region), Harm::Slow(self.seconds(0.4..1.1))),
            27..29 => Fault::Link(nodes, Part::Outside(region), Harm::Slow(self.seconds(0.8..3.1))),
            29..32 if self.1 && region == EAST => self.of_cluster(),
            29..32 => Fault::Switchover(region, Part::Node(self.node(region))),
            32..34 => Fault::Calls(Part::Outside(region), nodes, Harm::Cut),
            _ => self.link(region),
        }
    }

    /// Faults that meet in one region find more than those that stay apart.
    pub fn overlapping(&mut self, focus: usize) -> Vec<Planned> {
        let count = self.0.random_range(2..=6);
        let planned = |_| {
            let region = if self.chance(0.6) { focus } else { self.region() };
            let lasts = if self.chance(0.4) { self.seconds(0.2..5.0) } else { self.seconds(5.0..30.0) };
            Planned { fault: self.fault(region), at: self.seconds(0.0..10.0), lasts }
        };
        (0..count).map(planned).collect()
    }

    /// One for which no home may move.
    pub fn mild(&mut self) -> Fault {
        let region = self.region();
        if self.1 {
            let shard = Fault::Kill(Part::Shard(self.pick(&[0, 1])), Comeback::Whole);
            let any = [shard, Fault::SlotMove(self.slot()), self.of_service(region)];
            return self.pick(&any);
        }
        let (part, nodes) = (self.part(region), Part::Nodes(region));
        match self.0.random_range(0..10) {
            8 => Fault::Switchover(region, Part::Node(self.node(region))),
            9 => Fault::Calls(Part::Nodes((region + 1) % REGIONS.len()), nodes, Harm::Cut),
            0..3 => self.jump(part),
            3 => self.drift(part),
            4 => Fault::Calls(nodes, Part::Registry(region), Harm::Slow(self.seconds(0.01..0.4))),
            5 => Fault::Link(nodes, Part::Outside(region), Harm::Slow(self.seconds(0.01..0.8))),
            6 => Fault::Link(nodes, Part::Outside(region), Harm::Lossy(0.05)),
            _ => Fault::Calls(nodes, Part::Store, self.harm()),
        }
    }
}
