//! What regions tell each other about themselves.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use tokio::{task::JoinHandle, time::timeout};

use super::Failover;
use crate::{
    model::{names::Region, routing::Row},
    peer::calls::{Ping, Status},
    sessions::MIRROR,
};

const ROUND: Duration = Duration::from_millis(500);
/// How long a survey waits for a region.
const PATIENCE: Duration = Duration::from_millis(1500);

impl Failover {
    pub fn status(&self) -> Status {
        let (requests, forwards) = self.site.metrics.traffic();
        let round_trip = |peer: Region| (*self.site.peers.peer(&peer).round_trip.lock()).map(|time| (peer, time));
        let sessions = |(home, row): (Region, Row)| {
            let (state, mut counted) = (self.tender.home(&home), self.counted.lock());
            let is_whole = state.all(|gate| gate.epoch == row.epoch && !gate.loading);
            let count = counted.entry(home.clone()).or_default();
            *count = if is_whole { state.sessions() } else { state.sessions().max(*count) };
            (home, *count)
        };
        Status {
            registry_up: !self.site.registry.is_down(),
            global_store_up: self.routing.is_confirmed(),
            sessions: self.routing.served_here().into_iter().map(sessions).collect(),
            mirror_lag: self.tender.homes().values().map(|state| state.backlog(MIRROR).age).max().unwrap_or_default(),
            round_trips: self.site.peers.names().into_iter().filter_map(round_trip).collect(),
            node: Some(self.site.registry.node()),
            requests,
            forwards,
            table: None,
        }
    }

    pub fn answer_ping(&self, ping: &Ping) -> Status {
        let table = self.routing.table();
        if ping.table_version > table.version {
            self.routing.polling.hurry();
        }
        Status { table: (table.version > ping.table_version).then(|| (*table).clone()), ..self.status() }
    }

    /// Asks every region now. Those that do not answer are left out.
    pub async fn survey(&self) -> BTreeMap<Region, Status> {
        let peers = self.site.peers.names();
        let answers = join_all(peers.iter().map(|peer| timeout(PATIENCE, self.ping(peer)))).await;
        let answered = peers.into_iter().zip(answers).filter_map(|(peer, status)| Some((peer, status.ok()??)));
        answered.chain([(self.site.region.clone(), self.status())]).collect()
    }

    /// Makes the other regions look at the table sooner than they would.
    pub(super) async fn spread_table(&self) {
        self.survey().await;
    }

    pub async fn run_pings(self: Arc<Self>) {
        let mut under_way: BTreeMap<Region, JoinHandle<()>> = BTreeMap::new();
        loop {
            under_way.retain(|_, ping| !ping.is_finished());
            for peer in self.site.peers.names() {
                under_way.entry(peer.clone()).or_insert_with(|| {
                    let this = self.clone();
                    tokio::spawn(async move {
                        this.site.peers.follow_dns(&peer).await;
                        this.ping(&peer).await;
                    })
                });
            }
            tokio::time::sleep(ROUND).await;
        }
    }

    async fn ping(&self, peer: &Region) -> Option<Status> {
        let began = Instant::now();
        let mut status = self.site.peers.probe(peer, &Ping { table_version: self.routing.table().version }).await.ok();
        *self.site.peers.peer(peer).round_trip.lock() = status.is_some().then(|| began.elapsed());
        self.counted.lock().extend(status.iter().flat_map(|status| status.sessions.clone()));
        // So a region that is cut off from the global store still learns of a change.
        if let Some(table) = status.as_mut().and_then(|status| status.table.take()) {
            self.routing.adopt(table);
        }
        status
    }
}
