//! Heartbeats, which an outage never turns into an ending.

use super::{Sessions, Trip};
use crate::{
    config::Policy,
    model::{
        document,
        error::Error,
        names::Handle,
        operation::{Fault, Operation, Outcome},
        session::{Ending, Reason},
        session_id::SessionId,
    },
    routing::notices::Fate,
};

impl Sessions {
    pub async fn heartbeat(&self, id: SessionId, policy: &Policy, trip: &mut Trip) -> Result<(), Error> {
        if policy.async_heartbeats && self.is_abroad(&id) && Box::pin(self.answer_abroad(&id, trip)).await? {
            return Ok(());
        }
        let operation = Operation::Heartbeat(id.clone());
        let fault = match self.dispatcher.dispatch(&operation, trip).await {
            Ok(Outcome::Done) => {
                self.replay.home_answered(&id.pool.home);
                return Ok(());
            }
            Ok(Outcome::Ended(ending)) => return Err(self.ended(&id, ending)),
            Ok(Outcome::Awaited) => {
                trip.degraded = Some(Fault::HandingOver);
                return Ok(());
            }
            Ok(_) => Fault::Other,
            Err(fault) => fault,
        };
        self.keep_for_later(id, fault, trip)
    }

    fn is_abroad(&self, id: &SessionId) -> bool {
        self.routing.server_of(&id.pool.home).is_some_and(|(server, _)| server != self.site.region)
    }

    /// Answers a traveller from what home has told this region. False when home must be asked after all.
    async fn answer_abroad(&self, id: &SessionId, trip: &mut Trip) -> Result<bool, Error> {
        let Ok(note) = self.site.registry.note(&Fate::note(id.handle)).await else { return Ok(false) };
        trip.served_by = Some(self.site.region.clone());
        match note.and_then(|note| document::decode(&note).ok()) {
            Some(Fate::Ended(ending)) => return Err(Error::Ended(ending)),
            Some(Fate::Generation(current)) if id.generation < current => {
                return Err(Error::Ended(Ending::new(Reason::Replaced)));
            }
            _ => {}
        }
        match self.replay.outage_of(&id.pool.home) {
            Some(fault) => self.keep_for_later(id.clone(), fault, trip).map(|()| true),
            None => Ok(self.replay.keep_heartbeat(id.clone(), self.site.config().outage.buffer)),
        }
    }

    fn keep_for_later(&self, id: SessionId, fault: Fault, trip: &mut Trip) -> Result<(), Error> {
        if let Some(ending) = self.enforcer.known_endings.of(&id) {
            return Err(Error::Ended(ending));
        }
        let outage = &self.site.config().outage;
        if self.replay.home_failed(&id.pool.home, fault) >= outage.grace {
            return Err(fault.into());
        }
        // A heartbeat that finds the buffer full is no loss: the home holds expiry for the outage itself.
        self.replay.keep_heartbeat(id, outage.buffer);
        (trip.served_by, trip.degraded) = (Some(self.site.region.clone()), Some(fault));
        Ok(())
    }

    pub(super) fn ended(&self, id: &SessionId, ending: Ending) -> Error {
        self.enforcer.known_endings.note(id.handle, id.generation, ending.clone());
        Error::Ended(ending)
    }

    /// Notes an ending that another node announced.
    pub fn heard_of_ending(&self, handle: Handle, ending: Ending) {
        self.enforcer.known_endings.note(handle, u16::MAX, ending);
    }
}
