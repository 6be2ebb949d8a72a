//! Regions tell each other their own totals. For each peer, one node of the region does the telling.
//!
//! Changes go as absolute counts, followed by a checksum. Where the peer's differs, all is sent again.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::future::{join_all, try_join_all};
use tokio::task::JoinHandle;

use super::{Hub, STEP};
use crate::{
    external::peer::calls::{SharePage, Totals},
    model::{
        ledger::{Contributor, Counts, PARTITIONS},
        names::Region,
        operation::Fault,
        time::Micros,
    },
};

const ROUND: Duration = Duration::from_millis(50);
const BEAT: Duration = Duration::from_secs(1);
const LEASE: Duration = Duration::from_millis(1500);
/// A call is sent once it holds this much, well below what a peer takes.
const CALL_BYTES: usize = 1024 * 1024;

/// How far a peer has been told.
#[derive(Default)]
struct PeerProgress {
    cursors: [Micros; PARTITIONS as usize],
    at: Option<Instant>,
    /// It may hold a share of this region, which beats must keep alive.
    has_share: bool,
}

impl Hub {
    pub(super) async fn run_exchanges(self: &Arc<Self>) {
        let mut running: HashMap<Region, JoinHandle<()>> = HashMap::new();
        loop {
            running.retain(|_, task| !task.is_finished());
            for peer in self.services.peers.names() {
                running
                    .entry(peer.clone())
                    .or_insert_with(|| crate::external::transport::vital::spawn(self.clone().keep_told(peer)));
            }
            tokio::time::sleep(BEAT).await;
        }
    }

    async fn keep_told(self: Arc<Self>, peer: Region) {
        let registry = &self.services.registry;
        let lock = format!("exchange:{peer}");
        let mut told = PeerProgress::default();
        while self.services.config().regions.contains_key(&peer) {
            if registry.take_lock(&lock, LEASE).await {
                let held = Instant::now();
                let mut has_failed = false;
                while held.elapsed() < LEASE / 3 {
                    let pause = self.tell(&peer, &mut told).await;
                    has_failed = pause.is_err();
                    tokio::time::sleep(pause.unwrap_or(BEAT / 2)).await;
                }
                if has_failed && !registry.is_down() && registry.has_other_nodes() {
                    tokio::time::sleep((2 * LEASE).saturating_sub(held.elapsed()).max(LEASE / 2)).await;
                }
                continue;
            }
            // The sockets are still open, so the peer must not take a silent registry for a dead region.
            if registry.is_down() {
                let _sent_again_soon = self.services.peers.probe(&peer, &Totals::default()).await;
            }
            tokio::time::sleep(LEASE / 2).await;
        }
    }

    /// Returns how long to rest.
    async fn tell(&self, peer: &Region, told: &mut PeerProgress) -> Result<Duration, Fault> {
        let reads = (0..)
            .zip(told.cursors)
            .map(|(partition, cursor)| self.services.registry.own_totals(partition, cursor, &[]));
        let mut call = Totals::default();
        let mut cursors = told.cursors;
        let mut more = false;
        for (partition, page) in (0..).zip(join_all(reads).await) {
            let Ok(Some(page)) = page else { continue };
            cursors[usize::from(partition)] = page.cursor;
            call.counts.extend(page.counts);
            call.checksums.extend(page.checksum.map(|checksum| (partition, checksum)));
            more |= page.checksum.is_none();
        }
        let is_empty = call.checksums.len() == usize::from(PARTITIONS) && call.checksums.values().all(|sum| *sum == 0);
        let beat_due = (told.has_share || !is_empty) && told.at.is_none_or(|at| at.elapsed() >= BEAT);
        if call.counts.is_empty() && !beat_due {
            return Ok(if is_empty { 4 * ROUND } else { ROUND });
        }
        let differing = self.send_totals(peer, call).await?;
        *told = PeerProgress { cursors, at: Some(Instant::now()), has_share: !is_empty || !differing.is_empty() };
        try_join_all(differing.into_iter().map(|partition| self.tell_again(peer, partition))).await?;
        Ok(if more { Duration::ZERO } else { ROUND })
    }

    async fn tell_again(&self, peer: &Region, partition: u8) -> Result<(), Fault> {
        let mut members = self.services.registry.share(partition, None).await?;
        let mut cursor = 0;
        loop {
            let page = self.services.peers.probe(peer, &SharePage { partition, cursor }).await;
            let (stored, next) = page.map_err(|_| Fault::HomeUnreachable)??;
            members.extend(stored);
            cursor = next;
            if cursor == 0 {
                break;
            }
        }
        members.sort();
        members.dedup();
        for part in members.chunks(2000) {
            let Some(page) = self.services.registry.own_totals(partition, Micros(0), part).await? else { break };
            self.send_totals(peer, Totals { counts: page.counts, ..Totals::default() }).await?;
        }
        Ok(())
    }

    /// Returns the partitions whose checksums differ.
    async fn send_totals(&self, peer: &Region, Totals { counts, checksums }: Totals) -> Result<Vec<u8>, Fault> {
        let send =
            async |call: Totals| self.services.peers.probe(peer, &call).await.map_err(|_| Fault::HomeUnreachable)?;
        let mut part = Counts::new();
        let mut bytes = 0;
        for (topic, counts) in counts {
            if bytes > CALL_BYTES {
                send(Totals { counts: std::mem::take(&mut part), ..Totals::default() }).await?;
                bytes = 0;
            }
            bytes += topic.as_str().len()
                + counts.iter().map(|count| 32 + count.member.len() + count.info.len()).sum::<usize>();
            part.insert(topic, counts);
        }
        send(Totals { counts: part, checksums }).await
    }

    /// The receiving end.
    pub async fn take_totals(&self, from: &Region, call: Totals) -> Result<Vec<u8>, Fault> {
        let contributor = Contributor::region(from);
        for step in call.counts.into_iter().collect::<Vec<_>>().chunks(STEP) {
            try_join_all(step.iter().map(|(topic, counts)| self.write(&contributor, None, topic, counts))).await?;
        }
        let beats = self.services.registry.beat(&contributor, false, Duration::ZERO, Duration::ZERO).await;
        let stored = (0..).zip(beats).filter_map(|(partition, beat)| Some((partition, beat.ok()?.checksum)));
        let differing =
            stored.filter(|(partition, stored)| call.checksums.get(partition).is_some_and(|sum| sum != stored));
        Ok(differing.map(|(partition, _)| partition).collect())
    }
}
