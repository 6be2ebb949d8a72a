//! Compares what this node lacks with what its peers say, to tell a fault of its own from one that all share.
//!
//! A node sends its clients away for a part that it lacks only while a peer, or another node of its region, lacks
//! nothing. That one stays ready, so no such fault takes all regions out.

use std::time::Duration;

use tokio::time::Instant;

use super::siblings::KEPT;

/// A peer that misses this many pings' time is out of reach.
pub(super) const SILENCE: Duration = Duration::from_secs(2);
/// Regions notice a shared fault, and its end, within this time of each other.
const SETTLED: Duration = Duration::from_secs(4);

/// Where a client could be better served.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Lack {
    InRegion,
    Anywhere,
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

    /// Returns whether the lack is this node's own fault.
    pub fn note_own_state(&mut self, is_ready: bool, lack: Option<Lack>) -> bool {
        let now = Instant::now();
        self.sound_since = (is_ready && lack.is_none()).then(|| self.sound_since.unwrap_or(now));
        self.lacking_since = lack.is_some().then(|| self.lacking_since.unwrap_or(now));
        let Some(since) = self.lacking_since else { return false };
        let has_stayed_sound = |heard_at: Option<Instant>, delay: Duration| {
            is_within(heard_at, SILENCE + SILENCE / 2) && heard_at > Some(since + SETTLED + delay)
        };
        // A sibling's note may be as old as it is kept.
        has_stayed_sound(self.sibling_sound_at, KEPT)
            || lack == Some(Lack::Anywhere) && has_stayed_sound(self.peer_sound_at, Duration::ZERO)
    }

    /// False once every peer that can say so says that it cannot call this region.
    pub fn is_callable(&self) -> bool {
        is_within(self.callable_at, SILENCE) || !is_within(self.uncallable_at, SILENCE)
    }

    pub fn is_lacking(&self) -> bool {
        self.lacking_since.is_some()
    }

    pub fn is_sound(&self) -> bool {
        self.sound_since.is_some_and(|since| since.elapsed() >= SETTLED)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After how many seconds of a lack the node blames itself, if it hears so each second.
    async fn blamed_after(lack: Lack, hear: impl Fn(&mut Hearsay, u64)) -> Option<u64> {
        let mut hearsay = Hearsay::default();
        for second in 0..20 {
            hear(&mut hearsay, second);
            if hearsay.note_own_state(true, Some(lack)) {
                return Some(second);
            }
            tokio::time::advance(Duration::from_secs(1)).await;
        }
        None
    }

    #[tokio::test(start_paused = true)]
    async fn a_lack_is_ones_own_only_if_another_stays_sound_for_longer_than_a_shared_one_takes_to_show() {
        assert_eq!(blamed_after(Lack::Anywhere, |it, _| it.note_report(true, false)).await, Some(5));
        assert_eq!(blamed_after(Lack::Anywhere, |it, second| it.note_report(second <= 4, false)).await, None);
        assert_eq!(blamed_after(Lack::InRegion, |it, _| it.note_report(true, false)).await, None);
    }

    #[tokio::test(start_paused = true)]
    async fn a_siblings_note_that_may_be_from_before_a_shared_lack_blames_nobody() {
        assert_eq!(blamed_after(Lack::InRegion, |it, second| it.note_sibling(second <= 6)).await, None);
        assert_eq!(blamed_after(Lack::InRegion, |it, _| it.note_sibling(true)).await, Some(7));
    }

    #[tokio::test(start_paused = true)]
    async fn one_peer_that_can_call_back_keeps_a_region_callable() {
        let mut hearsay = Hearsay::default();
        hearsay.note_report(true, false);
        hearsay.note_report(true, true);
        assert!(hearsay.is_callable());
        tokio::time::advance(SILENCE).await;
        hearsay.note_report(true, true);
        assert!(!hearsay.is_callable());
    }
}
