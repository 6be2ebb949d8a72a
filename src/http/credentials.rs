//! Who sent a request: by its token, or by the session ID that it carries.

use actix_web::http::header;

use super::{cors, exchange::Exchange};
use crate::{
    auth::{Claims, bearer},
    config::Policy,
    model::{error::Error, session_id::SessionId},
    sessions::Caller,
};

impl<'a> Exchange<'a> {
    pub async fn claims(&self) -> Result<Claims, Error> {
        let token = bearer(self.request.headers())
            .ok_or_else(|| Error::Unauthorized("send a JWT as `Authorization: Bearer <token>`".into()))?;
        self.node.verifier.verify(token).await
    }

    pub async fn caller(&self, policy: &Policy) -> Result<Caller, Error> {
        self.claims().await?.caller(self.config, policy)
    }

    /// The IDs that `current` may stand for: the header's, else those in the policies' cookies.
    pub fn current_ids(&self, policy: Option<&Policy>) -> Vec<&'a str> {
        if let Some(id) = self.header("homeward-session") {
            return vec![id.trim()];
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
            None => self.current_session()?,
        };
        if policy.require_token {
            Box::pin(self.require_token(&id, policy)).await?;
        }
        Ok((id, policy))
    }

    fn current_session(&self) -> Result<(SessionId, &'a Policy), Error> {
        if self.header("homeward-session").is_none() && cors::is_forged(self.config, self.request) {
            return Err(Error::Forbidden("a page of another site cannot use the session's cookie"));
        }
        let policy = self.query("policy").map(|_| self.policy()).transpose()?;
        let mut verdicts =
            self.current_ids(policy).into_iter().map(|text| self.node.sessions.verify(self.config, text));
        let first = verdicts.next().ok_or_else(|| {
            Error::invalid("session_id", "is missing, and there is no Homeward-Session header or cookie")
        })?;
        first.or_else(|error| verdicts.find(Result::is_ok).unwrap_or(Err(error)))
    }

    pub async fn require_token(&self, id: &SessionId, policy: &Policy) -> Result<(), Error> {
        self.node.sessions.check_owner(id, &self.claims().await?.owner(&policy.owner_claim)?)
    }
}
