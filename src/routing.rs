//! Where things are served: the cached routing table, and the deployment that it belongs to.

mod bootstrap;
pub(crate) mod clocks;
pub mod directory;
pub(crate) mod empty_store;
pub(crate) mod identity;
mod look_ups;
pub mod notices;
pub(crate) mod policies;
mod rollback;

use std::{sync::Arc, time::Duration};

use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{Instant, timeout},
};

use self::{clocks::Clocks, identity::Identity, rollback::RollbackDetector};
use crate::{
    external::{
        global::Stored,
        services::Services,
        transport::{keyed_tasks::KeyedTasks, ticker::Ticker},
    },
    model::{
        document,
        names::{Digest, Epoch, Owner, Region},
        operation::Fault,
        routing::{Deployment, Row, Table},
        secret::Key,
    },
};

const DEPLOYMENT: &str = "deployment";
const TABLE: &str = "routing";
const POLL: Duration = Duration::from_millis(500);

pub struct Routing {
    services: Arc<Services>,
    salt: Key,
    deployment: ArcSwap<Deployment>,
    table: ArcSwap<Table>,
    changed: watch::Sender<Instant>,
    /// When the global store last confirmed the table.
    confirmed: Mutex<Option<Instant>>,
    /// The table as it was last read or written, and how long the last read took.
    stored: Mutex<Option<(Stored<Table>, Duration)>>,
    pub(crate) clocks: Clocks,
    rollback_detector: Mutex<RollbackDetector>,
    identity: Mutex<Identity>,
    pub polling: Ticker,
}

impl Routing {
    /// Waits until a store or a peer says which deployment this is, or all agree that it is new.
    /// Fails if the node's Redis is not its region's registry, or its global store not the deployment's.
    pub async fn join(services: Arc<Services>) -> anyhow::Result<Arc<Self>> {
        let (deployment, table) = bootstrap::find(&services).await?;
        empty_store::refuse_if_stray(&services).await.map_err(anyhow::Error::msg)?;
        let routing = Self {
            services,
            salt: Key::new(deployment.salt.0),
            deployment: ArcSwap::from_pointee(deployment),
            table: ArcSwap::from_pointee(table),
            changed: watch::Sender::new(Instant::now()),
            confirmed: Mutex::default(),
            stored: Mutex::default(),
            clocks: Clocks::default(),
            rollback_detector: Mutex::default(),
            identity: Mutex::default(),
            polling: Ticker::default(),
        };
        routing.recall_high_water().await;
        // The registry's copy of the deployment may be older than that.
        let incarnation = routing.high_water().incarnation.max(routing.deployment().incarnation);
        routing.deployment.rcu(|known| Deployment { incarnation, ..(**known).clone() });
        let _unknown_for_now = routing.examine_registry().await;
        loop {
            if let Some(objection) = routing.objection_to_registry() {
                anyhow::bail!(objection);
            }
            routing.poll().await;
            if routing.objection_to_registry().is_none() && !routing.is_watching_rival() {
                return Ok(routing.into());
            }
            tokio::time::sleep(POLL / 5).await;
        }
    }

    pub fn salt(&self) -> &Key {
        &self.salt
    }

    pub fn digest(&self, owner: &Owner) -> Digest {
        Digest::truncate(self.salt.sign(&[b"owner:", owner.as_str().as_bytes()]))
    }

    pub fn deployment(&self) -> Guard<Arc<Deployment>> {
        self.deployment.load()
    }

    pub fn table(&self) -> Arc<Table> {
        self.table.load_full()
    }

    /// The region that serves a home, and in which epoch.
    pub fn server_of(&self, home: &Region) -> Option<(Region, Epoch)> {
        self.table.load().rows.get(home).map(|row| (row.served_by.clone(), row.epoch))
    }

    pub fn serves(&self, home: &Region) -> bool {
        self.table.load().rows.get(home).is_some_and(|row| row.served_by == self.services.region)
    }

    pub fn served_here(&self) -> Vec<(Region, Row)> {
        self.table.load().served_by(&self.services.region).map(|(home, row)| (home.clone(), row.clone())).collect()
    }

    pub fn is_active(&self) -> bool {
        self.table.load().is_active(&self.services.region)
    }

    pub fn changed_within(&self, time: Duration) -> bool {
        self.changed.borrow().elapsed() < time
    }

    pub fn is_confirmed(&self) -> bool {
        self.is_confirmed_within(6 * POLL)
    }

    pub(crate) fn is_confirmed_within(&self, time: Duration) -> bool {
        self.confirmed.lock().is_some_and(|at| at.elapsed() < time) && !self.services.global.breaker().is_barred()
    }

    /// Runs a task for each home that `pick` takes, so that one home never waits for another. A task is
    /// ended when its home changes epoch, or is no longer picked.
    pub(crate) async fn for_each_home<F>(&self, pick: impl Fn(&Row) -> bool, work: impl Fn(Region, Epoch) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let mut tasks = KeyedTasks::new();
        let mut changes = self.changed.subscribe();
        loop {
            let table = self.table();
            let picked = table.rows.iter().filter(|(_, row)| pick(row));
            let homes: Vec<_> = picked.map(|(home, row)| (home.clone(), row.epoch)).collect();
            tasks.keep_only(|key| homes.contains(key));
            for (home, epoch) in homes {
                tasks.start((home.clone(), epoch), || work(home, epoch));
            }
            let _either_way = timeout(2 * POLL, changes.changed()).await;
        }
    }

    pub(crate) async fn for_each_served<F>(&self, work: impl Fn(Region, Epoch) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.for_each_home(|row| row.served_by == self.services.region, work).await;
    }

    /// A home's row, while it is in that epoch.
    pub(crate) fn row(&self, home: &Region, epoch: Epoch) -> Option<Row> {
        self.table.load().rows.get(home).filter(|row| row.epoch == epoch).cloned()
    }

    /// Waits until the table satisfies `wanted`, and says whether it does.
    pub async fn wait_for(&self, patience: Duration, wanted: impl Fn(&Table) -> bool) -> bool {
        self.polling.hurry();
        timeout(patience, self.until(wanted)).await.is_ok()
    }

    pub(crate) async fn until(&self, wanted: impl Fn(&Table) -> bool) {
        // The sender lives as long as `self`.
        let _ = self.changed.subscribe().wait_for(|_| wanted(&self.table.load())).await;
    }

    /// Takes a table from the global store or from a peer, if it is newer.
    pub fn adopt(&self, table: Table) {
        let table = Arc::new(table);
        let before = self.table.rcu(|known| if table.version > known.version { table.clone() } else { known.clone() });
        if table.version <= before.version {
            return;
        }
        for change in table.log.iter().filter(|change| before.version > 0 && !before.log.contains(change)) {
            let action = change.action.as_str();
            let note = &change.note;
            tracing::warn!(action, of = %change.region, by = ?note.by, reason = ?note.reason, "the routing has changed");
        }
        self.changed.send_replace(Instant::now());
        self.services.registry.maintenance().hurry();
    }

    /// Changes the table by compare-and-set. `change` sees the version that it will get, and returns
    /// `None` to leave the table as it is.
    pub async fn update<T>(&self, change: impl FnMut(&mut Table) -> Option<T>) -> Result<Option<T>, Fault> {
        self.update_from(None, change).await
    }

    /// The same in one round trip, if the table is as this node last saw it.
    pub(crate) async fn update_at_once<T>(
        &self,
        change: impl FnMut(&mut Table) -> Option<T>,
    ) -> Result<Option<T>, Fault> {
        let last = self.stored.lock().as_ref().map(|(stored, _)| stored.clone());
        self.update_from(last, change).await
    }

    pub(crate) fn round_trip_to_store(&self) -> Option<Duration> {
        self.stored.lock().as_ref().map(|(_, took)| *took)
    }

    async fn read_table(&self) -> Result<Option<Stored<Table>>, Fault> {
        let began = Instant::now();
        let stored = self.services.global.get(TABLE).await?;
        *self.stored.lock() = stored.clone().map(|stored| (stored, began.elapsed()));
        Ok(stored)
    }

    async fn update_from<T>(
        &self,
        mut last: Option<Stored<Table>>,
        mut change: impl FnMut(&mut Table) -> Option<T>,
    ) -> Result<Option<T>, Fault> {
        for attempt in 0..20 {
            let stored = match last.take() {
                None => self.read_table().await?,
                last => last,
            };
            let known = self.table();
            // A store that is behind this node has lost data, and gets the newer table back.
            let current = stored.as_ref().map(|stored| &stored.value).filter(|table| table.version >= known.version);
            let mut table = current.unwrap_or(&known).clone();
            table.version += 1;
            let grew = table.admit_regions(&self.services.config().standbys());
            let result = change(&mut table);
            if let Some(current) = current.filter(|_| result.is_none() && !grew) {
                self.adopt(current.clone());
                return Ok(None);
            }
            if self.services.global.swap(TABLE, stored.as_ref(), &table).await? {
                self.stored.lock().iter_mut().for_each(|(last, _)| *last = Stored::written(table.clone()));
                self.adopt(table);
                return Ok(result);
            }
            tokio::time::sleep(Duration::from_millis(rand::random_range(0..=5 * attempt))).await;
        }
        Err(Fault::GlobalStoreUnavailable)
    }

    /// Reads the deployment afresh, and changes it if `change` says so. A store that has lost it gets
    /// it back as a new incarnation.
    pub async fn update_deployment(&self, change: impl Fn(&mut Deployment) -> bool) -> Result<Arc<Deployment>, Fault> {
        for _ in 0..20 {
            let known = self.deployment.load_full();
            let stored: Option<Stored<Deployment>> = self.services.global.get(DEPLOYMENT).await?;
            if stored.as_ref().is_some_and(|stored| stored.value.salt != known.salt) {
                break;
            }
            let current =
                stored.as_ref().map(|stored| &stored.value).filter(|stored| stored.incarnation >= known.incarnation);
            let mut deployment = current.unwrap_or(&known).clone();
            if current.is_none() {
                self.reincarnate(&mut deployment);
            }
            let changed = change(&mut deployment) || current.is_none();
            if !changed || self.services.global.swap(DEPLOYMENT, stored.as_ref(), &deployment).await? {
                return Ok(self.adopt_deployment(deployment));
            }
        }
        Err(Fault::GlobalStoreUnavailable)
    }

    fn adopt_deployment(&self, deployment: Deployment) -> Arc<Deployment> {
        let deployment = Arc::new(deployment);
        self.deployment
            .rcu(|known| if known.incarnation > deployment.incarnation { known.clone() } else { deployment.clone() });
        deployment
    }

    /// Voids the directory, and has every home's server fill the global store again.
    pub fn reincarnate(&self, deployment: &mut Deployment) {
        tracing::warn!("the global store has lost data, and will be rebuilt from the regions");
        deployment.incarnation = (deployment.incarnation + 1).max(self.clocks.now().millis());
        deployment.rebuilding = self.services.config().regions.keys().cloned().collect();
    }

    pub async fn run(self: Arc<Self>) {
        loop {
            self.polling.round(POLL, self.poll()).await;
        }
    }

    async fn poll(&self) {
        self.services.global.follow_primary().await;
        self.recall_high_water().await;
        let is_leader = self.services.registry.is_leader();
        if let Ok(record) = self.verify_store(true).await {
            let table = async {
                if self.update(|_| None::<()>).await.is_ok() {
                    *self.confirmed.lock() = Some(Instant::now());
                }
            };
            // A node that does not know its registry yet needs the table to judge it.
            let _tried_again_next_round = match self.registry_id() {
                Some(_) => tokio::join!(table, self.update_policies(|_| ()), self.reconcile_registry(record)).2,
                None => {
                    let _ = tokio::join!(table, self.update_policies(|_| ()));
                    self.reconcile_registry(record).await
                }
            };
        }
        // A node that has just heard from the store learns nothing from the copies, and the leader keeps them.
        if self.registry_id().is_some() && (is_leader || !self.is_confirmed_within(POLL)) {
            tokio::join!(self.keep_copy(), self.share_policies());
        }
    }

    /// The registry's copy lets a node start while the global store is away.
    async fn keep_copy(&self) {
        let deployment = self.deployment.load_full();
        let table = self.table();
        let copy = document::encode(&(&*deployment, &*table));
        let is_behind = |kept: &[u8]| {
            document::decode::<(Deployment, Table)>(kept)
                .is_ok_and(|kept| kept.0.incarnation <= deployment.incarnation && kept.1.version <= table.version)
        };
        let kept = self.services.registry.note(bootstrap::COPY).await;
        if kept.is_ok_and(|kept| kept.is_none_or(|kept| kept != copy && is_behind(&kept))) {
            let _retried_next_round = self.services.registry.keep_note(bootstrap::COPY, &copy, None).await;
        }
    }
}
