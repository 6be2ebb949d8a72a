//! Heartbeats, which an outage never turns into an ending.

use std::time::Duration;

use tokio::time::Instant;

use super::{
    dispatch::{Dispatcher, Job},
    replay::Replay,
    vouches::Vouches,
};
use crate::{
    config::Policy,
    external::services::Services,
    model::{
        document,
        error::Error,
        names::Region,
        operation::{Fault, Operation, Outcome},
        session::{Ending, Reason},
        session_id::SessionId,
    },
    part::part,
    routing::{Routing, notices::RemoteState},
    sessions::{Enforcer, RequestContext},
};

/// A new vouch is taken within this time by whoever this node can reach.
const SHOWING: Duration = Duration::from_millis(1500);

part! {
    pub(crate) struct Beats {
        uses {
            services: Services,
            routing: Routing,
            enforcer: Enforcer,
            dispatcher: Dispatcher,
            replay: Replay,
            vouches: Vouches,
        }
    }
}

impl Beats {
    pub async fn heartbeat(&self, id: SessionId, policy: &Policy, context: &mut RequestContext) -> Result<(), Error> {
        self.beat(id, policy, policy.async_heartbeats, context).await.map(drop)
    }

    /// Returns whether the home found the context's mark to be of a title that the session has left.
    pub(super) async fn beat(
        &self,
        id: SessionId,
        policy: &Policy,
        may_be_async: bool,
        context: &mut RequestContext,
    ) -> Result<bool, Error> {
        if may_be_async && self.is_abroad(&id) && Box::pin(self.answer_abroad(&id, policy, context)).await? {
            return Ok(false);
        }
        let outcome = self.beat_at_home(Operation::Heartbeat, id, policy, context).await?;
        Ok(matches!(outcome, Some(Outcome::Superseded)))
    }

    /// Returns the home's confirmation. Without one the heartbeat is degraded, and the context says why.
    pub(super) async fn beat_at_home(
        &self,
        operation: impl FnOnce(SessionId) -> Operation,
        id: SessionId,
        policy: &Policy,
        context: &mut RequestContext,
    ) -> Result<Option<Outcome>, Error> {
        let fault = match self.dispatcher.send(&mut Job::new(operation(id.clone())), context).await {
            Ok(outcome @ (Outcome::Done | Outcome::Superseded | Outcome::Found(_))) => {
                self.replay.unrecorded.home_answered(&id.pool.home);
                return Ok(Some(outcome));
            }
            Ok(Outcome::Ended(ending)) => return Err(self.enforcer.known_endings.ended(&id, ending)),
            Ok(Outcome::Awaited) => {
                context.degraded = Some(Fault::HandingOver);
                return Ok(None);
            }
            Ok(_) => Fault::Other,
            Err(fault) => fault,
        };
        Box::pin(self.keep_for_later(id, policy, fault, context)).await.map(|()| None)
    }

    fn is_abroad(&self, id: &SessionId) -> bool {
        self.routing.server_of(&id.pool.home).is_some_and(|(server, _)| server != self.services.region)
    }

    /// Answers a traveller from what home has told this region. False when home must be asked after all.
    async fn answer_abroad(
        &self,
        id: &SessionId,
        policy: &Policy,
        context: &mut RequestContext,
    ) -> Result<bool, Error> {
        let Ok(note) = self.services.registry.note(&RemoteState::note(id.handle)).await else { return Ok(false) };
        context.served_by = Some(self.services.region.clone());
        match note.and_then(|note| document::decode(&note).ok()) {
            Some(RemoteState::Ended(ending)) => return Err(Error::Ended(ending)),
            Some(RemoteState::Generation(current)) if id.generation < current => {
                return Err(Error::Ended(Ending::new(Reason::Replaced)));
            }
            _ => {}
        }
        match self.replay.unrecorded.outage_of(&id.pool.home) {
            Some(fault) => self.keep_for_later(id.clone(), policy, fault, context).await.map(|()| true),
            None => Ok(self.replay.unrecorded.keep_heartbeat(
                id.clone(),
                context.mark,
                self.services.config().outage.buffer,
            )),
        }
    }

    async fn keep_for_later(
        &self,
        id: SessionId,
        policy: &Policy,
        fault: Fault,
        context: &mut RequestContext,
    ) -> Result<(), Error> {
        if let Some(ending) = self.enforcer.known_endings.of(&id) {
            return Err(Error::Ended(ending));
        }
        let outage = self.services.config().outage.clone();
        let home = id.pool.home.clone();
        if self.replay.unrecorded.home_failed(&home, fault) >= outage.grace {
            return Err(fault.into());
        }
        self.vouches.place(&home, Some(&id));
        // A heartbeat that finds the buffer full is no loss: the vouch speaks for it.
        self.replay.unrecorded.keep_heartbeat(id, None, outage.buffer);
        if !self.can_vouch(&home, policy).await {
            return Err(fault.into());
        }
        (context.served_by, context.degraded) = (Some(self.services.region.clone()), Some(fault));
        Ok(())
    }

    /// Whether a degraded answer would be true. A node that reaches nobody cannot keep a session alive, so it
    /// says so while the client still has time to go elsewhere.
    async fn can_vouch(&self, home: &Region, policy: &Policy) -> bool {
        let began = Instant::now();
        let time_to_spare = policy.ttl.saturating_sub(2 * policy.heartbeat) / 2;
        // With nothing but its registry to reach, a node must take it that the registry is down for all.
        while self.services.config().global.is_set()
            && !self.vouches.is_shown(home)
            && self.vouches.time_untold(home) > time_to_spare
        {
            if began.elapsed() > SHOWING || self.is_alone() {
                return false;
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        true
    }

    /// Whether neither the global store nor any peer has answered this node for a while.
    pub(crate) fn is_alone(&self) -> bool {
        self.services.config().global.is_set() && self.vouches.time_alone() > 2 * SHOWING
    }
}
