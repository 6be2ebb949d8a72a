//! Draws a round's faults from a seed.

use std::time::Duration;

use rand::{RngExt, rngs::StdRng, seq::IndexedRandom};

use crate::{
    harness::{EAST, GLOBAL, Passage, REGISTRY},
    services::Service,
    users::REGIONS,
};

/// Some of the deployment's processes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Part {
    Region(&'static str),
    Node(&'static str, usize),
    Registry(&'static str),
    /// One of the three primaries that us-east's Cluster had when the round began.
    Shard(usize),
    Store,
}

impl Part {
    pub fn includes(self, process: Part) -> bool {
        matches!((self, process), (Part::Region(region), Part::Node(of, _) | Part::Registry(of)) if region == of)
            || matches!((self, process), (Part::Region(EAST) | Part::Registry(EAST), Part::Shard(_)))
            || self == process
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Fault {
    /// A registry comes back empty, or from the snapshot of the round's start. The store loses nothing.
    Kill {
        part: Part,
        from_snapshot: bool,
    },
    Pause(Part),
    Silence(Service),
    /// No other region's calls reach it, and its own pass.
    Uncallable(&'static str),
    /// Between the part's nodes and each of `from`. Calls towards them pass, unless `both_ways`.
    Cut {
        part: Part,
        from: Vec<&'static str>,
        passage: Passage,
        both_ways: bool,
    },
    Drain {
        region: &'static str,
        through: (&'static str, usize),
    },
    MoveOwner {
        of: &'static str,
        to: &'static str,
    },
    /// Of one region's nodes, while the others keep their files.
    Reload {
        region: &'static str,
        mirror: bool,
    },
    Revocations {
        home: &'static str,
        through: &'static str,
        count: usize,
    },
}

#[derive(Clone, Debug)]
pub struct Planned {
    pub fault: Fault,
    pub at: Duration,
    pub lasts: Duration,
}

#[derive(Debug)]
pub enum Round {
    Faults(Vec<Planned>),
    /// A region that died before the store is rebuilt would take sessions with it, so only nodes restart meanwhile.
    OldStore {
        age: Duration,
        at_new_address: bool,
    },
    /// A replica becomes the region's registry, and one node's connections stay with the old one.
    Switchover(&'static str),
    /// A slot of the Cluster is on its way while these faults last, none of which stops a shard.
    SlotMove(Vec<Planned>),
}

struct Dice<'a>(&'a mut StdRng);

pub fn draw(random: &mut StdRng, has_cluster: bool) -> Round {
    let mut dice = Dice(random);
    if dice.chance(0.1) {
        return Round::OldStore { age: dice.seconds(2.0..6.0), at_new_address: dice.chance(0.5) };
    }
    if dice.chance(0.2) {
        return Round::Switchover(dice.region());
    }
    // Faults that meet in one region find more than those that stay apart.
    let focus = dice.region();
    let count = dice.0.random_range(2..=4);
    let mut plan: Vec<_> = (0..count).flat_map(|_| dice.faults(focus)).collect();
    for service in [Service::Names, Service::Plans, Service::Issuer] {
        let planned = dice.plan(Fault::Silence(service), 4.0..16.0);
        plan.extend(dice.chance(0.35).then_some(planned));
    }
    if has_cluster && dice.chance(0.35) {
        let stops_shard = |fault: &Fault| matches!(fault, Fault::Kill { part, .. } | Fault::Pause(part) if part.includes(Part::Shard(0)));
        plan.retain(|planned| !stops_shard(&planned.fault));
        return Round::SlotMove(plan);
    }
    if has_cluster && dice.chance(0.7) {
        let part = Part::Shard(dice.0.random_range(0..3));
        let fault =
            if dice.chance(0.6) { Fault::Kill { part, from_snapshot: dice.chance(0.5) } } else { Fault::Pause(part) };
        // Its replica is promoted after about 18 s.
        let lasts = if dice.chance(0.5) { 0.5..6.0 } else { 20.0..24.0 };
        plan.push(dice.plan(fault, lasts));
    }
    Round::Faults(plan)
}

impl Dice<'_> {
    fn chance(&mut self, share: f64) -> bool {
        self.0.random_bool(share)
    }

    fn seconds(&mut self, range: std::ops::Range<f64>) -> Duration {
        Duration::from_millis((self.0.random_range(range) * 1000.0) as u64)
    }

    fn plan(&mut self, fault: Fault, lasts: std::ops::Range<f64>) -> Planned {
        Planned { fault, at: self.seconds(0.0..4.0), lasts: self.seconds(lasts) }
    }

    fn region(&mut self) -> &'static str {
        REGIONS.choose(self.0).unwrap()
    }

    fn part(&mut self, region: &'static str) -> Part {
        let node = Part::Node(region, self.0.random_range(0..2));
        *[Part::Region(region), Part::Region(region), node, Part::Registry(region), Part::Store].choose(self.0).unwrap()
    }

    fn cut(&mut self, region: &'static str) -> Fault {
        let part = if self.chance(0.35) { Part::Node(region, self.0.random_range(0..2)) } else { Part::Region(region) };
        let others = REGIONS.into_iter().filter(|other| *other != region).chain([GLOBAL]);
        let ends: Vec<_> = others.chain(matches!(part, Part::Node(..)).then_some(REGISTRY)).collect();
        let count = self.0.random_range(1..=ends.len());
        let passage = if self.chance(0.25) { Passage::OneWay } else { Passage::Cut };
        Fault::Cut { part, from: ends.sample(self.0, count).copied().collect(), passage, both_ways: self.chance(0.6) }
    }

    /// One fault, or a few that belong together. The `ttl` is 8 s, and a takeover takes 2.5 to 6.
    fn faults(&mut self, focus: &'static str) -> Vec<Planned> {
        let region = if self.chance(0.6) { focus } else { self.region() };
        let at = self.seconds(0.0..6.0);
        let lasts = if self.chance(0.5) { self.seconds(0.3..5.0) } else { self.seconds(9.0..16.0) };
        let after = |delay, fault| Planned { fault, at: at + delay, lasts };
        let now = |fault| after(Duration::ZERO, fault);
        match self.0.random_range(0..20) {
            0..4 => vec![now(Fault::Kill { part: self.part(region), from_snapshot: self.chance(0.5) })],
            4..7 => vec![now(Fault::Pause(self.part(region)))],
            7..13 => vec![now(self.cut(region))],
            13 => vec![Planned { fault: Fault::Uncallable(region), at, lasts: 2 * lasts }],
            14..16 => {
                let through = (self.region(), self.0.random_range(0..2));
                let kill = Fault::Kill { part: Part::Node(through.0, through.1), from_snapshot: false };
                let coordinator_dies = self.chance(0.5).then(|| after(self.seconds(0.4..0.9), kill));
                [now(Fault::Drain { region, through })].into_iter().chain(coordinator_dies).collect()
            }
            16 => vec![now(Fault::MoveOwner { of: region, to: self.region() })],
            17..19 => {
                let back_on = Fault::Reload { region: self.region(), mirror: true };
                vec![now(Fault::Reload { region, mirror: false }), after(lasts, back_on)]
            }
            _ => vec![now(Fault::Revocations {
                home: region,
                through: self.region(),
                count: self.0.random_range(200..2_000),
            })],
        }
    }
}
