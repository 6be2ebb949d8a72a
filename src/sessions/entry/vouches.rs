//! The vouches that this node has placed, and those that it has heard of.
//!
//! A degraded 204 promises that its session lives on. So the node that gives one places a vouch on the home,
//! which reaches the home's server through the global store or through any peer. `failover/vouches.rs` carries them.

use std::{collections::HashMap, time::Duration};

use parking_lot::Mutex;
use tokio::{sync::Notify, time::Instant};

use crate::model::{
    names::{Handle, Region},
    session_id::SessionId,
    time::Micros,
    vouch::{Reprieve, Vouch},
};

/// How long a vouch names a session after answering it. Many renewals must be missed to miss the session.
const WINDOW: Duration = Duration::from_secs(6);
/// With more sessions in that time, a vouch is for all of the home's.
const MOST_NAMED: usize = 100;
/// A vouch that stands still this long has lost its node, or its way. Its last heartbeats are then unknown.
const STILL: Duration = Duration::from_secs(3);
/// By now every node of the serving region has seen a vouch's last renewal.
const SPENT: Duration = Duration::from_secs(10);
const FORGOTTEN: Duration = Duration::from_secs(60);

pub struct Vouches {
    node: Handle,
    /// A clock that never steps back.
    began: (Instant, Micros),
    own: Mutex<HashMap<Region, Own>>,
    known: Mutex<HashMap<(Region, Handle), Known>>,
    /// When the global store or a peer last answered.
    contact: Mutex<Instant>,
    pub(crate) placed: Notify,
}

struct Own {
    answered: HashMap<SessionId, Instant>,
    overflowed_at: Option<Instant>,
    since: Micros,
    placed_at: Instant,
    needed_at: Instant,
    /// When the last renewal left that somebody took.
    shown_at: Option<Instant>,
}

struct Known {
    vouch: Vouch,
    changed_at: Instant,
    /// The renewal that was last carried out here.
    applied: Micros,
    was_still: bool,
}

impl Vouches {
    pub(crate) fn new(node: Handle) -> Self {
        let now = Instant::now();
        Self {
            node,
            began: (now, Micros::wall_clock()),
            own: Default::default(),
            known: Default::default(),
            contact: Mutex::new(now),
            placed: Default::default(),
        }
    }

    fn time_of(&self, instant: Instant) -> Micros {
        self.began.1.plus(instant - self.began.0)
    }

    /// Places a vouch on the home or keeps it up, and names a session in it.
    pub(crate) fn place(&self, home: &Region, id: Option<&SessionId>) {
        let mut all = self.own.lock();
        let now = Instant::now();
        let own = all.entry(home.clone()).or_insert_with(|| {
            self.placed.notify_one();
            Own {
                answered: Default::default(),
                overflowed_at: Default::default(),
                since: Default::default(),
                placed_at: now,
                needed_at: now,
                shown_at: Default::default(),
            }
        });
        own.needed_at = now;
        match id {
            Some(id) if own.answered.len() < MOST_NAMED || own.answered.contains_key(id) => {
                own.answered.insert(id.clone(), now);
            }
            Some(_) => own.overflowed_at = Some(now),
            None => {}
        }
    }

    /// Renews this node's vouches, and ends those that nothing has needed for a while.
    pub(crate) fn renew(&self) -> Vec<Vouch> {
        let mut all = self.own.lock();
        let mut renewed = Vec::new();
        all.retain(|home, own| {
            let is_old = |at: &Instant| at.elapsed() > WINDOW;
            let old = own.answered.extract_if(|_, at| is_old(at)).map(|(_, at)| at);
            let left_out = old.chain(own.overflowed_at.take_if(|at| is_old(at))).max();
            own.since = left_out.map_or(own.since, |at| own.since.max(self.time_of(at)));
            let sessions = own.overflowed_at.is_none().then(|| own.answered.keys().map(SessionId::unsigned).collect());
            let at = self.time_of(Instant::now());
            let is_over = own.needed_at.elapsed() > STILL / 2;
            renewed.push(Vouch { home: home.clone(), node: self.node, at, since: own.since, sessions, is_over });
            !is_over
        });
        drop(all);
        self.hear(renewed.iter().cloned());
        renewed
    }

    /// Notes that the store or a peer answered a call that left at `sent`, and took these vouches with it.
    pub(crate) fn note_contact(&self, sent: Instant, taken: &[Vouch]) {
        let mut contact = self.contact.lock();
        *contact = sent.max(*contact);
        drop(contact);
        for vouch in taken.iter().filter(|vouch| vouch.node == self.node && !vouch.is_over) {
            if let Some(own) = self.own.lock().get_mut(&vouch.home) {
                own.shown_at = own.shown_at.max(Some(sent));
            }
        }
    }

    /// For how long neither the store nor a peer has answered.
    pub(crate) fn time_alone(&self) -> Duration {
        self.contact.lock().elapsed()
    }

    /// For how long nobody may have heard of the home's heartbeats. A store can answer and still take no vouch.
    pub(crate) fn time_untold(&self, home: &Region) -> Duration {
        let untold = self.own.lock().get(home).map(|own| own.shown_at.unwrap_or(own.placed_at).elapsed());
        self.time_alone().max(untold.unwrap_or_default())
    }

    /// Whether the home's server would hear everyone if this node fell silent now.
    pub(crate) fn is_shown(&self, home: &Region) -> bool {
        self.own.lock().get(home).and_then(|own| own.shown_at).is_some_and(|at| at.elapsed() < STILL)
    }

    pub(crate) fn hear(&self, vouches: impl IntoIterator<Item = Vouch>) {
        let mut all = self.known.lock();
        all.retain(|_, known| known.changed_at.elapsed() < FORGOTTEN);
        for vouch in vouches {
            let key = (vouch.home.clone(), vouch.node);
            let before = all.get(&key).map(|known| (known.vouch.at, known.applied));
            if before.is_none_or(|(at, _)| at < vouch.at) {
                let applied = before.map_or(Micros(0), |(_, applied)| applied);
                all.insert(key, Known { vouch, changed_at: Instant::now(), applied, was_still: false });
            }
        }
    }

    /// What to tell a peer: this node's vouches, and others' on the homes that `is_theirs` picks.
    pub(crate) fn news(&self, is_theirs: impl Fn(&Region) -> bool) -> Vec<Vouch> {
        let all = self.known.lock();
        let fresh = all.values().filter(|known| known.changed_at.elapsed() < STILL).map(|known| &known.vouch);
        fresh.filter(|vouch| vouch.node == self.node || is_theirs(&vouch.home)).cloned().collect()
    }

    /// For the home's server: what has come up since it last asked, and the sessions to count as heard.
    pub(crate) fn take_demands(&self, home: &Region) -> (Reprieve, Vec<SessionId>) {
        let mut reprieve = Reprieve::None;
        let mut heard = Vec::new();
        for known in self.known.lock().values_mut().filter(|known| known.vouch.home == *home) {
            let vouch = &known.vouch;
            let is_still = known.changed_at.elapsed() > STILL;
            let is_new = known.applied < vouch.at;
            let has_gap = is_new && (vouch.sessions.is_none() || vouch.since > known.applied);
            let broke_off = is_still && !vouch.is_over && !std::mem::replace(&mut known.was_still, true);
            if has_gap || broke_off {
                reprieve = Reprieve::HearAll;
            } else if !is_still && !vouch.is_over {
                reprieve = reprieve.max(Reprieve::Wait);
            }
            let named = vouch.sessions.iter().flatten().filter(|_| is_new);
            heard.extend(named.filter_map(|id| SessionId::decode_unverified(id)).filter(|id| id.pool.home == *home));
            known.applied = vouch.at;
        }
        (reprieve, heard)
    }

    /// Whether a vouch can leave the global store.
    pub(crate) fn is_spent(&self, vouch: &Vouch) -> bool {
        let all = self.known.lock();
        all.get(&(vouch.home.clone(), vouch.node)).is_some_and(|known| known.changed_at.elapsed() > SPENT)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sessions::samples;

    /// A server that has heard one renewal of a node that answered for so many sessions.
    fn server_after(count: usize) -> (Vouches, Region) {
        let ([node, server], home) = ([(); 2].map(|()| Vouches::new(Handle::mint())), samples::pool().home);
        (0..count).for_each(|_| node.place(&home, Some(&samples::id())));
        server.hear(node.renew());
        (server, home)
    }

    #[tokio::test(start_paused = true)]
    async fn a_few_sessions_are_named_once_and_many_count_as_all() {
        let (server, home) = server_after(3);
        let demands = [(); 2].map(|()| server.take_demands(&home)).map(|(reprieve, heard)| (reprieve, heard.len()));
        assert_eq!(demands, [(Reprieve::Wait, 3), (Reprieve::Wait, 0)]);
        assert_eq!(server_after(MOST_NAMED + 1).0.take_demands(&home).0, Reprieve::HearAll);
    }

    #[tokio::test(start_paused = true)]
    async fn a_vouch_that_breaks_off_counts_all_as_heard_once() {
        let (server, home) = server_after(1);
        tokio::time::advance(2 * STILL).await;
        assert_eq!([(); 2].map(|()| server.take_demands(&home).0), [Reprieve::HearAll, Reprieve::None]);
    }
}
