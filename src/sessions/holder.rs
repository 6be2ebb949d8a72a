//! What the holder of a session ID can do with it. It waits for a takeover, and otherwise fails closed.

use super::{Sessions, Trip, refusal};
use crate::model::{
    error::Error,
    operation::{Found, Operation, Outcome},
    session::{Ending, Reason},
    session_id::{Invitation, SessionId},
};

impl Sessions {
    /// For a policy that asks for the owner's token beside the ID. A guest's ID names the host's pool.
    pub fn check_owner(&self, id: &SessionId, owner: &crate::model::names::Owner) -> Result<(), Error> {
        if self.routing.digest(owner) != id.pool.owner && id.slot == id.handle {
            return Err(Error::Unauthorized("the token is not of this session's owner".into()));
        }
        Ok(())
    }

    pub async fn read(&self, id: &SessionId, trip: &mut Trip) -> Result<Box<Found>, Error> {
        self.found(id, Operation::Read(id.clone()), trip).await
    }

    pub async fn inspect(&self, id: &SessionId, trip: &mut Trip) -> Result<Box<Found>, Error> {
        self.found(id, Operation::Inspect(id.clone()), trip).await
    }

    pub async fn patch(&self, id: &SessionId, patch: String, trip: &mut Trip) -> Result<Box<Found>, Error> {
        self.found(id, Operation::Patch { id: id.clone(), patch }, trip).await
    }

    /// Has the session's ending announced to every node.
    pub async fn watch(&self, id: &SessionId, trip: &mut Trip) -> Result<(), Error> {
        match self.ask(id, Operation::Watch(id.clone()), trip).await? {
            Outcome::Done => Ok(()),
            outcome => Err(refusal(outcome)),
        }
    }

    pub async fn logout(&self, id: &SessionId, trip: &mut Trip) -> Result<(), Error> {
        match self.ask(id, Operation::Logout(id.clone()), trip).await? {
            Outcome::Done => {
                self.enforcer.known_endings.note(id.handle, id.generation, Ending::new(Reason::Logout));
                Ok(())
            }
            outcome => Err(refusal(outcome)),
        }
    }

    pub async fn rotate(&self, id: &SessionId, trip: &mut Trip) -> Result<SessionId, Error> {
        match self.ask(id, Operation::Rotate(id.clone()), trip).await? {
            Outcome::Rotated { generation } => Ok(SessionId { generation, provisional: false, ..id.clone() }),
            outcome => Err(refusal(outcome)),
        }
    }

    pub async fn invite(&self, id: &SessionId, trip: &mut Trip) -> Result<Invitation, Error> {
        match self.ask(id, Operation::Invite(id.clone()), trip).await? {
            Outcome::Invited { expires_at } => Ok(Invitation { pool: id.pool.clone(), slot: id.slot, expires_at }),
            outcome => Err(refusal(outcome)),
        }
    }

    async fn found(&self, id: &SessionId, operation: Operation, trip: &mut Trip) -> Result<Box<Found>, Error> {
        match self.ask(id, operation, trip).await? {
            Outcome::Found(found) => Ok(found),
            outcome => Err(refusal(outcome)),
        }
    }

    async fn ask(&self, id: &SessionId, operation: Operation, trip: &mut Trip) -> Result<Outcome, Error> {
        match self.dispatcher.dispatch_or_hold(operation, trip).await? {
            Outcome::Ended(ending) => Err(self.ended(id, ending)),
            outcome => Ok(outcome),
        }
    }
}
