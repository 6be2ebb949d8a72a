//! What the holder of a session ID can do with it. It waits for a takeover, and otherwise fails closed.

use super::dispatch::{Dispatcher, Job};
use crate::{
    model::{
        error::Error,
        names::Owner,
        operation::{Found, Operation, Outcome, Write},
        request_key::RequestKey,
        revocation::Once,
        session::{Ending, Reason},
        session_id::{Invitation, SessionId},
    },
    part::part,
    routing::Routing,
    sessions::{Enforcer, RequestContext, refusal},
};

part! {
    pub(crate) struct ById {
        uses { routing: Routing, enforcer: Enforcer, dispatcher: Dispatcher }
    }
}

impl ById {
    /// For a policy that asks for the owner's token beside the ID. A guest's ID names the host's pool.
    pub fn check_owner(&self, id: &SessionId, owner: &Owner) -> Result<(), Error> {
        if self.routing.digest(owner) != id.pool.owner && !id.is_guest() {
            return Err(Error::Unauthorized("the token is not of this session's owner".into()));
        }
        Ok(())
    }

    pub async fn read(&self, id: &SessionId, context: &mut RequestContext) -> Result<Box<Found>, Error> {
        self.found(id, Operation::Read(id.clone()), context).await
    }

    pub async fn inspect(&self, id: &SessionId, context: &mut RequestContext) -> Result<Box<Found>, Error> {
        self.found(id, Operation::Inspect(id.clone()), context).await
    }

    pub async fn patch(
        &self,
        id: &SessionId,
        patch: String,
        context: &mut RequestContext,
    ) -> Result<Box<Found>, Error> {
        self.found(id, Operation::Patch { id: id.clone(), patch }, context).await
    }

    /// Its `data` is as stored, with the private part.
    pub(crate) async fn read_private(&self, id: &SessionId, context: &mut RequestContext) -> Result<Box<Found>, Error> {
        self.found(id, Operation::ReadPrivate(id.clone()), context).await
    }

    pub(crate) async fn write(&self, write: Write, context: &mut RequestContext) -> Result<Box<Found>, Error> {
        self.found(&write.id.clone(), Operation::Write(Box::new(write)), context).await
    }

    /// Has the session's ending announced to every node.
    pub async fn watch(&self, id: &SessionId, context: &mut RequestContext) -> Result<(), Error> {
        match self.ask(id, Operation::Watch(id.clone()), context).await? {
            Outcome::Done => Ok(()),
            outcome => Err(refusal(outcome)),
        }
    }

    pub async fn logout(&self, id: &SessionId, context: &mut RequestContext) -> Result<(), Error> {
        match self.ask(id, Operation::Logout(id.clone()), context).await? {
            Outcome::Done => {
                self.enforcer.known_endings.note(id.handle, id.generation, Ending::new(Reason::Logout));
                Ok(())
            }
            outcome => Err(refusal(outcome)),
        }
    }

    pub async fn rotate(
        &self,
        id: &SessionId,
        key: Option<&RequestKey>,
        context: &mut RequestContext,
    ) -> Result<SessionId, Error> {
        let number =
            || RequestKey::number(key, self.routing.salt(), &[&id.handle.bytes(), &id.generation.to_be_bytes()]);
        let once = key.map(|_| Once { number: number(), covers_all: false });
        match self.send(id, Job::new(Operation::Rotate(id.clone())).acting(once), context).await? {
            Outcome::Rotated { generation } => Ok(SessionId { generation, provisional: false, ..id.clone() }),
            outcome => Err(refusal(outcome)),
        }
    }

    pub async fn invite(&self, id: &SessionId, context: &mut RequestContext) -> Result<Invitation, Error> {
        match self.ask(id, Operation::Invite(id.clone()), context).await? {
            Outcome::Invited { expires_at } => Ok(Invitation { pool: id.pool.clone(), slot: id.slot, expires_at }),
            outcome => Err(refusal(outcome)),
        }
    }

    pub(super) async fn found(
        &self,
        id: &SessionId,
        operation: Operation,
        context: &mut RequestContext,
    ) -> Result<Box<Found>, Error> {
        match self.ask(id, operation, context).await? {
            Outcome::Found(found) => Ok(found),
            outcome => Err(refusal(outcome)),
        }
    }

    async fn ask(&self, id: &SessionId, operation: Operation, context: &mut RequestContext) -> Result<Outcome, Error> {
        self.send(id, Job::new(operation), context).await
    }

    async fn send(&self, id: &SessionId, mut job: Job<'_>, context: &mut RequestContext) -> Result<Outcome, Error> {
        match self.dispatcher.send(&mut job, context).await? {
            Outcome::Ended(ending) => Err(self.enforcer.known_endings.ended(id, ending)),
            outcome => Ok(outcome),
        }
    }
}
