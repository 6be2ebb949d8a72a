//! One run: a calm start, a mild fault, and rounds of overlapping faults that heal or stay.

use std::{cell::RefCell, io, rc::Rc, time::Duration};

use futures_util::future::join_all;
use tokio::{task::spawn_local, time::sleep};

use super::{
    checker,
    client::{Device, Sim, region},
    faults::{Comeback, Fault, Planned},
    history::{LOGGED, Time, Verdict},
    host::Stepper,
    parts::{EAST, NodeId, Part, REGIONS},
    seams::RUNNING,
    service::bound,
    settings::SEATS,
    world::{STEP, World},
};
use crate::{config::Failover, model::routing::Action};

/// Runs the world until the story is over, and checks its history.
pub fn simulate(world: World, story: impl AsyncFnOnce(Sim) + 'static) -> Sim {
    let logs = tracing_subscriber::fmt().with_writer(|| Log).with_ansi(false).with_target(false).without_time();
    let _logging = tracing::subscriber::set_default(logs.finish());
    let (sim, mut users) = (Sim(Rc::new(RefCell::new(world))), Stepper::new());
    let told = users.tasks.spawn_local(story(sim.clone()));
    let mut routing = Vec::new();
    while !told.is_finished() {
        users.step(Duration::ZERO, STEP);
        let world = &mut *sim.world();
        world.step();
        LOGGED.take().into_iter().for_each(|line| world.history.note(world.now, line));
        let stored = world.store().server.data.text(b"hw1:global:routing").unwrap_or_default();
        if routing != stored {
            routing = stored.into();
            world.note_routing();
        }
    }
    checker::check(&mut sim.world().history);
    sim
}

struct Log;

impl io::Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let node = RUNNING.get().map(|(node, _)| format!("{node:?}")).unwrap_or_default();
        LOGGED.with_borrow_mut(|all| all.push(format!("{node} {}", String::from_utf8_lossy(line).trim())));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// With an odd seed, the last round's faults stay.
pub async fn story_of(seed: u64, sim: Sim) {
    sim.world().drops_errands = seed.is_multiple_of(3);
    let has_all_parts = matches!(seed % 5, 2 | 3);
    if has_all_parts {
        sim.world().add_all_parts();
    }
    sim.settle().await;
    sim.let_users_in();
    match seed % 4 {
        0 if !has_all_parts => sim.check_hot_path_and_clock().await,
        0..=2 => sim.suffer_mildly().await,
        _ => {}
    }
    sim.suffer_and_heal().await;
    sim.restore_all().await;
    if seed.is_multiple_of(2) { sim.suffer_and_heal().await } else { sim.suffer_for_good().await }
}

impl Sim {
    /// Until every node is ready and has served every home.
    pub async fn settle(&self) {
        sleep(Duration::from_secs(4)).await;
        for (home, node) in (0..REGIONS.len()).flat_map(|home| NodeId::all().map(move |node| (home, node))) {
            if let Err(answers) = self.probe(home, &[node]).await {
                self.is_unserved(home, &answers);
            }
        }
        // The check of guarantee 3 must be looking at the real gates.
        assert!((0..REGIONS.len()).all(|home| self.world().can_decide(home, home, 0)));
        self.take_snapshots();
    }

    pub fn take_snapshots(&self) {
        self.world().machines.iter_mut().for_each(|machine| machine.snapshot = machine.server.data.clone());
    }

    /// Gives the fault's place in the history.
    pub fn begin(&self, fault: Fault) -> usize {
        let world = &mut *self.world();
        world.faults.push(fault);
        world.history.faults.push((fault, world.now, Time::MAX));
        world.history.faults.len() - 1
    }

    pub fn end(&self, place: usize) {
        let world = &mut *self.world();
        let (fault, _, ended) = &mut world.history.faults[place];
        if *ended == Time::MAX {
            *ended = world.now;
            world.faults.remove(world.faults.iter().position(|other| other == fault).unwrap());
        }
    }

    pub async fn suffer_for(&self, fault: Fault, lasts: Duration) {
        let place = self.begin(fault);
        sleep(lasts).await;
        self.end(place);
    }

    /// Gives the places of the faults that are still to be ended.
    pub async fn inflict(&self, fault: Fault) -> Vec<usize> {
        let mut places = vec![self.begin(fault)];
        let this = self.clone();
        match fault {
            Fault::Drain { region, through } => {
                spawn_local(async move { this.change(Action::Drain, region, through).await });
            }
            Fault::MoveOwner { of, to } => {
                spawn_local(this.keep_moving(Device::new(SEATS, of, 0), to));
            }
            Fault::Stop(node) => {
                let stopped = self.world().ask(node, async |node| {
                    node.begin_stopping();
                    node.flush().await;
                });
                let _or_killed = tokio::time::timeout(Duration::from_secs(3), stopped).await;
                places.push(self.begin(Fault::Kill(Part::Node(node), Comeback::Whole)));
            }
            _ => {}
        }
        places
    }

    /// A move that fails halfway must be run again.
    async fn keep_moving(self, device: Device, to: usize) {
        while self.move_owner(&device.owner, to, self.node_for(&device)).await.verdict != Verdict::Done {
            sleep(Duration::from_secs(2)).await;
        }
    }

    fn longest_period(&self) -> Duration {
        let reloads = |(fault, ..): &(Fault, _, _)| if let Fault::Reload(_, to) = fault { Some(*to) } else { None };
        self.world().history.faults.iter().filter_map(reloads).fold(Failover::default().takeover_after, Duration::max)
    }

    async fn suffer_mildly(&self) {
        let fault = self.roll(|dice| dice.mild());
        self.suffer_for(fault, self.roll(|dice| dice.seconds(5.0..25.0))).await;
        sleep(Duration::from_secs(4)).await;
        let (now, has_moved) = (self.now(), !self.world().table().log.is_empty());
        if has_moved {
            self.world().history.violate(now, "8: a home moved for a mild fault", format!("{fault:?}"), &[]);
        }
    }

    async fn suffer_and_heal(&self) {
        self.take_snapshots();
        let focus = self.roll(|dice| dice.region());
        let each = self.roll(|dice| dice.overlapping(focus)).into_iter().map(async |Planned { fault, at, lasts }| {
            sleep(at).await;
            let places = self.inflict(fault).await;
            sleep(lasts).await;
            places.into_iter().for_each(|place| self.end(place));
        });
        join_all(each).await;
        self.all_service_returns(bound(self.longest_period())).await;
    }

    async fn restore_all(&self) {
        for home in 0..REGIONS.len() {
            let is_away = self.server_of(home) != home || !self.world().table().is_active(&region(home));
            if is_away && self.roll(|dice| dice.chance(0.7)) {
                self.change(Action::Restore, home, self.roll(|dice| dice.node(home))).await;
            }
        }
    }

    /// Heals only what a home's server or its successor needs, and leaves all else as it is.
    async fn suffer_for_good(&self) {
        self.take_snapshots();
        let focus = self.roll(|dice| dice.region());
        let each = self.roll(|dice| dice.overlapping(focus)).into_iter().map(async |Planned { fault, at, lasts }| {
            sleep(at).await;
            let places = self.inflict(fault).await;
            // Brief faults leave their mark on those that stay.
            if lasts < Duration::from_secs(5) {
                sleep(lasts).await;
                places.into_iter().for_each(|place| self.end(place));
            }
        });
        join_all(each).await;
        sleep(self.roll(|dice| dice.seconds(0.0..6.0))).await;
        let candidates = |home| [Some(self.server_of(home)), self.successor_of(home)].into_iter().flatten();
        let successor = self.successor_of(focus).filter(|_| self.roll(|dice| dice.chance(0.7)));
        let core = successor.unwrap_or_else(|| self.roll(|dice| dice.region()));
        let faults = self.world().history.faults.clone();
        (0..).zip(faults).filter(|(_, (fault, ..))| fault.harms_core(core)).for_each(|(place, _)| self.end(place));
        let depends_on_core = |home: &usize| candidates(*home).any(|region| region == core);
        let nodes: Vec<_> = NodeId::all().collect();
        let each = (0..REGIONS.len()).filter(depends_on_core).map(async |home| {
            let has_shards = self.server_of(home) == EAST && self.world().has_all_parts();
            let more = if has_shards { Failover::default().recovery_time } else { Duration::ZERO };
            let returned = self.service_returns(home, &nodes, bound(self.longest_period()) + more).await;
            if let Some(answers) = returned.err().filter(|_| depends_on_core(&home)) {
                self.is_unserved(home, &answers);
            }
        });
        join_all(each.collect::<Vec<_>>()).await;
    }
}

impl World {
    fn note_routing(&mut self) {
        let table = self.table();
        let rows = table.rows.iter().map(|(home, row)| {
            let successor = row.successor.as_ref().map_or("nobody", |region| region.as_str());
            format!("{home} at {}, then {successor} ({}.{})", row.served_by, row.epoch.0, row.term)
        });
        let running = table.running.iter().map(|running| format!("{} {}", running.action.as_str(), running.region));
        let line = format!("ROUTING {}", rows.chain(running).collect::<Vec<_>>().join("; "));
        if self.history.last_routing.replace(line.clone()).as_ref() != Some(&line) {
            self.history.note(self.now, line);
        }
    }
}
