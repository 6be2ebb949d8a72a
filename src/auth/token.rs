//! A JWT taken apart, and the rules for its claims. Nothing in it counts until a key has verified it.

use serde::Deserialize;
use serde_json::Value;

use super::Claims;
use crate::{
    config::Auth,
    model::{secret::from_base64, text::excerpt, time::Micros},
};

pub(super) struct Token<'a> {
    pub algorithm: String,
    pub key_id: Option<String>,
    pub signed: &'a [u8],
    pub signature: Vec<u8>,
    pub claims: Claims,
    /// Entra signs its tokens for Microsoft Graph in a way that only Graph can check.
    has_nonce: bool,
}

#[derive(Deserialize)]
struct Header {
    alg: String,
    kid: Option<Value>,
    crit: Option<Value>,
    nonce: Option<Value>,
}

pub(super) fn id_as_text(id: &Value) -> Option<String> {
    id.as_str().map(String::from).or_else(|| id.as_number().map(ToString::to_string))
}

/// Issuers differ on the slash at the end, and so does what people copy from their consoles.
pub(super) fn is_same_issuer(one: &str, other: &str) -> bool {
    one.trim_end_matches('/') == other.trim_end_matches('/')
}

impl<'a> Token<'a> {
    pub fn read(text: &'a str) -> Result<Self, String> {
        let parts: Vec<_> = text.split('.').collect();
        let [header, claims, signature] = parts[..] else {
            return Err(match parts.len() {
                5 => "the token is encrypted: ask its issuer for a signed one, as by naming an audience",
                1 => "the token is not a JWT: if it is an opaque access token, ask its issuer for a JWT",
                _ => "the token is not a well-formed JWT",
            }
            .into());
        };
        let signed = &text.as_bytes()[..header.len() + 1 + claims.len()];
        let malformed = |part| format!("the token is not a well-formed JWT: its {part} cannot be read");
        let header: Header = json_in(header).ok_or_else(|| malformed("header"))?;
        if header.crit.is_some() {
            return Err("the token's `crit` header demands an extension, and none is supported".into());
        }
        Ok(Self {
            algorithm: header.alg,
            key_id: header.kid.as_ref().and_then(id_as_text),
            signed,
            signature: from_base64(signature).ok_or_else(|| malformed("signature"))?,
            claims: json_in(claims).ok_or_else(|| malformed("claims"))?,
            has_nonce: header.nonce.is_some(),
        })
    }

    pub fn is_from(&self, issuer: &str) -> bool {
        self.claims.texts("iss").iter().any(|given| is_same_issuer(given, issuer))
    }

    pub fn unverified(&self) -> String {
        let hint = if self.has_nonce { "; if it is for Microsoft Graph, ask for a scope of your own API" } else { "" };
        format!("the token is not signed by a known key for {}{hint}", excerpt(&self.algorithm))
    }

    pub fn check_issuer(&self, auth: &Auth) -> Result<(), String> {
        if auth.issuer.is_none() || auth.issuers().any(|issuer| self.is_from(issuer)) {
            return Ok(());
        }
        Err(match self.claims.texts("iss").first() {
            Some(given) => format!("the token is from another issuer, {:?}", excerpt(given)),
            None => "the token has no `iss` claim".into(),
        })
    }

    /// For a token whose signature is sound.
    pub fn accept(self, auth: &Auth) -> Result<Claims, String> {
        if self.claims.is_logout() {
            return Err("this is a logout token, which only /oidc/backchannel-logout takes".into());
        }
        self.claims.raw("exp").filter(|time| time.get() != "null").ok_or("the token has no `exp` claim")?;
        self.check_times(auth)?;
        self.check_issuer(auth)?;
        self.check_audience(auth.audiences())?;
        Ok(self.claims)
    }

    pub fn check_times(&self, auth: &Auth) -> Result<(), String> {
        let now = Micros::wall_clock().seconds() as f64;
        let leeway = auth.leeway.as_secs() as f64;
        if self.time("exp")?.is_some_and(|ends| ends < now - leeway) {
            Err("the token has expired".into())
        } else if self.time("nbf")?.is_some_and(|begins| begins > now + leeway) {
            Err("the token is not valid yet".into())
        } else {
            Ok(())
        }
    }

    pub fn time(&self, claim: &str) -> Result<Option<f64>, String> {
        let read =
            |text| serde_json::from_str(text).map_err(|_| format!("the token's `{claim}` claim is not a number"));
        self.claims.raw(claim).map_or(Ok(None), |value| read(value.get()))
    }

    /// With none wanted, any will do.
    pub fn check_audience<'b>(&self, wanted: impl Iterator<Item = &'b str>) -> Result<(), String> {
        let wanted: Vec<_> = wanted.collect();
        if wanted.is_empty() {
            return Ok(());
        }
        // Cognito's access tokens name only the client.
        let given =
            ["aud", "client_id"].into_iter().map(|claim| self.claims.texts(claim)).find(|given| !given.is_empty());
        match given.ok_or("the token has no `aud` claim")? {
            given if given.iter().any(|given| wanted.contains(&given.as_str())) => Ok(()),
            given => Err(format!("the token is for another audience, {:?}", excerpt(&given.join(", ")))),
        }
    }
}

fn json_in<T: serde::de::DeserializeOwned>(part: &str) -> Option<T> {
    serde_json::from_slice(&from_base64(part)?).ok()
}
