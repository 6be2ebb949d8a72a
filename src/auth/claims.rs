//! What a verified token says.

use serde::{Deserialize, de::DeserializeOwned};
use serde_json::value::RawValue;

use crate::{
    config::{Config, Policy},
    model::{error::Error, names::Owner},
    sessions::Caller,
};

/// Kept as raw JSON, so that a numeric owner of any size keeps every digit.
#[derive(Clone, Debug, Deserialize)]
pub struct Claims(indexmap::IndexMap<String, Box<RawValue>>);

impl Claims {
    pub fn get<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        serde_json::from_str(self.0.get(name)?.get()).ok()
    }

    /// A claim that is a string or a number. `7` and `"7"` are the same.
    pub fn text(&self, name: &str) -> Option<String> {
        as_text(self.0.get(name)?)
    }

    /// A claim that is a list of strings or numbers, or words with spaces between them.
    pub fn list(&self, name: &str) -> Vec<String> {
        let items =
            self.get::<Vec<Box<RawValue>>>(name).map(|items| items.iter().filter_map(|item| as_text(item)).collect());
        items.or_else(|| Some(self.text(name)?.split_whitespace().map(String::from).collect())).unwrap_or_default()
    }

    pub fn owner(&self, name: &str) -> Result<Owner, Error> {
        let text = self.text(name).ok_or_else(|| {
            Error::Unauthorized(format!("the token has no `{name}` claim that is a string or a number"))
        })?;
        text.parse().map_err(|problem| Error::Unauthorized(format!("the token's `{name}` claim {problem}")))
    }

    pub fn caller(&self, config: &Config, policy: &Policy) -> Result<Caller, Error> {
        let owner = self.owner(&policy.owner_claim)?;
        let user =
            (policy.owner_claim != "sub" && self.0.contains_key("sub")).then(|| self.owner("sub")).transpose()?;
        let scopes = || ["scope", "scp", "permissions"].into_iter().flat_map(|claim| self.list(claim));
        Ok(Caller {
            owner,
            manages_pool: user.is_none() || scopes().any(|scope| scope == policy.manage_scope),
            user,
            plan: self.text(&config.auth.plan_claim),
            home_region: self.text("home_region"),
            is_operator: false,
        })
    }
}

fn as_text(value: &RawValue) -> Option<String> {
    match value.get().as_bytes().first()? {
        b'"' => serde_json::from_str(value.get()).ok(),
        b'-' | b'0'..=b'9' => Some(value.get().into()),
        _ => None,
    }
}
