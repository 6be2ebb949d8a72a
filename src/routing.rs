//! Where things are served: the cached routing table, and the deployment that it belongs to.

pub mod directory;
mod founding;
pub mod notices;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;
use tokio::{sync::watch, time::timeout};

use crate::{
    global::Stored,
    model::{
        document,
        names::{Digest, Epoch, Owner, Region},
        operation::Fault,
        routing::{Deployment, Row, Table},
        secret::Key,
        time::Micros,
    },
    site::Site,
    transport::pulse::Pulse,
};

const DEPLOYMENT: &str = "deployment";
const TABLE: &str = "routing";
const POLL: Duration = Duration::from_millis(500);

pub struct Routing {
    site: Arc<Site>,
    salt: Key,
    deployment: ArcSwap<Deployment>,
    table: ArcSwap<Table>,
    changed: watch::Sender<Instant>,
    /// When the global store last confirmed the table.
    confirmed: Mutex<Option<Instant>>,
    pub polling: Pulse,
}

impl Routing {
    /// Waits until a store or a peer says which deployment this is, or all agree that it is new.
    pub async fn join(site: Arc<Site>) -> anyhow::Result<Arc<Self>> {
        let (deployment, table) = founding::find(&site).await?;
        let routing = Self {
            site,
            salt: Key::new(deployment.salt.0),
            deployment: ArcSwap::from_pointee(deployment),
            table: ArcSwap::from_pointee(table),
            changed: watch::Sender::new(Instant::now()),
            confirmed: Mutex::default(),
            polling: Pulse::default(),
        };
        routing.poll().await;
        Ok(routing.into())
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
        self.table.load().rows.get(home).is_some_and(|row| row.served_by == self.site.region)
    }

    pub fn served_here(&self) -> Vec<(Region, Row)> {
        self.table.load().served_by(&self.site.region).map(|(home, row)| (home.clone(), row.clone())).collect()
    }

    pub fn is_active(&self) -> bool {
        self.table.load().is_active(&self.site.region)
    }

    pub fn changed_within(&self, time: Duration) -> bool {
        self.changed.borrow().elapsed() < time
    }

    pub fn is_confirmed(&self) -> bool {
        self.confirmed.lock().is_some_and(|at| at.elapsed() < 6 * POLL)
    }

    /// Waits until the table satisfies `wanted`, and says whether it does.
    pub async fn wait_for(&self, patience: Duration, wanted: impl Fn(&Table) -> bool) -> bool {
        let mut changes = self.changed.subscribe();
        self.polling.hurry();
        timeout(patience, changes.wait_for(|_| wanted(&self.table.load()))).await.is_ok()
    }

    /// Takes a table from the global store or from a peer, if it is newer.
    pub fn adopt(&self, table: Table) {
        let table = Arc::new(table);
        let before = self.table.rcu(|known| if table.version > known.version { table.clone() } else { known.clone() });
        if table.version <= before.version {
            return;
        }
        for change in table.log.iter().filter(|change| before.version > 0 && !before.log.contains(change)) {
            let (action, note) = (change.action.as_str(), &change.note);
            tracing::warn!(action, of = %change.region, by = ?note.by, reason = ?note.reason, "the routing has changed");
        }
        self.changed.send_replace(Instant::now());
        self.site.registry.tending().hurry();
    }

    /// Changes the table by compare-and-set. `change` sees the version that it will get, and returns
    /// `None` to leave the table as it is.
    pub async fn update<T>(&self, mut change: impl FnMut(&mut Table) -> Option<T>) -> Result<Option<T>, Fault> {
        for attempt in 0..20 {
            let stored: Option<Stored<Table>> = self.site.global.get(TABLE).await?;
            let known = self.table();
            // A store that is behind this node has lost data, and gets the newer table back.
            let current = stored.as_ref().map(|stored| &stored.value).filter(|table| table.version >= known.version);
            let mut table = current.unwrap_or(&known).clone();
            table.version += 1;
            let grew = table.admit_regions(&self.site.config().standbys());
            let result = change(&mut table);
            if let Some(current) = current.filter(|_| result.is_none() && !grew) {
                self.adopt(current.clone());
                return Ok(None);
            }
            if self.site.global.swap(TABLE, stored.as_ref(), &table).await? {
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
            let stored: Option<Stored<Deployment>> = self.site.global.get(DEPLOYMENT).await?;
            if stored.as_ref().is_some_and(|stored| stored.value.salt != known.salt) {
                tracing::error!("the global store now belongs to another deployment, so this node does not use it");
                break;
            }
            let current =
                stored.as_ref().map(|stored| &stored.value).filter(|stored| stored.incarnation >= known.incarnation);
            let mut deployment = current.unwrap_or(&known).clone();
            if current.is_none() {
                self.reincarnate(&mut deployment);
            }
            let changed = change(&mut deployment) || current.is_none();
            if !changed || self.site.global.swap(DEPLOYMENT, stored.as_ref(), &deployment).await? {
                let deployment = Arc::new(deployment);
                self.deployment.rcu(|known| {
                    if known.incarnation > deployment.incarnation { known.clone() } else { deployment.clone() }
                });
                return Ok(deployment);
            }
        }
        Err(Fault::GlobalStoreUnavailable)
    }

    /// Voids the directory, and has every home's server fill the global store again.
    pub fn reincarnate(&self, deployment: &mut Deployment) {
        tracing::warn!("the global store has lost data, and will be rebuilt from the regions");
        deployment.incarnation = (deployment.incarnation + 1).max(Micros::wall_clock().millis());
        deployment.rebuilding = self.site.config().regions.keys().cloned().collect();
    }

    pub async fn run(self: Arc<Self>) {
        loop {
            self.polling.round(POLL, self.poll()).await;
        }
    }

    async fn poll(&self) {
        self.site.global.follow_primary().await;
        if self.update_deployment(|_| false).await.is_ok() && self.update(|_| None::<()>).await.is_ok() {
            *self.confirmed.lock() = Some(Instant::now());
        }
        // The registry's copy lets a node start while the global store is away.
        let copy = document::encode(&(&**self.deployment(), &*self.table()));
        let kept = self.site.registry.note(founding::COPY).await;
        let is_behind = |kept: &[u8]| {
            document::decode::<(Deployment, Table)>(kept).is_ok_and(|(_, table)| table.version <= self.table().version)
        };
        if kept.is_ok_and(|kept| kept.is_none_or(|kept| kept != copy && is_behind(&kept))) {
            let _retried_next_round = self.site.registry.keep_note(founding::COPY, &copy, None).await;
        }
    }
}
