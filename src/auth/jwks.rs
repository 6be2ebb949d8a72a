//! The issuer's public keys. The last good set stays in force for as long as the issuer is down.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use arc_swap::ArcSwap;
use jsonwebtoken::{Algorithm, DecodingKey, errors::ErrorKind, jwk::Jwk};
use serde_json::Value;
use url::Url;

use super::{Checker, Claims};
use crate::{
    config::Auth,
    model::operation::Fault,
    site::Site,
    transport::{http::bounded_body, pulse::Pulse, tls::Trust},
};

const MAX_BYTES: usize = 1024 * 1024;
const TIMEOUT: Duration = Duration::from_secs(3);
/// However many unknown key IDs arrive, the issuer is asked no more often than this.
const LEAST_PAUSE: Duration = Duration::from_secs(1);

type Keys = Vec<(Option<String>, Checker)>;

pub struct Jwks {
    site: Arc<Site>,
    client: reqwest::Client,
    keys: ArcSwap<Keys>,
    /// What `keys` were read from.
    document: parking_lot::Mutex<Vec<u8>>,
    /// When the last fetch began.
    fetched: tokio::sync::Mutex<Option<Instant>>,
    pub refreshing: Pulse,
}

impl Jwks {
    pub fn new(site: Arc<Site>) -> anyhow::Result<Self> {
        let client = client(&site.trust)?;
        let (keys, document, fetched, refreshing) = Default::default();
        Ok(Self { site, client, keys, document, fetched, refreshing })
    }

    /// Reads the keys under the settings in force, from a new document or else from the last one.
    pub(super) fn read_keys(&self, new: Option<Vec<u8>>) {
        let mut document = self.document.lock();
        if let Some(new) = new {
            *document = new;
        }
        self.keys.store(parse(&document, &self.site.config().auth).into());
    }

    pub fn is_configured(&self) -> bool {
        self.site.config().auth.jwks_url.is_some()
    }

    /// A key that is not known yet may have been published a moment ago.
    pub(super) async fn check(&self, token: &str) -> Result<Result<Claims, ErrorKind>, Fault> {
        let header = match jsonwebtoken::decode_header(token) {
            Ok(header) if header.alg != Algorithm::HS256 => header,
            Ok(_) => return Ok(Err(ErrorKind::InvalidAlgorithm)),
            Err(error) => return Ok(Err(error.into_kind())),
        };
        if let Some(verdict) = self.try_keys(token, &header.kid) {
            return Ok(verdict);
        }
        self.refresh().await;
        match self.try_keys(token, &header.kid) {
            None if self.keys.load().is_empty() => Err(Fault::IssuerUnavailable),
            verdict => Ok(verdict.unwrap_or(Err(ErrorKind::InvalidSignature))),
        }
    }

    /// `None` when no known key signed it.
    fn try_keys(&self, token: &str, wanted: &Option<String>) -> Option<Result<Claims, ErrorKind>> {
        let keys = self.keys.load();
        let mut verdicts = keys
            .iter()
            .filter(|(id, _)| id.is_none() || wanted.is_none() || id == wanted)
            .map(|(_, key)| key.check(token));
        verdicts.find(|verdict| !matches!(verdict, Err(ErrorKind::InvalidSignature | ErrorKind::InvalidAlgorithm)))
    }

    pub async fn run(self: Arc<Self>) {
        loop {
            let pause = self.site.config().auth.jwks_refresh;
            self.refreshing.round(pause, self.refresh()).await;
        }
    }

    /// Returns after a fetch that began after the call.
    async fn refresh(&self) {
        let (asked, auth) = (Instant::now(), self.site.config().auth.clone());
        let Some(url) = &auth.jwks_url else { return };
        let mut fetched = self.fetched.lock().await;
        if let Some(last) = *fetched {
            if last >= asked {
                return;
            }
            tokio::time::sleep(LEAST_PAUSE.saturating_sub(last.elapsed())).await;
        }
        *fetched = Some(Instant::now());
        // The registry's copy serves a node that starts while the issuer is down.
        let (registry, note) = (&self.site.registry, format!("jwks:{url}"));
        let document = match fetch(&self.client, url, &auth).await {
            Ok(document) => {
                let _only_a_copy = registry.keep_note(&note, &document, None).await;
                Some(document)
            }
            Err(cause) => {
                tracing::warn!("the keys at auth.jwks_url were not refreshed: {cause}");
                registry.note(&note).await.ok().flatten().filter(|_| self.keys.load().is_empty())
            }
        };
        self.read_keys(document);
    }
}

pub fn client(trust: &Trust) -> reqwest::Result<reqwest::Client> {
    trust.http().redirect(reqwest::redirect::Policy::limited(3)).build()
}

/// A key set with at least one key that can be used.
pub async fn fetch(client: &reqwest::Client, url: &Url, auth: &Auth) -> Result<Vec<u8>, String> {
    let (status, document) = bounded_body(client.get(url.clone()).timeout(TIMEOUT), MAX_BYTES).await?;
    if !status.is_success() {
        Err(format!("it answered {status}"))
    } else if parse(&document, auth).is_empty() {
        Err("it holds no RS256, ES256 or EdDSA signing key".into())
    } else {
        Ok(document)
    }
}

/// Keys of other kinds, and keys for encryption, are passed over.
fn parse(document: &[u8], auth: &Auth) -> Keys {
    let text = crate::model::text::decode(document).unwrap_or_default();
    let set: Value = serde_json::from_str(&text).unwrap_or_default();
    let key = |jwk: &Value| {
        let (algorithm, name) = match (jwk["kty"].as_str()?, jwk["crv"].as_str()) {
            ("RSA", _) => (Algorithm::RS256, "RS256"),
            ("EC", Some("P-256")) => (Algorithm::ES256, "ES256"),
            ("OKP", Some("Ed25519")) => (Algorithm::EdDSA, "EdDSA"),
            _ => return None,
        };
        let fits =
            jwk["alg"].as_str().is_none_or(|alg| alg == name) && jwk["use"].as_str().is_none_or(|usage| usage == "sig");
        let key = DecodingKey::from_jwk(&serde_json::from_value::<Jwk>(jwk.clone()).ok()?).ok().filter(|_| fits)?;
        Some((jwk["kid"].as_str().map(String::from), Checker::new(key, algorithm, auth)))
    };
    set["keys"].as_array().into_iter().flatten().filter_map(key).collect()
}
