//! Sessions: what a request may ask, where it is decided, and what happens when nobody can decide.
//!
//! The node that takes a request works through [`Sessions`], in `entry`. The node that serves the pool's home,
//! which is often the same one, decides in [`Enforcer`]. `maintenance` keeps the registry ready for both.

mod enforcer;
mod entry;
mod maintenance;

use std::{sync::Arc, time::Duration};

pub(crate) use self::enforcer::{durability::mirror_items, revocations::Queue};
pub(crate) use self::entry::{backend::BackendStart, disconnect, playback::TOKEN_HEADER, start::Extras};
pub use self::{
    enforcer::Enforcer,
    entry::{
        dispatch::Served,
        owner::{Caller, Overview, Page},
        start::{Client, StartRequest, Started},
    },
    maintenance::{HomeState, MIRROR, Maintainer},
};
use self::{
    enforcer::known_endings::KnownEndings,
    entry::{dispatch::Dispatcher, holds::Holds, replay::Replay, waiting_room::WaitingRoom},
};
use crate::{
    config::{Config, Policy},
    external::services::Services,
    model::{
        error::Error,
        names::Region,
        operation::{Fault, Mark, Outcome},
        session_id::SessionId,
        text::nearest,
    },
    routing::{Routing, directory::Directory, notices::Notices},
};

#[doc(hidden)]
pub use self::{Maintainer as Tender, RequestContext as Trip};

pub struct Sessions {
    services: Arc<Services>,
    routing: Arc<Routing>,
    directory: Arc<Directory>,
    notices: Arc<Notices>,
    enforcer: Arc<Enforcer>,
    dispatcher: Dispatcher,
    replay: Replay,
    pub(crate) holds: Holds,
    pub(crate) waiting: Arc<WaitingRoom>,
    queued: entry::revocations::Queued,
    unconfirmed_tokens: entry::playback::Unconfirmed,
}

/// One request's way through the regions, for its answer's headers.
#[derive(Clone, Debug, Default)]
pub struct RequestContext {
    pub request_id: String,
    pub served_by: Option<Region>,
    pub degraded: Option<Fault>,
    /// For how long it waited for its home to be served.
    pub held: Option<Duration>,
    /// Of a heartbeat that presented a playback token.
    pub mark: Option<Mark>,
    /// Of the request's span, if it is traced.
    pub traceparent: Option<String>,
}

impl Sessions {
    pub fn new(enforcer: Arc<Enforcer>, directory: Arc<Directory>) -> Arc<Self> {
        let services = enforcer.services.clone();
        let routing = enforcer.routing.clone();
        let notices = enforcer.notices.clone();
        let waiting = Arc::new(WaitingRoom::new(services.clone(), routing.clone()));
        let dispatcher = Dispatcher::new(enforcer.clone(), waiting.clone());
        let holds = Holds::new(services.registry.node());
        Arc::new(Self {
            services,
            routing,
            directory,
            notices,
            enforcer,
            dispatcher,
            replay: Default::default(),
            holds,
            waiting,
            queued: Default::default(),
            unconfirmed_tokens: Default::default(),
        })
    }

    /// How many requests wait for a takeover or a store. They have bounds of their own.
    pub(crate) fn waiting_elsewhere(&self) -> usize {
        self.waiting.count() + self.directory.waiting() + self.enforcer.waiting_for_stores()
    }

    /// Turns a forged ID away without asking anyone.
    pub fn verify<'a>(&self, config: &'a Config, text: &str) -> Result<(SessionId, &'a Policy), Error> {
        let id = SessionId::verify(text, &config.session_keys).ok_or(Error::UnknownSession)?;
        let policy = config.policy_tagged(id.pool.policy).filter(|_| config.regions.contains_key(&id.pool.home));
        // Its session may be live, and its holder must not hear otherwise.
        if policy.is_none() && config.awaited_policies().any(|policy| policy.tag == id.pool.policy) {
            return Err(Fault::NotServed.into());
        }
        Ok((id, policy.ok_or(Error::UnknownSession)?))
    }
}

/// The named policy, or the default one.
pub fn policy_named<'a>(config: &'a Config, name: Option<&str>) -> Result<&'a Policy, Error> {
    let name = name.unwrap_or(&config.default_policy);
    config.policies.get(name).ok_or_else(|| {
        let near = nearest(&name.chars().take(64).collect::<String>(), config.policies.keys().map(String::as_str));
        Error::invalid("policy", format!("there is no such policy; did you mean `{}`?", near.unwrap_or_default()))
    })
}

/// The error for any outcome but the one that the caller hoped for.
fn refusal(outcome: Outcome) -> Error {
    match outcome {
        Outcome::Ended(ending) => Error::Ended(ending),
        Outcome::LimitReached(listing) => Error::LimitReached(listing.into()),
        // No wait is known to make room.
        Outcome::RateLimited { retry_after_ms: 0 } => Error::TooFast("visitors; see the policy's visitor_megabytes"),
        Outcome::RateLimited { retry_after_ms } => Error::RateLimited(Duration::from_millis(retry_after_ms)),
        Outcome::TooManyTokens { retry_after_ms } => Error::TooManyTokens(Duration::from_millis(retry_after_ms)),
        Outcome::Declined(decline) => decline.into(),
        Outcome::NotHome | Outcome::Awaited => Fault::HandingOver.into(),
        _ => Fault::Other.into(),
    }
}
