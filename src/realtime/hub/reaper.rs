//! This node's beat in the ledger, and the reaping of contributors whose beat has stopped.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::future::try_join_all;
use tokio::task::JoinHandle;

use super::{Hub, STEP};
use crate::model::{
    ledger::{Contributor, Count, Counts},
    operation::Fault,
    time::Micros,
};

const EVERY: Duration = Duration::from_millis(500);
const LEASE: Duration = Duration::from_millis(1500);

#[derive(Default)]
pub struct Beats {
    last: Option<Instant>,
    /// This node has beaten before, so a gap in the book is an outage and not a first start.
    veteran: bool,
    reaping: Option<JoinHandle<()>>,
}

impl Hub {
    /// A checksum that differs means that this node was thought dead, or that Redis has lost data.
    pub(super) async fn beat_if_due(self: &Arc<Self>, beats: &mut Beats) {
        if beats.last.is_some_and(|last| last.elapsed() < EVERY) {
            return;
        }
        let registry = &self.services.registry;
        let settings = self.services.config().sockets.clone();
        let results = if registry.is_leader() {
            let beat = registry.beat(&self.me, beats.veteran, settings.node_timeout, settings.region_timeout);
            tokio::join!(beat, self.announce_postponed()).0
        } else if self.share.lock().is_empty() {
            beats.veteran = true;
            Vec::new()
        } else {
            registry.report(&self.me).await
        };
        beats.last = Some(Instant::now());
        let mut dead = Vec::new();
        for (partition, beat) in (0..).zip(results) {
            let Ok(beat) = beat else { continue };
            beats.veteran = true;
            dead.extend(beat.dead.into_iter().map(|(contributor, heard)| (partition, contributor, heard)));
            if beat.checksum != self.share.lock().checksum(partition)
                && let Ok(stored) = registry.share(partition, Some(&self.me)).await
            {
                self.share.lock().doubt(partition, stored);
                self.rounds.hurry();
            }
        }
        if !dead.is_empty() && beats.reaping.as_ref().is_none_or(JoinHandle::is_finished) {
            let hub = self.clone();
            beats.reaping = Some(tokio::spawn(async move {
                if let Err(fault) = hub.reap(dead).await {
                    tracing::debug!("a dead share stays for now, because {fault}");
                }
            }));
        }
    }

    /// Each topic is one atomic step, so whoever holds the lease next goes on where this one stopped.
    async fn reap(&self, dead: Vec<(u8, Contributor, Micros)>) -> Result<(), Fault> {
        let registry = &self.services.registry;
        for (partition, contributor, heard) in dead {
            if !registry.take_lock("reaper", LEASE).await {
                break;
            }
            let mut zeros = Counts::new();
            for (topic, member) in registry.share(partition, Some(&contributor)).await? {
                zeros.entry(topic).or_default().push(Count { member, ..Count::default() });
            }
            for step in zeros.into_iter().collect::<Vec<_>>().chunks(STEP) {
                try_join_all(step.iter().map(|(topic, counts)| self.write(&contributor, Some(heard), topic, counts)))
                    .await?;
            }
        }
        Ok(())
    }
}
