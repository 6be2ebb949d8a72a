//! Takes an operation to the region that serves its home: here, or one hop away.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use thread_local::ThreadLocal;
use tokio::time::Instant;

use super::{
    shares::Shares,
    waiting_room::{Stay, WaitingRoom},
    withdrawals::Withdrawals,
};
use crate::{
    external::{
        peer::calls::{Enforce, EnforceOnce, Forwarded, Heartbeats},
        services::Services,
        transport::batcher::Batcher,
    },
    model::{
        names::{Epoch, Region},
        operation::{Answer, Decline, Fault, Operation, Outcome},
        revocation::Once,
        routing::Table,
    },
    sessions::{Enforcer, RequestContext},
    traces::Span,
};

/// How long a request is held while its home changes regions.
const HOLD: Duration = Duration::from_secs(5);
/// How long it is held while a large pool is loaded or emptied. That work goes on afterwards.
const LONGEST_WORK: Duration = Duration::from_secs(60);
/// A forwarded request that has had no answer for this long counts as held.
const SILENT: Duration = Duration::from_millis(500);
pub const MOST_HEARTBEATS: usize = 2_000;
/// Enough that a far region's round trip is never waited for twice.
const MOST_CALLS: usize = 64;

/// A call costs both ends far more than a heartbeat in it does.
const PATIENCE: Duration = Duration::from_millis(1);

pub type Served = Result<Answer, Fault>;
type Forwarder = Batcher<Forwarded, Served>;

/// An operation with what all its tries have in common.
#[derive(Clone, Copy)]
struct Sending<'a> {
    operation: &'a Operation,
    once: Option<Once>,
    ticket: Option<u64>,
}

pub struct Dispatcher {
    enforcer: Arc<Enforcer>,
    waiting: Arc<WaitingRoom>,
    shares: Shares,
    pub(super) withdrawals: Withdrawals,
    /// Each thread's batcher for each home, with the epoch whose server it calls.
    forwarders: ThreadLocal<Mutex<HashMap<Region, (Epoch, Forwarder)>>>,
}

impl Dispatcher {
    pub fn new(enforcer: Arc<Enforcer>, waiting: Arc<WaitingRoom>) -> Self {
        let (shares, withdrawals) = (Shares::new(), Withdrawals::default());
        Self { enforcer, waiting, shares, withdrawals, forwarders: ThreadLocal::new() }
    }

    /// For what has an answer of its own to an outage.
    pub async fn dispatch(&self, operation: &Operation, context: &mut RequestContext) -> Result<Outcome, Fault> {
        self.dispatch_once(operation, None, context).await
    }

    /// `once` is for a revocation.
    pub(crate) async fn dispatch_once(
        &self,
        operation: &Operation,
        once: Option<Once>,
        context: &mut RequestContext,
    ) -> Result<Outcome, Fault> {
        self.send(Sending { operation, once, ticket: None }, context, &mut self.waiting.stay(false)).await
    }

    /// Holds the request while a takeover is to be expected.
    pub async fn dispatch_or_hold(
        &self,
        mut operation: Operation,
        context: &mut RequestContext,
    ) -> Result<Outcome, Fault> {
        let mut stay = self.waiting.stay(true);
        let outcome = self.persist(&mut operation, context, &mut stay).await;
        if let Some(id) = stay.unconfirmed.take().filter(|_| !matches!(outcome, Ok(Outcome::Admitted(_)))) {
            Box::pin(self.withdraw(*id, outcome.is_ok())).await;
        }
        context.held = stay.end(outcome.is_ok()).or(context.held);
        outcome
    }

    /// Sends an operation until it is decided, or may wait no longer.
    pub(crate) async fn persist(
        &self,
        operation: &mut Operation,
        context: &mut RequestContext,
        stay: &mut Stay<'_>,
    ) -> Result<Outcome, Fault> {
        let _counted = self.shares.take(operation, self.enforcer.services.config().server.max_in_flight)?;
        let mut in_doubt = None;
        let mut is_new_start = matches!(operation, Operation::Start(start) if start.resume.is_none() && !start.late);
        loop {
            let fault = match self.send(Sending { operation, once: None, ticket: None }, context, stay).await {
                // It may be this very write that changed the session, so its sender must not take it as undone.
                Ok(changed @ Outcome::Declined(Decline::Changed)) => return in_doubt.map_or(Ok(changed), Err),
                // An earlier try or a copy may have got through, and been refused or ended since.
                Ok(Outcome::Ended(_)) if stay.unconfirmed.take().is_some() || std::mem::take(&mut is_new_start) => {
                    operation.renew_handle(self.enforcer.routing.clocks.now());
                    continue;
                }
                Ok(outcome) => return Ok(outcome),
                Err(fault) => fault,
            };
            let may_be_done = matches!(fault, Fault::HomeUnreachable | Fault::RegistryUnavailable);
            in_doubt = in_doubt.or(may_be_done.then_some(fault));
            if may_be_done {
                stay.unconfirmed = operation.session_to_be().map(Box::new);
            }
            // A second rotation would tell the holder that the first has replaced its ID.
            let may_repeat = !may_be_done || !matches!(operation, Operation::Rotate(_));
            // A node that hangs may still carry a change out, after a later one, until its epoch is over. The tries of
            // a start have one handle, so whichever comes first admits it, and the others change nothing.
            let changes = matches!(operation, Operation::Patch { .. } | Operation::Write(_) | Operation::Borrow { .. });
            let only_after = stay.unanswered.take().filter(|_| changes);
            if !may_repeat || !Box::pin(stay.wait(&operation.pool().home, fault, only_after)).await {
                return Err(fault);
            }
        }
    }

    /// After a refusal it waits for the home's next epoch and tries once more.
    async fn send(
        &self,
        sending: Sending<'_>,
        context: &mut RequestContext,
        stay: &mut Stay<'_>,
    ) -> Result<Outcome, Fault> {
        let (routing, operation) = (&self.enforcer.routing, sending.operation);
        let home = &operation.pool().home;
        let mut may_retry = true;
        let mut busy_since = None;
        let sending = Sending { ticket: operation.may_be_long().then(rand::random), ..sending };
        loop {
            let (server, epoch) = routing.server_of(home).ok_or(Fault::NotServed)?;
            match self.attempt(sending, &server, epoch, context, stay).await {
                Ok(Answer { outcome, degraded }) => {
                    self.waiting.note_answer(home);
                    (context.served_by, context.degraded) = (Some(server), degraded);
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
                Err(Fault::PoolBusy)
                    if !operation.is_heartbeat()
                        && busy_since.get_or_insert_with(Instant::now).elapsed() < LONGEST_WORK => {}
                Err(fault) => return Err(fault),
            }
        }
    }

    async fn attempt(
        &self,
        Sending { operation, once, ticket }: Sending<'_>,
        server: &Region,
        epoch: Epoch,
        context: &RequestContext,
        stay: &mut Stay<'_>,
    ) -> Served {
        let services = &self.enforcer.services;
        match (operation, *server == services.region) {
            (Operation::Heartbeat(id), true) => self.enforcer.hear(id, 0, context.mark).await,
            (Operation::Heartbeat(id), false) => {
                let span = Span::of_forwarding(context.traceparent.as_deref(), server);
                let heartbeat = Forwarded {
                    unsigned_id: id.unsigned(),
                    request_id: context.request_id.clone(),
                    mark: context.mark,
                    traceparent: span.as_ref().map(Span::as_parent),
                };
                let answer = self.forward_heartbeat(&id.pool.home, heartbeat, server, epoch).await;
                let answer = answer.unwrap_or(Err(Fault::Overloaded));
                Span::end_with(span, &answer);
                answer
            }
            // The admin port drops the request of a client that leaves.
            (Operation::Revoke(_) | Operation::MoveOut { .. }, true) => {
                Box::pin(self.enforcer.enforce_to_the_end(operation.clone(), once, 0, None)).await
            }
            (_, true) => Box::pin(self.enforcer.answer(operation, None, 0)).await,
            (_, false) => {
                let span = Span::of_forwarding(context.traceparent.as_deref(), server);
                let traceparent = span.as_ref().map(Span::as_parent);
                let request_id = context.request_id.clone();
                let call = Enforce { epoch, request_id, operation: operation.clone(), ticket, traceparent };
                let reply = match once {
                    Some(_) => Box::pin(services.peers.call(server, &EnforceOnce { call, once })).await,
                    None => Box::pin(self.forward(server, &call, stay)).await,
                };
                services.metrics.forwards(server, reply.is_ok(), 1);
                let answer = reply.flatten();
                Span::end_with(span, &answer);
                answer
            }
        }
    }

    async fn forward(&self, server: &Region, call: &Enforce, stay: &mut Stay<'_>) -> Result<Served, Fault> {
        let services = &self.enforcer.services;
        let peer = services.peers.peer(server);
        let lane = if matches!(call.operation, Operation::Start(_)) { &peer.starts } else { &peer.others };
        let sent = std::sync::OnceLock::new();
        let reply = lane.run(async {
            sent.get_or_init(Instant::now);
            services.peers.call(server, call).await
        });
        if call.operation.is_heartbeat() {
            let reply = tokio::time::timeout(heartbeats_patience(services), reply);
            return reply.await.unwrap_or(Err(Fault::HomeUnreachable));
        }
        // A rotation is not sent twice, so its answer is always worth waiting for.
        if !stay.is_allowed() || matches!(call.operation, Operation::Rotate(_)) {
            return reply.await;
        }
        let has_timed_out = || sent.get().is_some_and(|at| at.elapsed() >= services.config().peers.timeout);
        let is_in_vain = async {
            tokio::time::sleep(SILENT).await;
            stay.outlast(&call.operation.pool().home, call.epoch).await;
        };
        let (reply, is_given_up) = tokio::select! {
            biased;
            reply = reply => (reply, has_timed_out()),
            () = is_in_vain => (Err(Fault::HomeUnreachable), true),
        };
        stay.unanswered = (is_given_up && reply.is_err()).then_some(call.epoch);
        reply
    }

    fn forward_heartbeat(
        &self,
        home: &Region,
        input: Forwarded,
        server: &Region,
        epoch: Epoch,
    ) -> impl Future<Output = Option<Served>> + use<> {
        let mut forwarders = self.forwarders.get_or_default().lock();
        if let Some((_, forwarder)) = forwarders.get(home).filter(|(made_for, _)| *made_for == epoch) {
            return forwarder.ask(input);
        }
        let services = self.enforcer.services.clone();
        let server = server.clone();
        let forwarder = Batcher::spawn(MOST_HEARTBEATS, MOST_CALLS, Some(PATIENCE), move |sessions: Vec<_>| {
            let services = services.clone();
            let server = server.clone();
            let count = sessions.len();
            let patience = heartbeats_patience(&services);
            // The call goes on when its heartbeats have stopped waiting.
            let call =
                tokio::spawn(async move { send_heartbeats(&services, &server, Heartbeats::of(epoch, sessions)).await });
            async move {
                let answers = tokio::time::timeout(patience, call).await.ok().and_then(Result::ok);
                answers.unwrap_or_else(|| vec![Err(Fault::HomeUnreachable); count])
            }
        });
        let answer = forwarder.ask(input);
        forwarders.insert(home.clone(), (epoch, forwarder));
        answer
    }
}

/// A heartbeat has a degraded answer, and need not wait out a region that hangs.
fn heartbeats_patience(services: &Services) -> Duration {
    services.config().peers.timeout / 3
}

/// One answer for each heartbeat of the call.
pub async fn send_heartbeats(services: &Services, server: &Region, call: Heartbeats) -> Vec<Served> {
    let reply = services.peers.call(server, &call).await;
    services.metrics.forwards(server, reply.is_ok(), call.sessions.len());
    let mut answers = vec![reply.as_ref().map(|_| Outcome::Done.into()).map_err(|fault| *fault); call.sessions.len()];
    for (place, answer) in reply.into_iter().flatten() {
        if let Some(slot) = answers.get_mut(place) {
            *slot = answer;
        }
    }
    answers
}
