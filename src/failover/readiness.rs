//! Holds what this node lacks against what its peers say, to tell a fault of its own from one that all share.
//!
//! A node sends its clients away for a part that it lacks only while a peer, or another node of its region, lacks
//! nothing. That one stays ready, so no such fault takes all regions out.

use std::time::Duration;

use tokio::time::Instant;

use super::{Failover, siblings::KEPT};
use crate::model::{admin::Trouble, names::Region, operation::Fault};

/// A peer that misses this many pings' time is out of reach.
const SILENCE: Duration = Duration::from_secs(2);
/// Regions notice a shared fault, and its end, within this time of each other.
const SETTLED: Duration = Duration::from_secs(4);

const SHARD: &str = "shard_unreachable";

/// What only the node's other parts know.
pub(crate) struct Symptoms {
    pub is_registry_full: bool,
    pub is_stopping: bool,
    pub missing_issuer: Option<String>,
}

#[derive(Default)]
pub(super) struct Hearsay {
    /// When there was last a sign that a peer can call this region, and word that one cannot.
    callable_at: Option<Instant>,
    uncallable_at: Option<Instant>,
    peer_sound_at: Option<Instant>,
    sibling_sound_at: Option<Instant>,
    sound_since: Option<Instant>,
    lacking_since: Option<Instant>,
}

fn is_within(at: Option<Instant>, time: Duration) -> bool {
    at.is_some_and(|at| at.elapsed() < time)
}

impl Hearsay {
    pub fn note_report(&mut self, is_sound: bool, cannot_call_back: bool) {
        let now = Some(Instant::now());
        *(if cannot_call_back { &mut self.uncallable_at } else { &mut self.callable_at }) = now;
        self.peer_sound_at = now.filter(|_| is_sound).or(self.peer_sound_at);
    }

    pub fn note_call(&mut self, is_from_silent_peer: bool) {
        self.callable_at = is_from_silent_peer.then(Instant::now).or(self.callable_at);
    }

    pub fn note_sibling(&mut self, is_sound: bool) {
        self.sibling_sound_at = is_sound.then(Instant::now).or(self.sibling_sound_at);
    }

    pub fn is_lacking(&self) -> bool {
        self.lacking_since.is_some()
    }

    pub fn is_sound(&self) -> bool {
        self.sound_since.is_some_and(|since| since.elapsed() >= SETTLED)
    }
}

impl Failover {
    /// False once every peer that can say so says that it cannot call this region.
    pub(super) fn is_callable(&self) -> bool {
        let hearsay = self.hearsay.lock();
        is_within(hearsay.callable_at, SILENCE) || !is_within(hearsay.uncallable_at, SILENCE)
    }

    pub(super) fn is_out_of_reach(&self, peer: &Region) -> bool {
        let silence = self.silence_of(peer);
        let has_timed_out = silence > self.services.config().peers.timeout + SILENCE / 2;
        has_timed_out || silence > SILENCE && self.services.peers.peer(peer).breaker.is_open()
    }

    /// The troubles of parts that all homes depend on. `of_homes` has the others.
    pub(super) fn troubles_of_parts(&self, symptoms: &Symptoms, of_homes: &[Trouble]) -> Vec<Trouble> {
        let me = &self.services.region;
        let lack = self.lack(symptoms);
        let is_ready = self.routing.is_active() && !symptoms.is_stopping && of_homes.iter().all(Trouble::is_shared);
        let (mut hearsay, now) = (self.hearsay.lock(), Instant::now());
        hearsay.sound_since = (is_ready && lack.is_none()).then(|| hearsay.sound_since.unwrap_or(now));
        hearsay.lacking_since = lack.is_some().then(|| hearsay.lacking_since.unwrap_or(now));
        // Another region would only forward to the same shard.
        let peers_help = lack.as_ref().is_some_and(|(cause, _)| *cause != SHARD);
        let has_stayed_sound = |heard_at: Option<Instant>, delay: Duration| {
            is_within(heard_at, SILENCE + SILENCE / 2)
                && heard_at > hearsay.lacking_since.map(|since| since + SETTLED + delay)
        };
        // A sibling's note may be as old as it is kept.
        let is_own_fault = has_stayed_sound(hearsay.sibling_sound_at, KEPT)
            || peers_help && has_stayed_sound(hearsay.peer_sound_at, Duration::ZERO);
        let detour = self.services.global.detour().map(|way| {
            ("global_store_detour", format!("its own way to the global store is down, so it goes through {way}"))
        });
        let trouble = |(cause, detail): (&str, String)| Trouble { home: me.to_string(), cause: cause.into(), detail };
        lack.filter(|_| is_own_fault).or(detour).map(trouble).into_iter().collect()
    }

    /// A part without which some of this node's clients get errors.
    fn lack(&self, symptoms: &Symptoms) -> Option<(&'static str, String)> {
        let (table, me) = (self.routing.table(), &self.services.region);
        let servers = table.rows.values().filter(|row| row.settled.0 > 0).map(|row| &row.served_by);
        let silent =
            servers.filter(|server| *server != me).find(|server| self.silence_of(server) > SILENCE + SILENCE / 2);
        let has_store = self.routing.is_confirmed() || self.routing.objection_to_store().is_some();
        if !has_store && self.services.config().global.is_set() {
            Some((
                "global_store_unreachable",
                format!("others reach it, but {}", self.explain(Fault::GlobalStoreUnavailable)),
            ))
        } else if let Some(server) = silent {
            Some(("peer_unreachable", format!("others reach {server}, and this node does not")))
        } else if let Some(shard) = self.services.registry.lost_shards().pop() {
            Some((SHARD, format!("other nodes reach all shards, but {shard}")))
        } else {
            let issuer = symptoms.missing_issuer.as_ref()?;
            Some(("issuer_unreachable", format!("others have the keys at {issuer}, and this node cannot fetch them")))
        }
    }
}
