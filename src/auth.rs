//! Verifies callers' JWTs. The algorithm comes from the key, never from the token.

mod claims;
mod jwks;
pub mod probe;

use std::sync::Arc;

use arc_swap::ArcSwap;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation, errors::ErrorKind};

use self::jwks::Jwks;
pub use self::{
    claims::Claims,
    jwks::{client as jwks_client, fetch as fetch_jwks},
};
use crate::{
    config::Auth,
    model::{error::Error, secret::Secret},
    site::Site,
};

pub const MAX_TOKEN_BYTES: usize = 16 * 1024;

pub struct Verifier {
    site: Arc<Site>,
    shared_secret: ArcSwap<Option<Checker>>,
    pub jwks: Arc<Jwks>,
}

/// A key with the one algorithm that it may be used with.
struct Checker {
    key: DecodingKey,
    validation: Validation,
}

impl Checker {
    fn new(key: DecodingKey, algorithm: Algorithm, auth: &Auth) -> Self {
        let mut validation = Validation::new(algorithm);
        (validation.leeway, validation.validate_nbf, validation.validate_aud) =
            (auth.leeway.as_secs(), true, auth.audience.is_some());
        validation.iss = auth.issuer.clone().map(|issuer| [issuer].into());
        validation.aud = auth.audience.clone().map(|audience| [audience].into());
        let required = [("iss", auth.issuer.is_some()), ("aud", auth.audience.is_some())];
        validation
            .required_spec_claims
            .extend(required.iter().filter(|(_, is_set)| *is_set).map(|(claim, _)| claim.to_string()));
        Self { key, validation }
    }

    fn check(&self, token: &str) -> Result<Claims, ErrorKind> {
        jsonwebtoken::decode(token, &self.key, &self.validation)
            .map(|token| token.claims)
            .map_err(|error| error.into_kind())
    }
}

impl Verifier {
    pub fn new(site: Arc<Site>) -> anyhow::Result<Self> {
        let verifier =
            Self { site: site.clone(), shared_secret: ArcSwap::default(), jwks: Jwks::new(site.clone())?.into() };
        verifier.reload(&site.config().auth);
        Ok(verifier)
    }

    pub fn reload(&self, auth: &Auth) {
        let key =
            auth.hs256_secret.as_ref().and_then(|secret| DecodingKey::from_secret(secret.expose().as_bytes()).ok());
        self.shared_secret.store(key.map(|key| Checker::new(key, Algorithm::HS256, auth)).into());
        self.jwks.read_keys(None);
        self.jwks.refreshing.hurry();
    }

    pub async fn verify(&self, token: &str) -> Result<Claims, Error> {
        if token.len() > MAX_TOKEN_BYTES {
            return Err(Error::too_many_bytes("the token", MAX_TOKEN_BYTES));
        }
        if token.starts_with(probe::PREFIX) {
            return probe::verify(token, &self.site.config().peer_keys)
                .ok_or_else(|| Error::Unauthorized(explain(&ErrorKind::InvalidSignature)));
        }
        let by_secret = self.shared_secret.load().as_ref().as_ref().map(|checker| checker.check(token));
        match by_secret {
            None | Some(Err(ErrorKind::InvalidAlgorithm)) if self.jwks.is_configured() => {
                Box::pin(self.jwks.check(token)).await?
            }
            other => other.unwrap_or(Err(ErrorKind::InvalidSignature)),
        }
        .map_err(|kind| Error::Unauthorized(explain(&kind)))
    }
}

pub fn bearer(headers: &actix_http::header::HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(actix_http::header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

fn explain(kind: &ErrorKind) -> String {
    match kind {
        ErrorKind::ExpiredSignature => "the token has expired".into(),
        ErrorKind::ImmatureSignature => "the token is not valid yet".into(),
        ErrorKind::InvalidIssuer => "the token is from another issuer".into(),
        ErrorKind::InvalidAudience => "the token is for another audience".into(),
        ErrorKind::MissingRequiredClaim(claim) => format!("the token has no `{claim}` claim"),
        ErrorKind::InvalidSignature | ErrorKind::InvalidAlgorithm => "the token is not signed by a known key".into(),
        _ => "the token is not a well-formed JWT".into(),
    }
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
