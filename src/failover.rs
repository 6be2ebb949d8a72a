//! Losing a region: leases and takeover, the operator's changes, and keeping the mirror whole.

mod changes;
mod cleaning;
mod forgetting;
mod holds;
mod leases;
mod mirroring;
mod pleas;
mod resync;
mod revocations;
mod status;
mod takeover;
mod troubles;
mod upkeep;

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Instant,
};

use parking_lot::Mutex;
use tokio::sync::Semaphore;

pub use self::changes::{Change, Planned};
use crate::{
    model::{admin::Trouble, names::Region},
    routing::{Routing, directory::Directory},
    sessions::{Enforcer, Sessions, Tender},
    site::Site,
};

pub struct Failover {
    pub site: Arc<Site>,
    pub routing: Arc<Routing>,
    pub directory: Arc<Directory>,
    pub tender: Arc<Tender>,
    pub enforcer: Arc<Enforcer>,
    pub sessions: Arc<Sessions>,
    /// Each home's sessions as last counted, which stands in while it is loading or its server is silent.
    pub counted: Mutex<BTreeMap<Region, u64>>,
    began: Instant,
    /// When each peer last answered a ping, and whether it had the global store then.
    answered: Mutex<BTreeMap<Region, (Instant, bool)>>,
    setbacks: Mutex<HashMap<(Region, &'static str), upkeep::Setback>>,
    troubles: Mutex<Vec<Trouble>>,
    resyncing: Semaphore,
    stepping: tokio::sync::Mutex<()>,
}

impl Failover {
    pub(crate) fn new(
        site: Arc<Site>,
        routing: Arc<Routing>,
        directory: Arc<Directory>,
        tender: Arc<Tender>,
        enforcer: Arc<Enforcer>,
        sessions: Arc<Sessions>,
    ) -> Arc<Self> {
        let ((counted, answered, setbacks, troubles), began) = (Default::default(), Instant::now());
        Arc::new(Self {
            site,
            routing,
            directory,
            tender,
            enforcer,
            sessions,
            counted,
            began,
            answered,
            setbacks,
            troubles,
            resyncing: Semaphore::new(2 * resync::STEP),
            stepping: Default::default(),
        })
    }
}
