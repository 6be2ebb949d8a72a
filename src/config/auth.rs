//! `[auth]`: whose tokens are believed.

use std::time::Duration;

use serde::Deserialize;
use url::Url;

use super::sections::{seconds, section};
use crate::model::secret::Secret;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(from = "Written")]
pub struct Auth {
    pub hs256_secret: Option<Secret>,
    pub jwks_url: Option<Url>,
    pub jwks_refresh: Duration,
    pub discovery: Option<bool>,
    /// The first that is listed.
    pub issuer: Option<String>,
    pub more_issuers: Vec<String>,
    /// Likewise.
    pub audience: Option<String>,
    pub more_audiences: Vec<String>,
    /// Those of logout tokens, if they are others.
    pub logout_audiences: Vec<String>,
    pub leeway: Duration,
    pub plan_claim: String,
}

section!(Written {
    hs256_secret: Option<Secret> = None,
    jwks_url: Option<Url> = None,
    #[serde(with = "humantime_serde")]
    jwks_refresh: Duration = seconds(300),
    discovery: Option<bool> = None,
    issuer: Names = Names::default(),
    audience: Names = Names::default(),
    logout_audience: Names = Names::default(),
    #[serde(with = "humantime_serde")]
    leeway: Duration = seconds(30),
    plan_claim: String = "plan".into(),
});

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(try_from = "config::Value")]
pub struct Names(Option<String>, Vec<String>);

impl TryFrom<config::Value> for Names {
    type Error = &'static str;

    fn try_from(value: config::Value) -> Result<Self, Self::Error> {
        let items = value.clone().into_array().unwrap_or_else(|_| vec![value]);
        let names: Result<Vec<_>, _> = items.into_iter().map(config::Value::into_string).collect();
        let mut names = names.map_err(|_| "must be a string, or a list of strings")?.into_iter();
        let first = names.next().ok_or("an empty list would let no token in: leave the setting out to let all in")?;
        Ok(Self(Some(first), names.collect()))
    }
}

impl From<Written> for Auth {
    fn from(written: Written) -> Self {
        let Written { hs256_secret, jwks_url, jwks_refresh, discovery, leeway, plan_claim, .. } = written;
        let Names(issuer, more_issuers) = written.issuer;
        let Names(audience, more_audiences) = written.audience;
        let Names(first, more) = written.logout_audience;
        Self {
            logout_audiences: first.into_iter().chain(more).collect(),
            hs256_secret,
            jwks_url,
            jwks_refresh,
            discovery,
            issuer,
            more_issuers,
            audience,
            more_audiences,
            leeway,
            plan_claim,
        }
    }
}

impl Default for Auth {
    fn default() -> Self {
        Written::default().into()
    }
}

impl Auth {
    pub(crate) fn issuers(&self) -> impl Iterator<Item = &str> {
        self.issuer.iter().chain(&self.more_issuers).map(String::as_str)
    }

    pub(crate) fn audiences(&self) -> impl Iterator<Item = &str> {
        self.audience.iter().chain(&self.more_audiences).map(String::as_str)
    }

    /// The issuers that are asked where their keys are. By default that is done when no other key is named.
    pub(crate) fn discovered_issuers(&self) -> impl Iterator<Item = &str> {
        let is_on = self.discovery.unwrap_or(self.hs256_secret.is_none() && self.jwks_url.is_none());
        let is_address = |name: &str| Url::parse(name).is_ok_and(|url| matches!(url.scheme(), "http" | "https"));
        self.issuers().filter(move |name| is_on && is_address(name) && !name.contains(','))
    }
}
