//! Keeps each partition to one Redis process: see `model/primaries.rs`.
//!
//! A write is safe only in the process that the store names. One that is newly named waits before it reads the mirror,
//! so by then the mirror has all that the one before it has called safe.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, sleep, sleep_until, timeout},
};

use crate::{
    external::global::Stored,
    model::{
        fence::grant,
        names::{Epoch, Region},
        operation::Fault,
        primaries::{Identity, Primaries, Primary},
    },
    sessions::Enforcer,
};

const ROUND: Duration = Duration::from_millis(500);
/// How long a new primary waits. The old one's nodes rely on what they have read for four fifths of it.
const HAND_OVER: Duration = Duration::from_millis(1500);
/// A primary that leaves a challenge unanswered for this long has no nodes.
const ABANDONED: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(crate) struct Standings(Mutex<HashMap<Region, Arc<Standing>>>);

#[derive(Default)]
struct Standing {
    /// Held through a look at the store.
    turn: tokio::sync::Mutex<()>,
    last: Mutex<Option<Look>>,
    /// A look leaves out the gates that did not answer, and this does not.
    replaced: Mutex<HashMap<u16, Identity>>,
    read_ahead: Mutex<Option<Stored<Primaries>>>,
    found_replaced: Notify,
    /// When this node last shut all the gates that it has.
    shut_at: Mutex<Option<Instant>>,
}

struct Look {
    sent: Instant,
    partitions: HashMap<u16, Sighting>,
}

#[derive(Clone, Copy)]
struct Sighting {
    own: Identity,
    named: Primary,
    /// When this node first found that gate named, and that challenge.
    named_since: Instant,
    challenged_since: Instant,
}

impl Sighting {
    fn is_replaced(&self) -> bool {
        self.own != self.named.gate
    }

    async fn outwait_predecessor(&self) {
        if self.named.has_replaced {
            sleep_until(self.named_since + HAND_OVER).await;
        }
    }
}

impl Standings {
    fn of(&self, home: &Region) -> Arc<Standing> {
        self.0.lock().entry(home.clone()).or_default().clone()
    }

    /// Whether another process has lately been named for all that this node's Redis holds of some home.
    pub(crate) fn is_replaced(&self) -> bool {
        self.0.lock().values().any(|standing| standing.shut_at.lock().is_some_and(|at| at.elapsed() < ABANDONED / 2))
    }
}

impl Standing {
    fn note(&self, sent: Instant, gates: &[(u16, Identity)], seen: &Primaries) {
        let (mut last, now) = (self.last.lock(), Instant::now());
        let sightings = gates.iter().filter_map(|&(partition, own)| {
            let named = *seen.partitions.get(&partition)?;
            let before = last.as_ref().and_then(|look| look.partitions.get(&partition));
            let named_since = before.filter(|old| old.named.gate == named.gate).map_or(now, |old| old.named_since);
            let challenged_since = before.filter(|old| old.named == named).map_or(now, |old| old.challenged_since);
            Some((partition, Sighting { own, named, named_since, challenged_since }))
        });
        let look = Look { sent, partitions: sightings.collect() };
        let mut replaced = self.replaced.lock();
        replaced.retain(|partition, _| !look.partitions.contains_key(partition));
        replaced
            .extend(look.partitions.iter().filter(|(_, seen)| seen.is_replaced()).map(|(its, seen)| (*its, seen.own)));
        if last.insert(look).partitions.values().any(Sighting::is_replaced) {
            self.found_replaced.notify_one();
        }
    }

    /// Those of the gates that have been replaced, each with a new era if what replaced it has no nodes.
    fn gates_to_shut(&self, gates: &[(u16, Identity)]) -> Vec<(u16, Identity, Option<u32>)> {
        let Some(look) = &*self.last.lock() else { return Vec::new() };
        let replaced = gates.iter().filter_map(|&(partition, gate)| {
            let seen = look.partitions.get(&partition).filter(|seen| seen.own == gate && seen.is_replaced())?;
            Some((partition, gate, (look.sent >= seen.challenged_since + ABANDONED).then_some(seen.named.gate.era + 1)))
        });
        let replaced: Vec<_> = replaced.collect();
        *self.shut_at.lock() = (!gates.is_empty() && replaced.len() == gates.len()).then(Instant::now);
        replaced
    }

    /// If a look that left after `since` found the partition's gate named in that era.
    fn confirms(&self, partition: u16, era: u32, since: Option<Instant>) -> Option<Sighting> {
        let last = self.last.lock();
        let sighting = last.as_ref().filter(|look| Some(look.sent) >= since)?.partitions.get(&partition).copied();
        sighting.filter(|sighting| sighting.own.era == era && !sighting.is_replaced())
    }
}

impl Enforcer {
    pub(crate) async fn watch_primaries(self: Arc<Self>) {
        self.routing.for_each_served(|home, _| self.clone().watch_primaries_of(home)).await;
    }

    async fn watch_primaries_of(self: Arc<Self>, home: Region) {
        let standing = self.standings.of(&home);
        self.maintainer.next_round().await;
        let look = async {
            loop {
                let (began, turn) = (Instant::now(), standing.turn.lock().await);
                let _tried_again_next_round = self.look_at_primaries(&home, &standing).await;
                drop(turn);
                sleep_until(began + ROUND).await;
            }
        };
        // The last look stands while the store is away.
        let keep_shut = async {
            loop {
                let _either_way = timeout(ABANDONED / 3, standing.found_replaced.notified()).await;
                let gates = self.routing.server_of(&home).map(|(_, epoch)| self.gates_in(&home, epoch));
                let replaced = standing.gates_to_shut(&gates.unwrap_or_default());
                if !replaced.is_empty() {
                    self.services.registry.stand_down(&home, ABANDONED, &replaced).await;
                    self.services.registry.maintenance().hurry();
                }
            }
        };
        tokio::join!(look, keep_shut);
    }

    /// The partitions whose gates here were found replaced. That stands until another gate is seen in their place.
    pub(crate) fn replaced_partitions(&self, home: &Region, epoch: Epoch) -> Vec<u16> {
        let (mut replaced, gates) = (self.standings.of(home).replaced.lock().clone(), self.gates_in(home, epoch));
        replaced.retain(|partition, old| gates.iter().all(|(its, gate)| its != partition || gate == old));
        replaced.into_keys().collect()
    }

    /// For a home that is about to come here.
    pub(crate) async fn read_primaries_ahead(self: Arc<Self>, home: Region) {
        let standing = self.standings.of(&home);
        let _turn = standing.turn.lock().await;
        let stored = self.services.global.get(&Primaries::name(&home)).await;
        *standing.read_ahead.lock() = stored.ok().flatten();
    }

    /// For a write that has just reached the mirror.
    pub(super) async fn check_primary(&self, home: &Region, partition: u16, era: u32) -> Result<(), Fault> {
        // A new primary cannot get itself named in a store that is full, and loads all the same.
        if self.services.global.is_full() {
            return Err(Fault::GlobalStoreUnavailable);
        }
        self.sighting(home, partition, era, Instant::now().checked_sub(grant(HAND_OVER))).await.map(drop)
    }

    /// For a search of all the home's partitions.
    pub(super) async fn check_primaries(&self, home: &Region) -> Result<(), Fault> {
        let (_, epoch) = self.routing.server_of(home).ok_or(Fault::NotServed)?;
        for (partition, gate) in self.gates_in(home, epoch) {
            self.check_primary(home, partition, gate.era).await?;
        }
        Ok(())
    }

    /// Whether no other Redis process of the region can decide for the home, so that closing these gates stops it.
    pub(crate) async fn is_only_primary(&self, home: &Region, epoch: Epoch) -> bool {
        let since = Instant::now().checked_sub(grant(HAND_OVER));
        for (partition, gate) in self.gates_in(home, epoch) {
            let Ok(sighting) = self.sighting(home, partition, gate.era, since).await else { return false };
            sighting.outwait_predecessor().await;
        }
        true
    }

    /// Returns once the partition may be loaded from the mirror in that era.
    pub(crate) async fn outwait_old_primary(&self, home: &Region, partition: u16, era: u32) -> Result<(), Fault> {
        match self.sighting(home, partition, era, None).await {
            Ok(sighting) => sighting.outwait_predecessor().await,
            Err(Fault::GlobalStoreUnavailable) if self.services.global.is_full() => {}
            Err(fault) => return Err(fault),
        }
        Ok(())
    }

    async fn sighting(
        &self,
        home: &Region,
        partition: u16,
        era: u32,
        since: Option<Instant>,
    ) -> Result<Sighting, Fault> {
        let standing = self.standings.of(home);
        if let Some(sighting) = standing.confirms(partition, era, since) {
            return Ok(sighting);
        }
        let known_era = || Some(self.maintainer.home(home).gates.get(usize::from(partition))?.as_ref()?.era);
        if known_era() != Some(era) {
            self.maintainer.next_round().await;
        }
        let asked = Instant::now();
        let _turn = timeout(self.services.config().global.timeout, standing.turn.lock()).await;
        // Those that came together share a look.
        let has_looked = standing.last.lock().as_ref().is_some_and(|look| look.sent > asked);
        if !has_looked && standing.confirms(partition, era, since).is_none() {
            self.services.global.breaker().allows().then_some(()).ok_or(Fault::GlobalStoreUnavailable)?;
            Box::pin(self.look_at_primaries(home, &standing)).await?;
        }
        standing.confirms(partition, era, since).ok_or(Fault::RegistryUnavailable)
    }

    async fn look_at_primaries(&self, home: &Region, standing: &Standing) -> Result<(), Fault> {
        let (global, name) = (&self.services.global, Primaries::name(home));
        let (_, epoch) = self.routing.server_of(home).filter(|_| self.routing.serves(home)).ok_or(Fault::NotServed)?;
        for attempt in 0..5 {
            let sent = Instant::now();
            // One of an earlier epoch is written over, which shows whether it still stood.
            let read_ahead = standing.read_ahead.lock().take().filter(|stored| stored.value.epoch < epoch);
            let stored = if read_ahead.is_some() { read_ahead } else { global.get(&name).await? };
            let (gates, before) = (self.gates_in(home, epoch), stored.as_ref().map(|stored| stored.value.clone()));
            let seen = before.clone().unwrap_or_default().as_seen_from(epoch, &gates, rand::random());
            let seen = seen.ok_or(Fault::NotServed)?;
            if gates.is_empty() || before.as_ref() == Some(&seen) || global.swap(&name, stored.as_ref(), &seen).await? {
                standing.note(sent, &gates, &seen);
                return Ok(());
            }
            sleep(Duration::from_millis(rand::random_range(0..=10 * attempt))).await;
        }
        Err(Fault::GlobalStoreUnavailable)
    }

    fn gates_in(&self, home: &Region, epoch: Epoch) -> Vec<(u16, Identity)> {
        let state = self.maintainer.home(home);
        let gates = (0..).zip(&state.gates).filter_map(|(partition, gate)| Some((partition, gate.as_ref()?)));
        let served = gates.filter(|(_, gate)| gate.epoch == epoch && (gate.open || gate.closed));
        served.map(|(partition, gate)| (partition, Identity { era: gate.era, process: gate.process })).collect()
    }
}
