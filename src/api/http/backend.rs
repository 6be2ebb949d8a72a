//! The routes at `/backend/…`, for an app's server that has a key of `[backends.*]`.

pub(super) mod owners;
pub(super) mod session;
pub(super) mod start;

use serde::{Deserialize, Deserializer, de::DeserializeOwned};
use serde_json::value::RawValue;

use super::{exchange::Exchange, public::session::checked_json};
use crate::{
    auth::bearer,
    config::{Backend, Config, Policy},
    model::{data::MAX_PRIVATE_BYTES, error::Error, session_id::SessionId},
    sessions::policy_named,
};

/// Room for `private` and `data` at their limits.
const MAX_BODY_BYTES: usize = 128 * 1024;

/// A backend that has shown its key.
struct Access<'a> {
    backend: &'a Backend,
    config: &'a Config,
}

impl<'a> Access<'a> {
    fn of(exchange: &Exchange<'a>) -> Result<Self, Error> {
        let backend = bearer(exchange.request.headers()).and_then(|key| exchange.config.backend_with_key(key));
        let refusal = || Error::Unauthorized("send a key of [backends] as `Authorization: Bearer <key>`".into());
        Ok(Self { backend: backend.ok_or_else(refusal)?, config: exchange.config })
    }

    fn allowed(&self, policy: &'a Policy) -> Result<&'a Policy, Error> {
        let is_listed = self.backend.policies.contains(&policy.name);
        is_listed.then_some(policy).ok_or(Error::Forbidden("this backend's `policies` do not include that one"))
    }

    /// The named policy, else the key's only one, else the default.
    fn policy(&self, name: Option<&str>) -> Result<&'a Policy, Error> {
        match (name.filter(|name| !name.is_empty()), &self.backend.policies[..]) {
            (None, [only]) => policy_named(self.config, Some(only)),
            (None, all) if !all.contains(&self.config.default_policy) => {
                Err(Error::invalid("policy", format!("is missing: name one of {}", all.join(", "))))
            }
            (name, _) => self.allowed(policy_named(self.config, name)?),
        }
    }

    fn session(&self, exchange: &Exchange, text: &str) -> Result<(SessionId, &'a Policy), Error> {
        let (id, policy) = exchange.node.sessions.verify(self.config, text)?;
        if id.is_guest() {
            return Err(Error::ForeignSession("this is a guest's ID, and the group's private data is its host's"));
        }
        let foreign = |_| Error::ForeignSession("this backend's `policies` do not include the session's");
        Ok((id, self.allowed(policy).map_err(foreign)?))
    }
}

async fn read_body<T: DeserializeOwned>(exchange: &mut Exchange<'_>, also_in_query: &[&str]) -> Result<T, Error> {
    let body = exchange.body(MAX_BODY_BYTES).await?;
    exchange.read_json(&body, also_in_query)
}

/// Tells a field that is `null` from one that is left out.
fn present<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Box<RawValue>>, D::Error> {
    Box::deserialize(deserializer).map(Some)
}

fn checked_private(private: &RawValue) -> Result<String, Error> {
    checked_json("private", private, MAX_PRIVATE_BYTES)
}

fn checked_ttl(policy: &Policy, seconds: Option<f64>) -> Result<Option<u32>, Error> {
    match seconds {
        Some(seconds) if seconds <= 0.0 => Err(Error::invalid("ttl_seconds", "must be more than 0")),
        _ => Ok(seconds.map(|seconds| policy.ttl_within_bounds(seconds))),
    }
}
