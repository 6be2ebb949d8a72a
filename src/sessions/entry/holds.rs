//! The holds that this node has placed, and those that it has heard of.
//!
//! A degraded 204 promises that its session lives on. So the node that gives one places a hold on the home,
//! which reaches the home's server through the global store or through any peer. `failover/holds.rs` carries them.

use std::{collections::HashMap, time::Duration};

use parking_lot::Mutex;
use tokio::{sync::Notify, time::Instant};

use crate::model::{
    hold::{Hold, Reprieve},
    names::{Handle, Region},
    session_id::SessionId,
    time::Micros,
};

/// How long a hold names a session after answering it. Many renewals must be missed to miss the session.
const WINDOW: Duration = Duration::from_secs(6);
/// With more sessions in that time, a hold is for all of the home's.
const MOST_NAMED: usize = 100;
/// A hold that stands still this long has lost its node, or its way. Its last heartbeats are then unknown.
const STILL: Duration = Duration::from_secs(3);
/// By now every node of the serving region has seen a hold's last renewal.
const SPENT: Duration = Duration::from_secs(10);
const FORGOTTEN: Duration = Duration::from_secs(60);

pub struct Holds {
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
    hold: Hold,
    changed_at: Instant,
    /// The renewal that was last carried out here.
    applied: Micros,
    was_still: bool,
}

impl Holds {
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

    /// Places a hold on the home or keeps it up, and names a session in it.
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

    /// Renews this node's holds, and ends those that nothing has needed for a while.
    pub(crate) fn renew(&self) -> Vec<Hold> {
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
            renewed.push(Hold { home: home.clone(), node: self.node, at, since: own.since, sessions, is_over });
            !is_over
        });
        drop(all);
        self.hear(renewed.iter().cloned());
        renewed
    }

    /// Notes that the store or a peer answered a call that left at `sent`, and took these holds with it.
    pub(crate) fn note_contact(&self, sent: Instant, taken: &[Hold]) {
        let mut contact = self.contact.lock();
        *contact = sent.max(*contact);
        drop(contact);
        for hold in taken.iter().filter(|hold| hold.node == self.node && !hold.is_over) {
            if let Some(own) = self.own.lock().get_mut(&hold.home) {
                own.shown_at = own.shown_at.max(Some(sent));
            }
        }
    }

    /// For how long neither the store nor a peer has answered.
    pub(crate) fn time_alone(&self) -> Duration {
        self.contact.lock().elapsed()
    }

    /// For how long nobody may have heard of the home's heartbeats. A store can answer and still take no hold.
    pub(crate) fn time_untold(&self, home: &Region) -> Duration {
        let untold = self.own.lock().get(home).map(|own| own.shown_at.unwrap_or(own.placed_at).elapsed());
        self.time_alone().max(untold.unwrap_or_default())
    }

    /// Whether the home's server would hear everyone if this node fell silent now.
    pub(crate) fn is_shown(&self, home: &Region) -> bool {
        self.own.lock().get(home).and_then(|own| own.shown_at).is_some_and(|at| at.elapsed() < STILL)
    }

    pub(crate) fn hear(&self, holds: impl IntoIterator<Item = Hold>) {
        let mut all = self.known.lock();
        all.retain(|_, known| known.changed_at.elapsed() < FORGOTTEN);
        for hold in holds {
            let key = (hold.home.clone(), hold.node);
            let before = all.get(&key).map(|known| (known.hold.at, known.applied));
            if before.is_none_or(|(at, _)| at < hold.at) {
                let applied = before.map_or(Micros(0), |(_, applied)| applied);
                all.insert(key, Known { hold, changed_at: Instant::now(), applied, was_still: false });
            }
        }
    }

    /// What to tell a peer: this node's holds, and others' on the homes that `is_theirs` picks.
    pub(crate) fn news(&self, is_theirs: impl Fn(&Region) -> bool) -> Vec<Hold> {
        let all = self.known.lock();
        let fresh = all.values().filter(|known| known.changed_at.elapsed() < STILL).map(|known| &known.hold);
        fresh.filter(|hold| hold.node == self.node || is_theirs(&hold.home)).cloned().collect()
    }

    /// For the home's server: what has come up since it last asked, and the sessions to count as heard.
    pub(crate) fn take_demands(&self, home: &Region) -> (Reprieve, Vec<SessionId>) {
        let mut reprieve = Reprieve::None;
        let mut heard = Vec::new();
        for known in self.known.lock().values_mut().filter(|known| known.hold.home == *home) {
            let hold = &known.hold;
            let is_still = known.changed_at.elapsed() > STILL;
            let is_new = known.applied < hold.at;
            let has_gap = is_new && (hold.sessions.is_none() || hold.since > known.applied);
            let broke_off = is_still && !hold.is_over && !std::mem::replace(&mut known.was_still, true);
            if has_gap || broke_off {
                reprieve = Reprieve::HearAll;
            } else if !is_still && !hold.is_over {
                reprieve = reprieve.max(Reprieve::Wait);
            }
            let named = hold.sessions.iter().flatten().filter(|_| is_new);
            heard.extend(named.filter_map(|id| SessionId::decode_unverified(id)).filter(|id| id.pool.home == *home));
            known.applied = hold.at;
        }
        (reprieve, heard)
    }

    /// Whether a hold can leave the global store.
    pub(crate) fn is_spent(&self, hold: &Hold) -> bool {
        let all = self.known.lock();
        all.get(&(hold.home.clone(), hold.node)).is_some_and(|known| known.changed_at.elapsed() > SPENT)
    }
}
