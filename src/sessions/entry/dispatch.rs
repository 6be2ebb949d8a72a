//! Takes an operation to the region that serves its home: here, or one hop away.

use std::{collections::HashMap, pin::pin, time::Duration};

use parking_lot::Mutex;
use thread_local::ThreadLocal;
use tokio::time::{Instant, timeout};

use super::{
    homes::{Homes, Placing},
    portions::Portions,
    tries::{Next, Placed, Tries},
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
        names::{Epoch, Handle, Region},
        needs::{InOutage, Repeat},
        operation::{Answer, Fault, Operation, Outcome},
        revocation::Once,
        routing::Table,
        session_id::SessionId,
    },
    part::part,
    sessions::{Enforcer, RequestContext},
    traces::Span,
};

/// How long a request is held while its home changes regions.
const HAND_OVER: Duration = Duration::from_secs(5);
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

/// An operation on its way, with what all its tries have in common.
pub(crate) struct Job<'a> {
    pub operation: Operation,
    /// Whether it waits for a takeover. The operation's needs say so, unless its sender has a better answer to an outage.
    pub may_be_held: bool,
    /// For a revocation or a rotation.
    pub once: Option<Once>,
    /// For a start whose home is still to be found.
    placing: Option<Placing<'a>>,
    /// Names its work at the home, where that may outlast a call.
    ticket: Option<u64>,
    tries: Tries,
}

impl<'a> Job<'a> {
    pub fn new(operation: Operation) -> Self {
        let may_be_held = operation.needs().in_outage == InOutage::Held;
        Self { operation, may_be_held, once: None, placing: None, ticket: None, tries: Tries::default() }
    }

    pub fn unheld(self) -> Self {
        Self { may_be_held: false, ..self }
    }

    /// What acts once may be sent any number of times.
    pub fn acting(mut self, once: Option<Once>) -> Self {
        (self.once, self.tries.acts_once) = (once, once.is_some());
        self
    }

    pub fn placed_by(mut self, placing: Placing<'a>) -> Self {
        (self.placing, self.tries.placed) = (Some(placing), Placed::Due);
        self
    }

    /// The session that a try without an answer may have made, unless that is the one which the client gets.
    pub fn ghost(&mut self, given: Option<Handle>) -> Option<SessionId> {
        self.tries.unconfirmed.take().map(|id| *id).filter(|id| Some(id.handle) != given)
    }
}

part! {
    pub(crate) struct Dispatcher {
        uses { enforcer: Enforcer, homes: Homes, waiting: WaitingRoom }
        owns {
            portions: Portions = Portions::new(),
            pub(super) withdrawals: Withdrawals,
            /// Each thread's batcher for each home, with the epoch whose server it calls.
            forwarders: ThreadLocal<Mutex<HashMap<Region, (Epoch, Forwarder)>>>,
        }
    }
}

impl Dispatcher {
    /// Sends an operation until it is decided, or may wait no longer.
    ///
    /// This is the request's one deadline: when it passes, every wait and call below is dropped. A heartbeat needs
    /// none, since it is never held and waits for no long work.
    pub async fn send(&self, job: &mut Job<'_>, context: &mut RequestContext) -> Result<Outcome, Fault> {
        let mut stay = self.waiting.stay(job.may_be_held);
        let patience = (!job.operation.is_heartbeat())
            .then(|| LONGEST_WORK.max(2 * self.enforcer.services.config().failover.hold_requests));
        let outcome = {
            let tries = pin!(self.keep_trying(job, context, &mut stay));
            match patience {
                Some(patience) => timeout(patience, tries).await.ok(),
                None => Some(tries.await),
            }
        };
        let outcome = outcome.unwrap_or_else(|| {
            job.tries.note_doubt(&job.operation, Fault::PoolBusy);
            Err(Fault::PoolBusy)
        });
        context.held = stay.end(outcome.is_ok()).or(context.held);
        outcome
    }

    /// The one place that sends a request again.
    async fn keep_trying(
        &self,
        job: &mut Job<'_>,
        context: &mut RequestContext,
        stay: &mut Stay<'_>,
    ) -> Result<Outcome, Fault> {
        let Enforcer { services, routing, .. } = &*self.enforcer;
        let may_take_long = job.may_be_held || job.placing.is_some();
        let _counted = may_take_long
            .then(|| self.portions.take(&job.operation, services.config().server.max_in_flight))
            .transpose()?;
        loop {
            if let (Operation::Start(start), Some(placing), Placed::Due) =
                (&mut job.operation, job.placing, job.tries.placed)
            {
                job.tries.placed = self.homes.place_start(start, placing).await?;
            }
            let (server, epoch) = routing.server_of(&job.operation.pool().home).ok_or(Fault::NotServed)?;
            job.ticket = job.ticket.or_else(|| job.operation.may_be_long().then(rand::random));
            let result = self.attempt(job, &server, epoch, context, stay).await.map(|Answer { outcome, degraded }| {
                self.waiting.note_answer(&job.operation.pool().home);
                (context.served_by, context.degraded) = (Some(server), degraded);
                outcome
            });
            match job.tries.after(&job.operation, result) {
                Next::Answer(result) => return result,
                Next::KeepWaiting => continue,
                Next::WithNewHandle => job.operation.renew_handle(routing.clocks.now()),
                Next::AtNewHome => self.homes.forget(job.operation.pool().owner),
                Next::AfterMove(fault) if Box::pin(self.await_move(&job.operation.pool().home, epoch, fault)).await => {
                    continue;
                }
                Next::AfterMove(fault) | Next::AfterOutage(fault) => {
                    let only_after =
                        stay.unanswered.take().filter(|_| job.tries.repeat(&job.operation) == Repeat::InNextEpoch);
                    if !job.may_be_held || !Box::pin(stay.wait(&job.operation.pool().home, fault, only_after)).await {
                        return Err(fault);
                    }
                    job.tries.note_hold();
                }
            }
            job.ticket = None;
        }
    }

    /// Whether it is worth trying again.
    async fn await_move(&self, home: &Region, epoch: Epoch, fault: Fault) -> bool {
        let (routing, is_handing_over) = (&self.enforcer.routing, fault == Fault::HandingOver);
        // A change that is given up leaves the epoch as it is, and opens the gates again.
        let version = routing.table().version;
        let is_over = |table: &Table| {
            table.rows.get(home).is_some_and(|row| row.epoch > epoch)
                || is_handing_over && table.version > version && table.running.is_none()
        };
        // A plain refusal outside a hand-over is a fault in the configuration, and no wait mends it.
        routing.wait_for(if is_handing_over { HAND_OVER } else { HAND_OVER / 10 }, is_over).await || is_handing_over
    }

    async fn attempt(
        &self,
        &Job { ref operation, once, ticket, ref tries, .. }: &Job<'_>,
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
            (_, true) => Box::pin(self.enforcer.answer(operation, once, 0)).await,
            (_, false) => {
                let span = Span::of_forwarding(context.traceparent.as_deref(), server);
                let traceparent = span.as_ref().map(Span::as_parent);
                let request_id = context.request_id.clone();
                let call = Enforce { epoch, request_id, operation: operation.clone(), ticket, traceparent };
                let call = EnforceOnce { call, once };
                let reply = match operation {
                    Operation::Revoke(_) if once.is_some() => Box::pin(services.peers.call(server, &call)).await,
                    _ => Box::pin(self.forward(server, &call, tries.repeat(operation), stay)).await,
                };
                services.metrics.forwards(server, reply.is_ok(), 1);
                let answer = reply.flatten();
                Span::end_with(span, &answer);
                answer
            }
        }
    }

    async fn forward(
        &self,
        server: &Region,
        whole: &EnforceOnce,
        repeat: Repeat,
        stay: &mut Stay<'_>,
    ) -> Result<Served, Fault> {
        let (services, call) = (&self.enforcer.services, &whole.call);
        let peer = services.peers.peer(server);
        let lane = if matches!(call.operation, Operation::Start(_)) { &peer.starts } else { &peer.others };
        let sent = std::sync::OnceLock::new();
        let reply = lane.run(async {
            sent.get_or_init(Instant::now);
            services.peers.call(server, whole).await
        });
        if call.operation.is_heartbeat() {
            let reply = timeout(heartbeats_patience(services), reply);
            return reply.await.unwrap_or(Err(Fault::HomeUnreachable));
        }
        // The answer to what is not sent twice is always worth waiting for.
        if !stay.is_allowed() || repeat == Repeat::Never {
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
                let answers = timeout(patience, call).await.ok().and_then(Result::ok);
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
