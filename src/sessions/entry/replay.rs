//! What has been answered and not yet recorded: travellers' async heartbeats, and the heartbeats and
//! starts of an outage. They go home twice a second.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use futures_util::future::join_all;
use parking_lot::{Mutex, RwLock};
use tokio::time::Instant;

use super::dispatch::{MOST_HEARTBEATS, send_heartbeats};
use crate::{
    external::{
        peer::calls::{Forwarded, Heartbeats, Notice},
        transport::keyed_tasks::KeyedTasks,
    },
    model::{
        names::{Pool, Region},
        operation::{Fault, Mark, Outcome, Start},
        session::{Ending, Reason},
        session_id::SessionId,
    },
    sessions::{Served, Sessions},
};

const ROUND: Duration = Duration::from_millis(500);
/// Starts are far larger than heartbeats.
const MOST_STARTS: usize = 20_000;
const MOST_STARTS_OF_POOL: usize = MOST_STARTS / 2;
/// Of one session in one round.
const MOST_MARKS: usize = 16;

type Beat = (SessionId, Option<Mark>);

#[derive(Default)]
pub struct Replay {
    heartbeats: Mutex<HashMap<SessionId, Vec<Mark>>>,
    starts: Mutex<VecDeque<Start>>,
    /// With those that are on their way: how many there are, and how many of each pool.
    counts: Mutex<(usize, HashMap<Pool, usize>)>,
    /// Since when each home has failed to answer, and why.
    outages: RwLock<HashMap<Region, (Instant, Fault)>>,
}

impl Replay {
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

    fn note_settled(&self, pool: &Pool) {
        let (all, of_pools) = &mut *self.counts.lock();
        *all -= 1;
        if let Some(own) = of_pools.remove(pool).filter(|own| *own > 1) {
            of_pools.insert(pool.clone(), own - 1);
        }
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

impl Sessions {
    pub fn buffered_heartbeats(&self) -> usize {
        self.replay.heartbeats.lock().len()
    }

    pub async fn run_replay(self: Arc<Self>) {
        let starts = async {
            loop {
                tokio::time::sleep(ROUND).await;
                self.replay_starts().await;
            }
        };
        // Each home has a loop of its own, so that a silent one delays no other.
        let heartbeats = async {
            let mut sending = KeyedTasks::new();
            loop {
                tokio::time::sleep(ROUND).await;
                for (home, ids) in self.take_heartbeats(|home| !sending.is_busy(home)) {
                    let this = self.clone();
                    sending.start(home.clone(), || async move { this.replay_heartbeats(&home, ids).await });
                }
            }
        };
        tokio::join!(starts, heartbeats, self.dispatcher.keep_withdrawing());
    }

    /// One last try, before the node stops.
    pub async fn flush(&self) {
        self.replay_starts().await;
        let homes = self.take_heartbeats(|_| true);
        join_all(homes.iter().map(|(home, ids)| self.replay_heartbeats(home, ids.clone()))).await;
    }

    fn take_heartbeats(&self, wanted: impl Fn(&Region) -> bool) -> HashMap<Region, Vec<Beat>> {
        let mut homes: HashMap<Region, Vec<Beat>> = HashMap::new();
        for (id, mut marks) in self.replay.heartbeats.lock().extract_if(|id, _| wanted(&id.pool.home)) {
            let beats = homes.entry(id.pool.home.clone()).or_default();
            let last = marks.pop();
            beats.extend(marks.into_iter().map(|mark| (id.clone(), Some(mark))));
            beats.push((id, last));
        }
        homes
    }

    async fn replay_heartbeats(&self, home: &Region, ids: Vec<Beat>) {
        let mut endings = Vec::new();
        let mut failure = None;
        let is_new_outage = self.replay.outage_of(home).is_none();
        for part in ids.chunks(MOST_HEARTBEATS) {
            let answers = match failure {
                Some(fault) => vec![Err(fault); part.len()],
                None => self.record(home, part).await,
            };
            failure = answers.iter().map(|answer| answer.as_ref().err().copied()).reduce(|a, b| a.and(b)).flatten();
            for ((id, _), answer) in part.iter().zip(answers) {
                match answer.map(|answer| answer.outcome) {
                    Ok(Outcome::Ended(ending)) => endings.extend(self.notice_of(id, ending)),
                    Ok(_) => {}
                    Err(_) => drop(self.replay.keep_heartbeat(id.clone(), None, self.services.config().outage.buffer)),
                }
            }
        }
        match failure {
            Some(fault) => {
                self.replay.home_failed(home, fault);
                // Async heartbeats that were answered before the outage showed are in no hold yet.
                if is_new_outage {
                    let waiting = self.replay.heartbeats.lock();
                    waiting.keys().filter(|id| id.pool.home == *home).for_each(|id| self.holds.place(home, Some(id)));
                }
            }
            None => self.replay.home_answered(home),
        }
        if !endings.is_empty() {
            self.notices.spread(&endings).await;
        }
    }

    fn notice_of(&self, id: &SessionId, ending: Ending) -> Option<Notice> {
        let for_travellers = self.services.config().policy_tagged(id.pool.policy)?.async_heartbeats;
        Some(match ending.reason {
            Reason::Replaced => {
                Notice::Rotated { handle: id.handle, generation: id.generation.saturating_add(1), for_travellers }
            }
            _ => Notice::Ended { handle: id.handle, ending, for_travellers },
        })
    }

    async fn record(&self, home: &Region, ids: &[Beat]) -> Vec<Served> {
        match self.routing.server_of(home) {
            Some((server, _)) if server == self.services.region => {
                join_all(ids.iter().map(|(id, mark)| self.enforcer.hear(id, 0, *mark))).await
            }
            Some((server, epoch)) => {
                let sessions = ids.iter().map(|(id, mark)| Forwarded {
                    unsigned_id: id.unsigned(),
                    mark: *mark,
                    ..Forwarded::default()
                });
                send_heartbeats(&self.services, &server, Heartbeats::of(epoch, sessions)).await
            }
            None => vec![Err(Fault::NotServed); ids.len()],
        }
    }

    /// Each pool's starts go in the order that they were admitted in, so that the latest devices stay.
    async fn replay_starts(&self) {
        let mut pools: indexmap::IndexMap<_, VecDeque<Start>> = Default::default();
        for start in std::mem::take(&mut *self.replay.starts.lock()) {
            pools.entry(start.pool.clone()).or_default().push_back(start);
        }
        let mut pools: Vec<_> = pools.into_values().collect();
        for part in pools.chunks_mut(64) {
            join_all(part.iter_mut().map(|starts| self.replay_pool(starts))).await;
        }
        let mut waiting = self.replay.starts.lock();
        *waiting = pools.into_iter().flatten().chain(waiting.drain(..)).collect();
    }

    async fn replay_pool(&self, starts: &mut VecDeque<Start>) {
        while let Some(start) = starts.front() {
            let age = self.routing.clocks.now().since(start.applicant.handle.minted_at());
            // After the grace its ID has read as expired, and must stay so.
            if age < self.services.config().patience_for_late_starts() && self.report_late_start(start).await.is_err() {
                return;
            }
            self.replay.note_settled(&start.pool);
            starts.pop_front();
        }
    }
}
