//! Who sent a request: by its token, or by the session ID that it carries.

use std::cmp::Reverse;

use actix_web::http::header;

use super::{exchange::Exchange, server::cors};
use crate::{
    auth::{Claims, bearer},
    config::Policy,
    model::{error::Error, session_id::SessionId},
    sessions::Caller,
};

/// How many IDs of one policy a request's cookies are searched for.
const MOST_COOKIES: usize = 4;

impl<'a> Exchange<'a> {
    pub async fn claims(&self) -> Result<Claims, Error> {
        let token = bearer(self.request.headers())
            .ok_or_else(|| Error::Unauthorized("send a JWT as `Authorization: Bearer <token>`".into()))?;
        self.node.verifier.verify(token).await
    }

    pub async fn caller(&self, policy: &Policy) -> Result<Caller, Error> {
        self.claims().await?.caller(self.config, policy)
    }

    /// A proxy that copies the header sends an empty one when its client sent none.
    pub fn id_in_header(&self) -> Option<&'a str> {
        self.header("homeward-session").map(str::trim).filter(|id| !id.is_empty())
    }

    /// The IDs that `current` may stand for: the header's, else those in the policies' cookies.
    pub fn current_ids(&self, policy: Option<&Policy>) -> Vec<&'a str> {
        if let Some(id) = self.id_in_header() {
            return vec![id];
        }
        let wanted = |name: &str| {
            let mut policies =
                self.config.policies.values().filter(|other| policy.is_none_or(|policy| policy.tag == other.tag));
            policies.any(|policy| policy.cookie.as_ref().is_some_and(|cookie| cookie.name == name))
        };
        // Other cookies of the site may hold bytes that are not text.
        let lines = self.request.headers().get_all(header::COOKIE);
        let cookies = lines
            .flat_map(|line| line.as_bytes().split(|byte| *byte == b';'))
            .filter_map(|pair| str::from_utf8(pair).ok()?.trim().split_once('='));
        cookies.filter(|(name, _)| wanted(name)).map(|(_, value)| value.trim_matches('"')).collect()
    }

    /// Verifies a session ID, and the owner's token where its policy asks for that too.
    pub async fn session(&self, given: Option<&str>) -> Result<(SessionId, &'a Policy), Error> {
        let (id, policy) = match given.filter(|text| *text != "current") {
            Some(text) => self.node.sessions.verify(self.config, text)?,
            None => {
                let (ids, policy) = self.current_sessions()?;
                (self.live_one(ids).await.ok_or(Error::UnknownSession)?, policy)
            }
        };
        if policy.require_token {
            Box::pin(self.require_token(&id, policy)).await?;
        }
        Ok((id, policy))
    }

    /// The first sound ID decides the policy, and all of that policy are returned.
    pub fn current_sessions(&self) -> Result<(Vec<SessionId>, &'a Policy), Error> {
        if self.id_in_header().is_none() && cors::is_forged(self.config, self.request) {
            return Err(Error::Forbidden("a page whose origin is not in cors_origins cannot use the session's cookie"));
        }
        let named = self.query("policy")?.map(|_| self.policy()).transpose()?;
        let mut verdicts = self.current_ids(named).into_iter().map(|text| self.node.sessions.verify(self.config, text));
        let first = verdicts.next().ok_or_else(|| {
            Error::invalid("session_id", "is missing, and there is no Homeward-Session header or cookie")
        })?;
        let (id, policy) = first.or_else(|error| verdicts.find(Result::is_ok).unwrap_or(Err(error)))?;
        let others = verdicts.flatten().filter(|(_, its)| its.tag == policy.tag).map(|(id, _)| id);
        Ok((std::iter::once(id).chain(others).take(MOST_COOKIES).collect(), policy))
    }

    /// A browser keeps a cookie for each domain and path that it was set with, and sends them all.
    /// The newest that is live counts, else one whose home gave no answer, else the newest.
    pub async fn live_one(&self, mut ids: Vec<SessionId>) -> Option<SessionId> {
        if ids.len() < 2 {
            return ids.pop();
        }
        ids.sort_by_key(|id| Reverse((id.handle, id.generation)));
        ids.truncate(MOST_COOKIES);
        let mut undecided = None;
        for id in &ids {
            match Box::pin(self.node.sessions.by_id.inspect(id, &mut self.context.clone())).await {
                Ok(_) => return Some(id.clone()),
                Err(Error::Ended(_)) => {}
                Err(_) => undecided = undecided.or(Some(id)),
            }
        }
        undecided.or(ids.first()).cloned()
    }

    pub async fn require_token(&self, id: &SessionId, policy: &Policy) -> Result<(), Error> {
        self.node.sessions.by_id.check_owner(id, &self.claims().await?.owner(&policy.owner_claim)?)
    }
}
