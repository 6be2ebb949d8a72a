//! What has been answered and not yet recorded: travellers' async heartbeats, and the heartbeats and starts of an outage.

use std::{
    collections::{HashMap, VecDeque},
    time::Duration,
};

use indexmap::IndexMap;
use parking_lot::{Mutex, RwLock};
use tokio::time::Instant;

use crate::model::{
    names::{Pool, Region},
    operation::{Fault, Mark, Start},
    session_id::SessionId,
};

/// Starts are far larger than heartbeats.
const MOST_STARTS: usize = 20_000;
const MOST_STARTS_OF_POOL: usize = MOST_STARTS / 2;
/// Of one session in one round.
const MOST_MARKS: usize = 16;

pub type Beat = (SessionId, Option<Mark>);

#[derive(Default)]
pub struct Unrecorded {
    heartbeats: Mutex<HashMap<SessionId, Vec<Mark>>>,
    starts: Mutex<VecDeque<Start>>,
    /// With those that are on their way: how many there are, and how many of each pool.
    counts: Mutex<(usize, HashMap<Pool, usize>)>,
    /// Since when each home has failed to answer, and why.
    outages: RwLock<HashMap<Region, (Instant, Fault)>>,
}

impl Unrecorded {
    pub fn keep_heartbeat(&self, id: SessionId, mark: Option<Mark>, most: usize) -> bool {
        let mut heartbeats = self.heartbeats.lock();
        let room = heartbeats.len() < most;
        if room {
            let marks = heartbeats.entry(id).or_default();
            marks.extend(mark.filter(|_| marks.len() < MOST_MARKS));
        }
        room
    }

    pub fn keep_start(&self, start: Start) -> bool {
        let (all, of_pools) = &mut *self.counts.lock();
        let room = *all < MOST_STARTS && of_pools.get(&start.pool).is_none_or(|own| *own < MOST_STARTS_OF_POOL);
        if room {
            *all += 1;
            *of_pools.entry(start.pool.clone()).or_default() += 1;
            self.starts.lock().push_back(start);
        }
        room
    }

    pub fn note_settled(&self, pool: &Pool) {
        let (all, of_pools) = &mut *self.counts.lock();
        *all -= 1;
        if let Some(own) = of_pools.remove(pool).filter(|own| *own > 1) {
            of_pools.insert(pool.clone(), own - 1);
        }
    }

    pub fn take_heartbeats(&self, wanted: impl Fn(&Region) -> bool) -> HashMap<Region, Vec<Beat>> {
        let mut homes: HashMap<Region, Vec<Beat>> = HashMap::new();
        for (id, mut marks) in self.heartbeats.lock().extract_if(|id, _| wanted(&id.pool.home)) {
            let beats = homes.entry(id.pool.home.clone()).or_default();
            let last = marks.pop();
            beats.extend(marks.into_iter().map(|mark| (id.clone(), Some(mark))));
            beats.push((id, last));
        }
        homes
    }

    pub fn count_heartbeats(&self) -> usize {
        self.heartbeats.lock().len()
    }

    pub fn heartbeats_of(&self, home: &Region) -> Vec<SessionId> {
        self.heartbeats.lock().keys().filter(|id| id.pool.home == *home).cloned().collect()
    }

    /// Those of each pool, in the order that they were admitted in. They count until each is settled.
    pub fn take_starts(&self) -> Vec<VecDeque<Start>> {
        let mut pools: IndexMap<_, VecDeque<Start>> = IndexMap::new();
        for start in std::mem::take(&mut *self.starts.lock()) {
            pools.entry(start.pool.clone()).or_default().push_back(start);
        }
        pools.into_values().collect()
    }

    pub fn put_back(&self, pools: Vec<VecDeque<Start>>) {
        let mut waiting = self.starts.lock();
        *waiting = pools.into_iter().flatten().chain(waiting.drain(..)).collect();
    }

    /// Returns how long the outage has lasted.
    pub fn home_failed(&self, home: &Region, fault: Fault) -> Duration {
        let mut outages = self.outages.write();
        let (since, cause) = outages.entry(home.clone()).or_insert((Instant::now(), fault));
        *cause = fault;
        since.elapsed()
    }

    pub fn home_answered(&self, home: &Region) {
        if self.outage_of(home).is_some() {
            self.outages.write().remove(home);
        }
    }

    pub fn outage_of(&self, home: &Region) -> Option<Fault> {
        self.outages.read().get(home).map(|(_, fault)| *fault)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sessions::samples;

    #[test]
    fn one_pool_gets_half_of_the_room_for_starts_until_its_own_are_settled() {
        let (unrecorded, start) = (Unrecorded::default(), samples::start());
        assert_eq!((0..MOST_STARTS).filter(|_| unrecorded.keep_start(start.clone())).count(), MOST_STARTS / 2);
        assert!(unrecorded.keep_start(samples::start()));
        unrecorded.take_starts();
        assert!(!unrecorded.keep_start(start.clone()));
        unrecorded.note_settled(&start.pool);
        assert!(unrecorded.keep_start(start));
    }

    #[test]
    fn a_start_that_is_put_back_stays_before_later_ones() {
        let (unrecorded, first) = (Unrecorded::default(), samples::start());
        let second = Start { pool: first.pool.clone(), ..samples::start() };
        let handles = [first.applicant.handle, second.applicant.handle];
        unrecorded.keep_start(first);
        let taken = unrecorded.take_starts();
        unrecorded.keep_start(second);
        unrecorded.put_back(taken);
        assert!(unrecorded.take_starts()[0].iter().map(|start| start.applicant.handle).eq(handles));
    }
}
