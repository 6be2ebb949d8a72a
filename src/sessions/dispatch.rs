//! Takes an operation to the region that serves its home: here, or one hop away.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use thread_local::ThreadLocal;

use super::{Enforcer, Trip};
use crate::{
    model::{
        names::{Epoch, Region},
        operation::{Answer, Fault, Operation, Outcome},
        routing::Table,
        session_id::SessionId,
    },
    peer::calls::{Enforce, Heartbeats},
    site::Site,
    transport::gather::Gatherer,
};

/// How long a request is held while its home changes regions.
const HOLD: Duration = Duration::from_secs(5);
/// How long it is held while a large pool is loaded or emptied. That work goes on afterwards.
const LONGEST_WORK: Duration = Duration::from_secs(60);
pub const MOST_HEARTBEATS: usize = 2_000;
/// Enough that a far region's round trip is never waited for twice.
const MOST_CALLS: usize = 64;

/// A call costs both ends far more than a heartbeat in it does.
const PATIENCE: Duration = Duration::from_millis(1);

pub type Served = Result<Answer, Fault>;
type Forwarder = Gatherer<(String, String), Served>;

pub struct Dispatcher {
    enforcer: Arc<Enforcer>,
    /// Each thread's gatherer for each home, with the epoch whose server it calls.
    forwarders: ThreadLocal<Mutex<HashMap<Region, (Epoch, Forwarder)>>>,
}

impl Dispatcher {
    pub fn new(enforcer: Arc<Enforcer>) -> Self {
        Self { enforcer, forwarders: ThreadLocal::new() }
    }

    /// After a refusal it waits for the home's next epoch and tries once more.
    pub async fn dispatch(&self, operation: &Operation, trip: &mut Trip) -> Result<Outcome, Fault> {
        let (routing, home) = (&self.enforcer.routing, &operation.pool().home);
        let (mut may_retry, mut busy_since) = (true, None);
        let ticket = operation.may_be_long().then(rand::random);
        loop {
            let (server, epoch) = routing.server_of(home).ok_or(Fault::NotServed)?;
            match self.attempt(operation, &server, epoch, &trip.request_id, ticket).await {
                Ok(Answer { outcome, degraded }) => {
                    (trip.served_by, trip.degraded) = (Some(server), degraded);
                    return Ok(outcome);
                }
                Err(fault @ (Fault::NotServed | Fault::HandingOver)) if std::mem::take(&mut may_retry) => {
                    // A plain refusal outside a hand-over is a fault in the configuration, and no wait mends it.
                    let patience = if fault == Fault::HandingOver { HOLD } else { HOLD / 10 };
                    // A change that is given up leaves the epoch as it is, and opens the gates again.
                    let version = routing.table().version;
                    let is_over = |table: &Table| {
                        table.rows.get(home).is_some_and(|row| row.epoch > epoch)
                            || fault == Fault::HandingOver && table.version > version && table.running.is_none()
                    };
                    let moved = Box::pin(routing.wait_for(patience, is_over));
                    if !moved.await && fault == Fault::NotServed {
                        return Err(fault);
                    }
                }
                // A heartbeat has a degraded answer, and need not wait.
                Err(Fault::PoolBusy)
                    if !matches!(operation, Operation::Heartbeat(_))
                        && busy_since.get_or_insert_with(Instant::now).elapsed() < LONGEST_WORK => {}
                Err(fault) => return Err(fault),
            }
        }
    }

    async fn attempt(
        &self,
        operation: &Operation,
        server: &Region,
        epoch: Epoch,
        request_id: &str,
        ticket: Option<u64>,
    ) -> Served {
        let site = &self.enforcer.site;
        match (operation, *server == site.region) {
            (Operation::Heartbeat(id), true) => self.enforcer.heartbeat(id, 0).await,
            (Operation::Heartbeat(id), false) => {
                self.forward_heartbeat(id, server, epoch, request_id).await.unwrap_or(Err(Fault::Overloaded))
            }
            // The admin port drops the request of a client that leaves.
            (Operation::Revoke(_) | Operation::MoveOut { .. }, true) => {
                Box::pin(self.enforcer.enforce_to_the_end(operation.clone(), 0, None)).await
            }
            (_, true) => Box::pin(self.enforcer.enforce(operation, 0)).await,
            (_, false) => {
                let call = Enforce { epoch, request_id: request_id.into(), operation: operation.clone(), ticket };
                let reply = Box::pin(site.peers.call(server, &call)).await;
                site.metrics.forwards(server, reply.is_ok(), 1);
                reply?
            }
        }
    }

    fn forward_heartbeat(
        &self,
        id: &SessionId,
        server: &Region,
        epoch: Epoch,
        request_id: &str,
    ) -> impl Future<Output = Option<Served>> + use<> {
        let mut forwarders = self.forwarders.get_or_default().lock();
        let input = (id.unsigned(), request_id.to_owned());
        if let Some((_, forwarder)) = forwarders.get(&id.pool.home).filter(|(made_for, _)| *made_for == epoch) {
            return forwarder.ask(input);
        }
        let (site, server) = (self.enforcer.site.clone(), server.clone());
        let forwarder = Gatherer::spawn(MOST_HEARTBEATS, MOST_CALLS, Some(PATIENCE), move |sessions| {
            let (site, server) = (site.clone(), server.clone());
            async move { send_heartbeats(&site, &server, Heartbeats { epoch, sessions }).await }
        });
        let answer = forwarder.ask(input);
        forwarders.insert(id.pool.home.clone(), (epoch, forwarder));
        answer
    }
}

/// One answer for each heartbeat of the call.
pub async fn send_heartbeats(site: &Site, server: &Region, call: Heartbeats) -> Vec<Served> {
    let reply = site.peers.call(server, &call).await;
    site.metrics.forwards(server, reply.is_ok(), call.sessions.len());
    let mut answers = vec![reply.as_ref().map(|_| Outcome::Done.into()).map_err(|fault| *fault); call.sessions.len()];
    for (place, answer) in reply.into_iter().flatten() {
        if let Some(slot) = answers.get_mut(place) {
            *slot = answer;
        }
    }
    answers
}
