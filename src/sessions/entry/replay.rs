//! Takes what is unrecorded to its homes, twice a second.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use futures_util::future::join_all;

use super::{
    dispatch::{Dispatcher, Job, MOST_HEARTBEATS, send_heartbeats},
    homes::Homes,
    unrecorded::{Beat, Unrecorded},
    vouches::Vouches,
};
use crate::{
    external::{
        peer::calls::{Forwarded, Heartbeats, Notice},
        services::Services,
        transport::keyed_tasks::KeyedTasks,
    },
    model::{
        names::Region,
        operation::{Fault, Operation, Outcome, Start},
        session::{Ending, Reason},
        session_id::SessionId,
    },
    part::part,
    routing::{Routing, notices::Notices},
    sessions::{Enforcer, RequestContext, Served},
};

const ROUND: Duration = Duration::from_millis(500);

part! {
    pub(crate) struct Replay {
        uses {
            services: Services,
            routing: Routing,
            notices: Notices,
            enforcer: Enforcer,
            homes: Homes,
            dispatcher: Dispatcher,
            vouches: Vouches,
        }
        owns {
            pub unrecorded: Unrecorded,
        }
    }
}

impl Replay {
    pub async fn run(self: Arc<Self>) {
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
                for (home, ids) in self.unrecorded.take_heartbeats(|home| !sending.is_busy(home)) {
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
        let homes = self.unrecorded.take_heartbeats(|_| true);
        join_all(homes.iter().map(|(home, ids)| self.replay_heartbeats(home, ids.clone()))).await;
    }

    async fn replay_heartbeats(&self, home: &Region, ids: Vec<Beat>) {
        let mut endings = Vec::new();
        let mut failure = None;
        let is_new_outage = self.unrecorded.outage_of(home).is_none();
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
                    Err(_) => {
                        let _if_there_is_room =
                            self.unrecorded.keep_heartbeat(id.clone(), None, self.services.config().outage.buffer);
                    }
                }
            }
        }
        match failure {
            Some(fault) => {
                self.unrecorded.home_failed(home, fault);
                // Async heartbeats that were answered before the outage showed are in no vouch yet.
                if is_new_outage {
                    self.unrecorded.heartbeats_of(home).iter().for_each(|id| self.vouches.place(home, Some(id)));
                }
            }
            None => self.unrecorded.home_answered(home),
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
        let mut pools = self.unrecorded.take_starts();
        for part in pools.chunks_mut(64) {
            join_all(part.iter_mut().map(|starts| self.replay_pool(starts))).await;
        }
        self.unrecorded.put_back(pools);
    }

    async fn replay_pool(&self, starts: &mut VecDeque<Start>) {
        while let Some(start) = starts.front() {
            let age = self.routing.clocks.now().since(start.applicant.handle.minted_at());
            // After the grace its ID has read as expired, and must stay so.
            if age < self.services.config().patience_for_late_starts() && self.report_late_start(start).await.is_err() {
                return;
            }
            self.unrecorded.note_settled(&start.pool);
            starts.pop_front();
        }
    }

    /// Has the home take in a session that was admitted during an outage, or end it.
    async fn report_late_start(&self, start: &Start) -> Result<(), Fault> {
        let config = self.services.settings.load_full();
        let context = &mut RequestContext::default();
        let Some(policy) = config.policy_tagged(start.pool.policy) else { return Ok(()) };
        let (home, standing) = self.homes.place(&config, policy, start.pool.owner, &start.pool.home).await?;
        let operation = Operation::Start(Box::new(Start { standing, ..start.clone() }));
        let reason = match home == start.pool.home {
            false => Reason::Moved,
            true => match self.dispatcher.send(&mut Job::new(operation), context).await? {
                Outcome::NotHome => Reason::Moved,
                Outcome::Declined(_) => Reason::Evicted,
                _ => return Ok(()),
            },
        };
        let id = SessionId { provisional: true, ..SessionId::new(start.pool.clone(), start.applicant.handle) };
        self.dispatcher.send(&mut Job::new(Operation::Dismiss { id, reason }), context).await.map(drop)
    }
}
