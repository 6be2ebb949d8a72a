#![doc = include_str!("../README.md")]

mod answer;
mod error;
mod places;
mod regions;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use actix_session::storage::{LoadError, SaveError, SessionKey, SessionStore, UpdateError};
use actix_web::cookie::time::Duration;
use anyhow::{Context, bail, ensure};
use reqwest::{Method, RequestBuilder};
use serde_json::{Map, Value, json};

pub use self::error::Unavailable;
use self::{answer::Answer, places::Settings, regions::Regions};

const CURRENT: [&str; 2] = ["sessions", "current"];

/// Keeps each session's state as its `private` data. Clones share their connections.
#[derive(Clone)]
pub struct HomewardStore {
    regions: Arc<Regions>,
    policy: Option<String>,
    owner_keys: Vec<String>,
    settings: Settings,
}

impl HomewardStore {
    /// `urls` has the geo name, or regions' public addresses with the nearest first, and `key` is one of `[backends]`.
    pub fn new(urls: impl IntoIterator<Item = impl AsRef<str>>, key: &str) -> anyhow::Result<Self> {
        Ok(Self {
            regions: Regions::new(urls, key)?.into(),
            policy: None,
            owner_keys: vec!["actix_identity.user_id".into(), "user_id".into()],
            settings: Settings { timeout: std::time::Duration::from_secs(10), discover: true },
        })
    }

    /// Needed when the key may use several policies.
    pub fn policy(self, name: impl Into<String>) -> Self {
        Self { policy: Some(name.into()), ..self }
    }

    /// The entry of a session that names its user. By default that is actix-identity's, or else `user_id`.
    pub fn owner_key(self, key: impl Into<String>) -> Self {
        Self { owner_keys: vec![key.into()], ..self }
    }

    /// When to give up a request to one region. The default of 10 s leaves room for a takeover.
    pub fn timeout(self, timeout: std::time::Duration) -> Self {
        Self { settings: Settings { timeout, ..self.settings }, ..self }
    }

    /// Whether to learn the other regions from Homeward, as by default. Turn it off if only `urls` may be reached.
    pub fn discover(self, discover: bool) -> Self {
        Self { settings: Settings { discover, ..self.settings }, ..self }
    }

    /// A user's sessions in all regions, as the API lists them, up to a thousand.
    pub async fn sessions_of(&self, owner: &str) -> anyhow::Result<Vec<Value>> {
        let mut page = self.of_owner(Method::GET, owner, &[("page_size", "1000")]).await?;
        Ok(serde_json::from_value(page["sessions"].take())?)
    }

    /// Ends all of a user's sessions. A region that is down does so before it next confirms one.
    pub async fn log_out_everywhere(&self, owner: &str) -> anyhow::Result<()> {
        self.of_owner(Method::DELETE, owner, &[]).await.map(drop)
    }

    async fn of_owner(&self, method: Method, owner: &str, query: &[(&str, &str)]) -> anyhow::Result<Value> {
        ensure!(!matches!(owner, "" | "." | ".."), "{owner:?} cannot be an owner in a URL");
        let query: Vec<_> =
            self.policy.iter().map(|name| ("policy", name.as_str())).chain(query.iter().copied()).collect();
        let once = act_once(method == Method::DELETE);
        self.regions.call(method, &["owners", owner, "sessions"], &query, self.settings, once).await?.success()
    }

    async fn call(
        &self,
        method: Method,
        path: &[&str],
        key: Option<&SessionKey>,
        body: Option<Value>,
    ) -> anyhow::Result<Answer> {
        let once = act_once(method == Method::POST);
        let complete = |mut request: RequestBuilder| {
            if let Some(key) = key {
                request = request.header("homeward-session", key.as_ref());
            }
            if let Some(body) = &body {
                request = request.json(body);
            }
            once(request)
        };
        self.regions.call(method, path, &[], self.settings, complete).await
    }

    async fn read(&self, key: &SessionKey) -> anyhow::Result<Option<Value>> {
        // The cookie may be from another store.
        if key.as_ref().is_empty() || !key.as_ref().bytes().all(|byte| byte.is_ascii_graphic()) {
            return Ok(None);
        }
        self.call(Method::GET, &CURRENT, Some(key), None).await?.unless_ended()
    }

    fn owner_in(&self, state: &Map<String, Value>) -> anyhow::Result<Option<String>> {
        match self.owner_keys.iter().find_map(|key| state.get_key_value(key)) {
            None | Some((_, Value::Null)) => Ok(None),
            Some((_, Value::String(name))) => Ok(Some(name.clone())),
            Some((_, Value::Number(number))) => Ok(Some(number.to_string())),
            Some((key, _)) => bail!("the session's `{key}` names its user, and must be a string or a number"),
        }
    }

    async fn start(
        &self,
        previous: Option<&SessionKey>,
        state: Map<String, Value>,
        ttl: &Duration,
    ) -> anyhow::Result<SessionKey> {
        let body = json!({ "policy": self.policy, "owner": self.owner_in(&state)?, "private": state, "ttl_seconds": ttl.as_seconds_f64() });
        let started = self.call(Method::POST, &["sessions"], previous, Some(body)).await?.success()?;
        Ok(started["session_id"].as_str().context("Homeward's answer has no session_id")?.to_owned().try_into()?)
    }

    /// A change of user is a login or a logout, and gives a new key.
    async fn replace(&self, key: SessionKey, state: Map<String, Value>, ttl: &Duration) -> anyhow::Result<SessionKey> {
        const ENDED: &str = "the session ended while the request ran";
        let stored = self.read(&key).await?.context(ENDED)?;
        if stored["owner"].as_str() != self.owner_in(&state)?.as_deref() {
            return self.start(Some(&key), state, ttl).await;
        }
        let body = json!({ "private": state, "ttl_seconds": ttl.as_seconds_f64() });
        // With the revision, a copy that wakes up in a hung region undoes no later write.
        let mut guarded = body.clone();
        guarded["revision"] = stored["revision"].clone();
        let mut answer = self.call(Method::PUT, &CURRENT, Some(&key), Some(guarded)).await?;
        if answer.body["code"] == "revision_changed" {
            answer = self.call(Method::PUT, &CURRENT, Some(&key), Some(body)).await?;
        }
        answer.unless_ended()?.context(ENDED)?;
        Ok(key)
    }
}

/// Gives all requests of one call the same `Idempotency-Key`, if the call would otherwise act twice.
fn act_once(needed: bool) -> impl Fn(RequestBuilder) -> RequestBuilder {
    let key = needed.then(|| format!("{:032x}", rand::random::<u128>()));
    move |request| match &key {
        Some(key) => request.header("idempotency-key", key),
        None => request,
    }
}

impl SessionStore for HomewardStore {
    async fn load(&self, key: &SessionKey) -> Result<Option<Map<String, Value>>, LoadError> {
        let Some(mut session) = self.read(key).await.map_err(LoadError::Other)? else { return Ok(None) };
        let state: Option<_> = serde_json::from_value(session["private"].take())
            .map_err(|error| LoadError::Deserialization(error.into()))?;
        Ok(Some(state.unwrap_or_default()))
    }

    async fn save(&self, state: Map<String, Value>, ttl: &Duration) -> Result<SessionKey, SaveError> {
        self.start(None, state, ttl).await.map_err(SaveError::Other)
    }

    async fn update(
        &self,
        key: SessionKey,
        state: Map<String, Value>,
        ttl: &Duration,
    ) -> Result<SessionKey, UpdateError> {
        self.replace(key, state, ttl).await.map_err(UpdateError::Other)
    }

    /// The session keeps the lifetime that it was saved with, and a heartbeat restarts it without a write to the mirror.
    async fn update_ttl(&self, key: &SessionKey, _: &Duration) -> anyhow::Result<()> {
        self.regions.heartbeat(key.as_ref(), self.settings).await?.unless_ended().map(drop)
    }

    async fn delete(&self, key: &SessionKey) -> anyhow::Result<()> {
        self.call(Method::DELETE, &CURRENT, Some(key), None).await?.unless_ended().map(drop)
    }
}
