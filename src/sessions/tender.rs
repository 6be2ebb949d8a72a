//! Looks after the registry's partitions four times a second, and hands out the pools that are due for a sweep.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use parking_lot::{Mutex, RwLock};
use tokio::sync::mpsc;

use crate::{
    model::{
        names::{Epoch, Pool, Region},
        time::Micros,
    },
    registry::{Backlog, Gate, Tending},
    routing::Routing,
    site::Site,
    transport::pulse::Pulse,
};

/// The outbox consumer that feeds the mirror. `lua/tend.lua` knows it by this name.
pub const MIRROR: &str = "mirror";

const ROUND: Duration = Duration::from_millis(250);
/// How many pools one round hands to the sweeper, over all partitions of a home.
pub(super) const SWEEP_ROUND: u16 = 1024;

/// A home's partitions after the last round.
#[derive(Clone, Debug, Default)]
pub struct HomeState {
    /// `None` where the partition did not answer, or has no gate.
    pub gates: Vec<Option<Gate>>,
}

impl HomeState {
    pub fn present(&self) -> impl Iterator<Item = &Gate> {
        self.gates.iter().flatten()
    }

    pub fn all(&self, holds: impl Fn(&Gate) -> bool) -> bool {
        !self.gates.is_empty() && self.gates.iter().all(|gate| gate.as_ref().is_some_and(&holds))
    }

    pub fn is_fenced(&self) -> bool {
        self.present().any(|gate| gate.deadline < gate.now)
    }

    pub fn sessions(&self) -> u64 {
        self.present().flat_map(|gate| gate.slots.values().chain(gate.guests.values())).sum()
    }

    pub fn backlog(&self, consumer: &str) -> Backlog {
        self.present().filter_map(|gate| gate.backlogs.get(consumer)).copied().sum()
    }
}

pub struct Tender {
    site: Arc<Site>,
    routing: Arc<Routing>,
    consumers: Vec<String>,
    homes: RwLock<BTreeMap<Region, Arc<HomeState>>>,
    grants: Mutex<HashMap<Region, (Epoch, Vec<Micros>)>>,
    had_gates: Mutex<std::collections::HashSet<Region>>,
    /// The loop that renews leases, hurried when a gate is found without a deadline.
    pub renewing: Pulse,
}

impl Tender {
    pub fn new(site: Arc<Site>, routing: Arc<Routing>, consumers: Vec<String>) -> Arc<Self> {
        let (homes, grants, had_gates, renewing) = Default::default();
        Arc::new(Self { site, routing, consumers, homes, grants, had_gates, renewing })
    }

    pub fn consumers(&self) -> &[String] {
        &self.consumers
    }

    pub fn home(&self, home: &Region) -> Arc<HomeState> {
        self.homes.read().get(home).cloned().unwrap_or_default()
    }

    /// Every home that has left anything in this registry, served or not.
    pub fn homes(&self) -> BTreeMap<Region, Arc<HomeState>> {
        self.homes.read().clone()
    }

    pub fn has_replica(&self, pool: &Pool) -> bool {
        let partition = usize::from(pool.partition(self.site.registry.partitions()));
        self.home(&pool.home).gates.get(partition).and_then(Option::as_ref).is_some_and(|gate| gate.has_replica)
    }

    /// Lets each partition admit until its deadline, from the next round on.
    pub fn grant(&self, home: &Region, epoch: Epoch, deadlines: Vec<Micros>) {
        self.grants.lock().insert(home.clone(), (epoch, deadlines));
    }

    pub async fn next_round(&self) {
        self.site.registry.tending().next_round(2 * self.site.config().registry.timeout).await;
    }

    pub async fn run(self: Arc<Self>, due: mpsc::Sender<Vec<Pool>>) {
        let mut loaded = false;
        loop {
            let round = async {
                // A round takes pools only when there is room for them.
                let _ = due.try_send(self.round(due.capacity() > 0).await);
                if !std::mem::replace(&mut loaded, true) {
                    self.site.registry.preload_scripts().await;
                }
            };
            self.site.registry.tending().round(ROUND, round).await;
        }
    }

    async fn round(&self, take_due: bool) -> Vec<Pool> {
        let registry = &self.site.registry;
        registry.follow_primary().await;
        let (config, table) = (self.site.settings.load_full(), self.routing.table());
        let heard = |peer: &Region| (config.tag_of(peer), self.site.peers.peer(peer).heard.swap(false, Relaxed));
        let peers: Vec<_> = self.site.peers.names().iter().map(heard).collect();
        let (mut due, mut restarted) = (Vec::new(), false);
        for (home, row) in &table.rows {
            let granted = self.grants.lock().get(home).filter(|(epoch, _)| *epoch == row.epoch).cloned();
            let tending = Tending {
                serving: row.served_by == self.site.region,
                epoch: row.epoch,
                finished_changes: table.finished_changes(),
                has_mirror: config.global.is_set(),
                keep_endings: config.registry.keep_endings,
                grace: config.outage.grace,
                most_due: if take_due { SWEEP_ROUND.div_ceil(registry.partitions()) } else { 0 },
                peers: &peers,
                consumers: &self.consumers,
                deadlines: granted.as_ref().map_or(&[], |(_, deadlines)| deadlines),
            };
            let mut gates: Vec<_> =
                registry.tend(home, &tending).await.into_iter().map(|gate| gate.ok().flatten()).collect();
            for gate in gates.iter_mut().flatten() {
                due.append(&mut gate.due);
                restarted |= gate.restarted;
            }
            let state = Arc::new(HomeState { gates });
            let before = self.homes.write().insert(home.clone(), state.clone()).unwrap_or_default();
            let unfenced_before = |gate: &Gate| gate.epoch != row.epoch || gate.deadline >= gate.now;
            if tending.serving && state.is_fenced() && before.present().all(unfenced_before) {
                self.renewing.hurry();
            }
            // A registry that comes back empty has no record of the process before it.
            let mut had_gates = self.had_gates.lock();
            restarted |= had_gates.contains(home) && state.present().any(|gate| gate.is_new);
            had_gates.extend(state.all(|_| true).then(|| home.clone()));
        }
        if restarted {
            tracing::warn!("another Redis process serves the registry now; its pools will be compared with the mirror");
            self.site.metrics.registry_failovers.inc();
        }
        due
    }
}
