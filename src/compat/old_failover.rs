//! What `failover` had when one type did all of it.

use std::{collections::BTreeMap, sync::Arc};

use super::forward;
use crate::{
    external::{
        peer::calls::{Ping, Release, Status},
        registry::Batch,
    },
    failover::{Change, Failover, Planned},
    model::{error::Error, names::Region, operation::Fault},
};

forward! {
    Failover;
    changes.change(change: &Change) -> Result<Planned, Error>;
    changes.release(call: &Release) -> bool;
    mirror_feed.mirror(home: &Region, batch: &Batch) -> Result<(), Fault>;
    pings.survey() -> BTreeMap<Region, Status>;
}

#[doc(hidden)]
impl Failover {
    pub fn status(&self) -> Status {
        self.pings.status()
    }

    pub fn answer_ping(&self, ping: &Ping) -> Status {
        self.pings.answer_ping(ping)
    }

    pub async fn run_leases(self: Arc<Self>) {
        tokio::join!(self.fences.clone().run_leases(), self.successors.clone().run());
    }

    pub async fn run_takeovers(self: Arc<Self>) {
        self.fences.clone().run_takeovers().await;
    }

    pub async fn run_change_timeouts(self: Arc<Self>) {
        self.changes.clone().run_timeouts().await;
    }

    pub async fn run_pings(self: Arc<Self>) {
        self.pings.clone().run().await;
    }

    pub async fn run_resync(self: Arc<Self>) {
        self.resync.clone().run().await;
    }

    pub async fn run_mirror_cleanup(self: Arc<Self>) {
        self.mirror_cleanup.clone().run().await;
    }

    pub async fn run_mirror_cleaning(self: Arc<Self>) {
        self.mirror_cleanup.clone().run().await;
    }
}
