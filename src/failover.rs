//! Losing a region: leases and takeover, the operator's changes, and keeping the mirror whole.

mod background;
mod changes;
mod directory_cleanup;
mod fence;
mod holds;
mod mirror_cleanup;
mod mirroring;
mod readiness;
mod resync;
mod revocations;
mod siblings;
mod skew;
mod status;
mod stranded;
mod successors;
mod troubles;

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use parking_lot::Mutex;
use tokio::{sync::Semaphore, time::Instant};

pub use self::changes::{Change, Planned};
pub(crate) use self::readiness::Symptoms;
use crate::{
    external::services::Services,
    model::{
        admin::{Skews, Trouble},
        fence::Lease,
        names::Region,
    },
    routing::{Routing, directory::Directory},
    sessions::{Enforcer, Maintainer, Sessions},
};

pub struct Failover {
    pub services: Arc<Services>,
    #[doc(hidden)]
    pub site: Arc<Services>,
    pub routing: Arc<Routing>,
    pub directory: Arc<Directory>,
    pub maintainer: Arc<Maintainer>,
    #[doc(hidden)]
    pub tender: Arc<Maintainer>,
    pub enforcer: Arc<Enforcer>,
    pub sessions: Arc<Sessions>,
    /// Each home's sessions as last counted, which stands in while it is loading or its server is silent.
    pub counted: Mutex<BTreeMap<Region, u64>>,
    began: Instant,
    /// The leases of the homes that this region is taking over.
    claims: Mutex<HashMap<Region, Lease>>,
    answered: Mutex<BTreeMap<Region, status::LastAnswer>>,
    /// When each peer last said that it is fit.
    fit_at: Mutex<BTreeMap<Region, Instant>>,
    hearsay: Mutex<readiness::Hearsay>,
    skews: Mutex<BTreeMap<Region, Skews>>,
    /// That of another node of this region.
    noted_skew: Mutex<f64>,
    stranded: Mutex<Vec<stranded::Stranded>>,
    setbacks: Mutex<HashMap<(Region, &'static str), background::Setback>>,
    troubles: Mutex<Vec<Trouble>>,
    sibling_troubles: Mutex<Vec<Trouble>>,
    resyncing: Semaphore,
    stepping: tokio::sync::Mutex<()>,
}

impl Failover {
    pub(crate) fn new(
        services: Arc<Services>,
        routing: Arc<Routing>,
        directory: Arc<Directory>,
        maintainer: Arc<Maintainer>,
        enforcer: Arc<Enforcer>,
        sessions: Arc<Sessions>,
    ) -> Arc<Self> {
        let began = Instant::now();
        Arc::new(Self {
            site: services.clone(),
            services,
            routing,
            directory,
            tender: maintainer.clone(),
            maintainer,
            enforcer,
            sessions,
            counted: Default::default(),
            began,
            claims: Default::default(),
            answered: Default::default(),
            fit_at: Default::default(),
            hearsay: Default::default(),
            skews: Default::default(),
            noted_skew: Default::default(),
            stranded: Default::default(),
            setbacks: Default::default(),
            troubles: Default::default(),
            sibling_troubles: Default::default(),
            resyncing: Semaphore::new(2 * resync::STEP),
            stepping: Default::default(),
        })
    }
}
