//! What an app's server can do with a session beyond its holder: private data, visitors, and logging one in.

use super::start::Extras;
use crate::{
    config::{AtLimit, Config, Policy},
    model::{
        data::Data,
        error::Error,
        names::{Owner, Pool},
        operation::{Found, Operation, Outcome, Rights, Selection, Standing, Start, Write},
        session::{Ending, Reason},
        session_id::SessionId,
    },
    sessions::{Caller, Client, RequestContext, Sessions, StartRequest, Started, refusal},
};

pub(crate) struct BackendStart {
    /// `None` for a visitor.
    pub caller: Option<Caller>,
    pub request: StartRequest,
    pub private: Option<String>,
    pub extras: Extras,
    /// The session that the browser had until now.
    pub previous: Option<SessionId>,
}

impl Sessions {
    /// Its `data` is as stored: see [`Data`].
    pub(crate) async fn read_private(&self, id: &SessionId, context: &mut RequestContext) -> Result<Box<Found>, Error> {
        self.found(id, Operation::ReadPrivate(id.clone()), context).await
    }

    pub(crate) async fn write(&self, write: Write, context: &mut RequestContext) -> Result<Box<Found>, Error> {
        self.found(&write.id.clone(), Operation::Write(Box::new(write)), context).await
    }

    /// The previous session ends only when the new one stands, so a start that fails loses nothing.
    pub(crate) async fn start_for_backend(
        &self,
        config: &Config,
        policy: &Policy,
        start: BackendStart,
        client: &Client<'_>,
        context: &mut RequestContext,
    ) -> Result<Started, Error> {
        let BackendStart { caller, mut request, private, extras, previous } = start;
        let previous = self.unless_ended(previous, context).await?;
        let inherited = previous.as_ref().filter(|(id, found)| may_inherit(id, found, caller.as_ref()));
        let old = Data::unpack(inherited.and_then(|(_, found)| found.data.as_deref()));
        request.data =
            Data { public: request.data.as_deref().or(old.public), private: private.as_deref().or(old.private) }.pack();
        // In a full pool that refuses, the previous session must not stand in its successor's way.
        if policy.at_limit == AtLimit::Reject {
            request.end.extend(inherited.map(|(id, _)| id.handle));
        }
        let started = match caller {
            Some(caller) => self.start_with(config, policy, caller, client, (request, extras), context).await?,
            None => self.start_visitor(policy, request, extras.ttl_seconds, client, context).await?,
        };
        if let Some((id, _)) = previous {
            self.end_previous(id, context).await;
        }
        Ok(started)
    }

    async fn unless_ended(
        &self,
        id: Option<SessionId>,
        context: &mut RequestContext,
    ) -> Result<Option<(SessionId, Box<Found>)>, Error> {
        let Some(id) = id else { return Ok(None) };
        match self.read_private(&id, context).await {
            Ok(found) => Ok(Some((id, found))),
            Err(Error::Ended(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    async fn start_visitor(
        &self,
        policy: &Policy,
        mut request: StartRequest,
        ttl_seconds: Option<u32>,
        client: &Client<'_>,
        context: &mut RequestContext,
    ) -> Result<Started, Error> {
        let pool = Pool::for_visitor(self.services.region.clone(), policy.tag);
        let start = Start {
            pool: pool.clone(),
            owner: Owner::placeholder(),
            plan: None,
            applicant: self.applicant(policy, None, client, &mut request, None),
            data: request.data,
            end: Vec::new(),
            rights: Rights::Backend,
            resume: None,
            standing: Standing::Anywhere,
            late: false,
            ttl_seconds,
            login: None,
            token_use: None,
            attributes: Default::default(),
            keeps_attributes: false,
            machine: None,
            wait: None,
        };
        match self.dispatcher.dispatch_or_hold(Operation::Start(Box::new(start)), context).await? {
            Outcome::Admitted(admission) => Ok(Started::new(SessionId::new(pool, admission.handle), admission)),
            outcome => Err(refusal(outcome)),
        }
    }

    /// The new session stands whatever happens here, so a failure only makes its answer a degraded one.
    async fn end_previous(&self, id: SessionId, context: &mut RequestContext) {
        let mut own = context.clone();
        let dismiss = Operation::Dismiss { id: id.clone(), reason: Reason::Replaced };
        match self.dispatcher.dispatch(&dismiss, &mut own).await {
            Ok(_) => self.enforcer.known_endings.note(id.handle, id.generation, Ending::new(Reason::Replaced)),
            Err(fault) => {
                let selection = Selection::One(id.handle);
                let _queued_or_not = self.revoke_in(vec![id.pool], None, Rights::All, (selection, 0), &mut own).await;
                own.degraded = Some(fault);
            }
        }
        context.degraded = context.degraded.or(own.degraded);
    }
}

/// A visitor's data goes to whoever logs in. A user's goes to nobody else, who may have found the browser open.
fn may_inherit(id: &SessionId, found: &Found, caller: Option<&Caller>) -> bool {
    let is_same = |caller: &Caller| {
        found.owner == caller.owner.as_str()
            && found.session.holder.as_deref() == caller.user.as_ref().map(Owner::as_str)
    };
    id.pool.is_for_visitors() || caller.is_some_and(is_same)
}
