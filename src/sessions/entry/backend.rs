//! A backend's start: for a user or a visitor, and in place of the session that the browser had.

use super::{
    by_id::ById,
    dispatch::{Dispatcher, Job},
    owner::Owners,
    start::Starts,
};
use crate::{
    config::{AtLimit, Config, Policy},
    model::{
        data::Data,
        error::Error,
        names::Owner,
        operation::{Found, Operation, Rights, Selection},
        session::{Ending, Reason},
        session_id::SessionId,
    },
    part::part,
    sessions::{Application, Caller, Client, Enforcer, RequestContext, Started},
};

pub(crate) struct BackendStart {
    /// `None` for a visitor.
    pub caller: Option<Caller>,
    pub request: Application,
    pub private: Option<String>,
    /// The session that the browser had until now.
    pub previous: Option<SessionId>,
}

part! {
    pub(crate) struct Backends {
        uses { enforcer: Enforcer, dispatcher: Dispatcher, by_id: ById, owners: Owners, starts: Starts }
    }
}

impl Backends {
    /// The previous session ends only when the new one stands, so a start that fails loses nothing.
    pub(crate) async fn start(
        &self,
        config: &Config,
        policy: &Policy,
        start: BackendStart,
        client: &Client<'_>,
        context: &mut RequestContext,
    ) -> Result<Started, Error> {
        let BackendStart { caller, mut request, private, previous } = start;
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
            Some(caller) => self.starts.start(config, policy, caller, client, request, context).await?,
            None => self.starts.start_visitor(config, policy, client, request, context).await?,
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
        match self.by_id.read_private(&id, context).await {
            Ok(found) => Ok(Some((id, found))),
            Err(Error::Ended(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// The new session stands whatever happens here, so a failure only makes its answer a degraded one.
    async fn end_previous(&self, id: SessionId, context: &mut RequestContext) {
        let mut own = context.clone();
        let dismiss = Operation::Dismiss { id: id.clone(), reason: Reason::Replaced };
        match self.dispatcher.send(&mut Job::new(dismiss), &mut own).await {
            Ok(_) => self.enforcer.known_endings.note(id.handle, id.generation, Ending::new(Reason::Replaced)),
            Err(fault) => {
                let selection = Selection::One(id.handle);
                let _queued_or_not =
                    self.owners.revoke_in(vec![id.pool], None, Rights::All, (selection, 0), &mut own).await;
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
