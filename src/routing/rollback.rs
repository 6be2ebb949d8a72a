//! Notices a global store that has gone back in time, or that is not the one which other nodes use.
//!
//! Each region counts up a serial in the store, and keeps the latest in its registry. A store that shows
//! less is an older copy, whichever processes have restarted since.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures_util::future::try_join_all;
use tokio::time::Instant;

use super::{DEPLOYMENT, Routing};
use crate::{
    external::global::{Offer, Standing, Stored},
    model::{
        continuity::{HighWater, RegionRecord},
        document,
        names::{Handle, Region},
        operation::Fault,
        routing::Deployment,
    },
};

/// How long a peer's word counts. If its store was rolled back and it has died, nobody would mend that store.
const PEER_WORD: Duration = Duration::from_secs(5);
/// One node of a region raises the serial. Another steps in when it has not for this long.
const TURN: Duration = Duration::from_millis(1500);

#[derive(Default)]
pub(super) struct RollbackDetector {
    own: HighWater,
    peers: BTreeMap<Region, (HighWater, Instant)>,
    /// Each region's registry, as the store last named it.
    registries: BTreeMap<Region, Handle>,
    objection: Option<&'static str>,
}

/// What the store is held against. All of it is from before the store is read.
struct Evidence {
    known: Arc<Deployment>,
    marks: Vec<(Region, HighWater)>,
    /// The latest incarnation that anybody has named.
    newest: u64,
}

pub(super) fn high_water_note(region: &Region) -> String {
    format!("high-water:{region}")
}

impl Routing {
    pub(crate) fn high_water(&self) -> HighWater {
        self.rollback_detector.lock().own
    }

    pub(crate) fn note_high_water(&self, peer: &Region, high_water: HighWater) {
        self.rollback_detector.lock().peers.insert(peer.clone(), (high_water, Instant::now()));
    }

    pub(crate) fn registry_of(&self, region: &Region) -> Option<Handle> {
        self.rollback_detector.lock().registries.get(region).copied()
    }

    /// Why this node does not use the global store, though it answers.
    pub(crate) fn objection_to_store(&self) -> Option<&'static str> {
        self.rollback_detector.lock().objection
    }

    /// Learns what the region's other nodes have written, and those before a restart.
    pub(super) async fn recall_high_water(&self) {
        let kept = self.services.registry.note(&high_water_note(&self.services.region)).await.ok().flatten();
        self.raise_high_water(kept.and_then(|bytes| document::decode(&bytes).ok()).unwrap_or_default());
    }

    fn raise_high_water(&self, to: HighWater) {
        let mut rollback_detector = self.rollback_detector.lock();
        rollback_detector.own = rollback_detector.own.max(to);
    }

    /// Holds the store against what this region has written, and `with_peers` against what they have.
    /// A store that has lost any of it begins a new incarnation. Returns this region's record.
    pub(super) async fn verify_store(&self, with_peers: bool) -> Result<Option<Stored<RegionRecord>>, Fault> {
        let evidence = self.evidence(with_peers);
        let global = &self.services.global;
        let names: Vec<_> = evidence.marks.iter().map(|(region, _)| RegionRecord::name(region)).collect();
        let records = try_join_all(names.iter().map(|name| global.peek::<RegionRecord>(name)));
        let (stored, records) = tokio::try_join!(global.peek::<Deployment>(DEPLOYMENT), records)?;
        self.judge_store(evidence, stored, records).await
    }

    /// Makes the offers, and verifies the store in the same call. A claim in a store that has just lost data must not count.
    pub(super) async fn offer_and_verify(&self, offers: &[Offer]) -> Result<Vec<Standing>, Fault> {
        let evidence = self.evidence(false);
        let reads =
            [&RegionRecord::name(&self.services.region), DEPLOYMENT].map(|name| Offer::new::<()>(name, None, None));
        let mut found = self.services.global.offer(&[offers, &reads].concat()).await?;
        let (stored, record) = found.pop().zip(found.pop()).ok_or(Fault::Other)?;
        self.judge_store(evidence, stored.read()?, vec![record.read()?]).await?;
        Ok(found)
    }

    fn evidence(&self, with_peers: bool) -> Evidence {
        let known = self.deployment.load_full();
        let mut marks = vec![(self.services.region.clone(), self.high_water())];
        let peers = self.rollback_detector.lock().peers.clone().into_iter();
        marks.extend(peers.filter(|(_, (_, at))| at.elapsed() < PEER_WORD).map(|(peer, (mark, _))| (peer, mark)));
        let newest = marks.iter().map(|(_, mark)| mark.incarnation).max().unwrap_or(0);
        marks.truncate(if with_peers { marks.len() } else { 1 });
        Evidence { known, marks, newest }
    }

    async fn judge_store(
        &self,
        Evidence { known, marks, newest }: Evidence,
        stored: Option<Stored<Deployment>>,
        mut records: Vec<Option<Stored<RegionRecord>>>,
    ) -> Result<Option<Stored<RegionRecord>>, Fault> {
        let stored = stored.map(|stored| stored.value);
        let incarnation = stored.as_ref().map_or(0, |stored| stored.incarnation);
        self.object(if stored.as_ref().is_some_and(|stored| stored.salt != known.salt) {
            Some("the global store belongs to another deployment")
        } else if newest > incarnation.max(known.incarnation) {
            Some("other nodes use a newer global store than this node's; give it the same [global]")
        } else {
            None
        })?;

        let mut has_lost = false;
        for ((region, mark), record) in marks.iter().zip(&records) {
            let record = record.as_ref().map(|stored| &stored.value);
            has_lost |= mark.proves_loss(incarnation, record);
            self.rollback_detector.lock().registries.extend(record.map(|record| (region.clone(), record.registry)));
        }
        match stored.filter(|stored| stored.incarnation >= known.incarnation && !has_lost) {
            Some(stored) => drop(self.adopt_deployment(stored)),
            None => {
                let begin_anew = |deployment: &mut Deployment| {
                    let is_first_to_notice = deployment.incarnation == incarnation;
                    if is_first_to_notice {
                        self.reincarnate(deployment);
                    }
                    is_first_to_notice
                };
                self.update_deployment(begin_anew).await?;
            }
        }
        Ok(records.swap_remove(0))
    }

    fn object(&self, objection: Option<&'static str>) -> Result<(), Fault> {
        self.rollback_detector.lock().objection = objection;
        self.services.global.breaker().bar(objection.is_some());
        objection.map_or(Ok(()), |_| Err(Fault::GlobalStoreUnavailable))
    }

    /// Names this region's registry in the store, with the next serial. False if the record has changed.
    pub(super) async fn write_record(
        &self,
        registry: Handle,
        old: Option<&Stored<RegionRecord>>,
    ) -> Result<bool, Fault> {
        let incarnation = self.deployment().incarnation;
        let serial = old.map_or(0, |old| old.value.serial).max(self.high_water().serial) + 1;
        if !self
            .services
            .global
            .swap(&RegionRecord::name(&self.services.region), old, &RegionRecord { registry, serial })
            .await?
        {
            return Ok(false);
        }
        self.raise_high_water(HighWater { incarnation, serial });
        let note = document::encode(&self.high_water());
        let _written_again_soon =
            self.services.registry.keep_note(&high_water_note(&self.services.region), &note, None).await;
        Ok(true)
    }

    pub(super) async fn takes_turn_with_serial(&self) -> bool {
        self.services.registry.is_leader() && self.services.registry.take_lock("serial", TURN).await
    }

    /// For a node that stops: a copy of the store that lacks its last writes then lacks this one too.
    pub(crate) async fn raise_serial(&self) -> Result<(), Fault> {
        let record = self.verify_store(false).await?;
        match self.registry_id().filter(|id| record.as_ref().is_some_and(|record| record.value.registry == *id)) {
            Some(id) => self.write_record(id, record.as_ref()).await.map(drop),
            None => Ok(()),
        }
    }
}
