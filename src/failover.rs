//! Losing a region: leases and takeover, the operator's changes, and keeping the mirror whole.

mod changes;
mod leases;
mod mirroring;
mod resync;
mod status;
mod takeover;

use std::sync::Arc;

pub use self::changes::{Change, Planned};
use crate::{
    model::names::Region,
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
    pub counted: parking_lot::Mutex<std::collections::BTreeMap<Region, u64>>,
}

fn lease_name(home: &Region) -> String {
    format!("lease:{home}")
}
