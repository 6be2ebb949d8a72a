//! Verifies callers' JWTs. A key works only with the algorithms of its own kind, whatever a token says.

mod claims;
mod jwks;
mod keys;
mod logout;
pub mod probe;
mod source;
mod token;

use std::sync::Arc;

use arc_swap::ArcSwap;
use aws_lc_rs::hmac;
use jsonwebtoken::{Algorithm, EncodingKey, Header};

pub(crate) use self::source::Source;
pub use self::{
    claims::Claims,
    source::{client as jwks_client, fetch as fetch_jwks},
};
use self::{jwks::Jwks, logout::Logout, token::Token};
use crate::{
    config::Auth,
    external::services::Services,
    model::{error::Error, secret::Secret, text::excerpt},
};

pub const MAX_TOKEN_BYTES: usize = 16 * 1024;

static SHARED: [(&str, &hmac::Algorithm); 3] =
    [("HS256", &hmac::HMAC_SHA256), ("HS384", &hmac::HMAC_SHA384), ("HS512", &hmac::HMAC_SHA512)];

pub struct Verifier {
    services: Arc<Services>,
    /// The secret as a key for each of [`SHARED`].
    shared_secret: ArcSwap<Option<[hmac::Key; 3]>>,
    pub jwks: Arc<Jwks>,
}

impl Verifier {
    pub fn new(services: Arc<Services>) -> anyhow::Result<Self> {
        let verifier = Self {
            services: services.clone(),
            shared_secret: ArcSwap::default(),
            jwks: Jwks::new(services.clone())?.into(),
        };
        verifier.reload(&services.config().auth);
        Ok(verifier)
    }

    pub fn reload(&self, auth: &Auth) {
        let keys =
            |secret: &Secret| SHARED.map(|(_, algorithm)| hmac::Key::new(*algorithm, secret.expose().as_bytes()));
        self.shared_secret
            .store(auth.hs256_secret.as_ref().filter(|secret| !secret.expose().is_empty()).map(keys).into());
        self.jwks.follow(auth);
    }

    pub async fn verify(&self, token: &str) -> Result<Claims, Error> {
        if token.len() > MAX_TOKEN_BYTES {
            return Err(Error::too_many_bytes("the token", MAX_TOKEN_BYTES));
        }
        if token.starts_with(probe::PREFIX) {
            return probe::verify(token, &self.services.config().peer_keys)
                .ok_or_else(|| Error::Unauthorized("the token is not signed by a known key".into()));
        }
        self.signed(token).await?.accept(&self.services.config().auth).map_err(Error::Unauthorized)
    }

    pub(crate) async fn verify_logout(&self, token: &str) -> Result<Logout, Error> {
        if token.len() > MAX_TOKEN_BYTES {
            return Err(Error::too_many_bytes("logout_token", MAX_TOKEN_BYTES));
        }
        Logout::accept(self.signed(token).await?, &self.services.config().auth).map_err(Error::Unauthorized)
    }

    async fn signed<'a>(&self, token: &'a str) -> Result<Token<'a>, Error> {
        let token = Token::read(token).map_err(Error::Unauthorized)?;
        if keys::is_supported(&token.algorithm) && self.jwks.is_configured() {
            // Another issuer's token would otherwise cost a fetch.
            token.check_issuer(&self.services.config().auth).map_err(Error::Unauthorized)?;
            Box::pin(self.jwks.verify(&token)).await?;
        } else {
            self.verify_by_secret(&token).map_err(Error::Unauthorized)?;
        }
        Ok(token)
    }

    fn verify_by_secret(&self, token: &Token) -> Result<(), String> {
        let obstacle =
            match (SHARED.iter().position(|(name, _)| *name == token.algorithm), &**self.shared_secret.load()) {
                (Some(place), Some(keys)) => {
                    return hmac::verify(&keys[place], token.signed, &token.signature).map_err(|_| token.unverified());
                }
                (Some(_), None) => "needs auth.hs256_secret",
                (None, _) if keys::is_supported(&token.algorithm) => "needs auth.jwks_url or auth.discovery",
                (None, _) => "is not supported",
            };
        Err(format!("the token's algorithm {:?} {obstacle}", excerpt(&token.algorithm)))
    }
}

pub fn bearer(headers: &actix_http::header::HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(actix_http::header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

/// Signs a test token with `hs256_secret`, and adds the issuer and audience that `auth` expects.
pub fn mint(auth: &Auth, mut claims: serde_json::Value, lifetime: std::time::Duration) -> anyhow::Result<Secret> {
    let secret =
        auth.hs256_secret.as_ref().ok_or_else(|| anyhow::anyhow!("minting a token needs auth.hs256_secret"))?;
    if claims["exp"].is_null() {
        claims["exp"] = (jsonwebtoken::get_current_timestamp() + lifetime.as_secs()).into();
    }
    for (claim, value) in [("iss", &auth.issuer), ("aud", &auth.audience)] {
        if let Some(value) = value {
            claims[claim] = value.as_str().into();
        }
    }
    let key = EncodingKey::from_secret(secret.expose().as_bytes())?;
    Ok(Secret::new(jsonwebtoken::encode(&Header::new(Algorithm::HS256), &claims, &key)?))
}
