//! Keeps the issuers' public keys fresh. The last good set stays in force for as long as its issuer is down.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use arc_swap::ArcSwap;
use futures_util::future::join_all;

use super::{keys::KeySet, source::Source, token::Token};
use crate::{
    config::Auth,
    external::{services::Services, transport::ticker::Ticker},
    model::{error::Error, operation::Fault},
};

/// However many unknown key IDs arrive, an issuer is asked no more often than this.
const LEAST_PAUSE: Duration = Duration::from_secs(1);
/// The pause doubles up to this while an issuer fails.
const LONGEST_PAUSE: Duration = Duration::from_secs(16);

pub struct Jwks {
    services: Arc<Services>,
    client: reqwest::Client,
    issuers: ArcSwap<Vec<Arc<Issuer>>>,
    pub refreshing: Ticker,
}

struct Issuer {
    source: Source,
    keys: ArcSwap<KeySet>,
    fetches: tokio::sync::Mutex<Fetches>,
}

#[derive(Default)]
struct Fetches {
    last_began: Option<Instant>,
    last_ended: Option<Instant>,
    failures: u32,
    document: Vec<u8>,
}

impl Jwks {
    pub fn new(services: Arc<Services>) -> anyhow::Result<Self> {
        let client = super::source::client(&services.trust)?;
        Ok(Self { services, client, issuers: ArcSwap::default(), refreshing: Ticker::default() })
    }

    /// The keys of a source that is no longer named stop working at once.
    pub(super) fn follow(&self, auth: &Auth) {
        let known = self.issuers.load();
        let issuer = |source| match known.iter().find(|known| known.source == source) {
            Some(known) => known.clone(),
            None => Arc::new(Issuer { source, keys: ArcSwap::default(), fetches: Default::default() }),
        };
        self.issuers.store(Arc::new(Source::all_in(auth).map(issuer).collect()));
        self.refreshing.hurry();
    }

    pub fn is_configured(&self) -> bool {
        !self.issuers.load().is_empty()
    }

    /// A key that is not known yet may have been published a moment ago.
    pub(super) async fn verify(&self, token: &Token<'_>) -> Result<(), Error> {
        let mut issuers = Vec::clone(&self.issuers.load());
        // One issuer's keys cannot sign for another. A name that is no URL, as Google has one, goes with any.
        let is_named = |issuer: &Arc<Issuer>| matches!(&issuer.source, Source::Issuer(name) if token.is_from(name));
        if issuers.iter().any(is_named) {
            issuers.retain(|issuer| is_named(issuer) || matches!(issuer.source, Source::Url(_)));
        }
        let is_verified = || issuers.iter().any(|issuer| issuer.keys.load().verifies(token));
        if is_verified() {
            return Ok(());
        }
        join_all(issuers.iter().map(|issuer| self.refresh(issuer))).await;
        if is_verified() {
            Ok(())
        } else if issuers.iter().any(|issuer| issuer.keys.load().is_empty()) {
            Err(Fault::IssuerUnavailable.into())
        } else {
            Err(Error::Unauthorized(token.unverified()))
        }
    }

    pub async fn run(self: Arc<Self>) {
        loop {
            let pause = self.services.config().auth.jwks_refresh;
            let issuers = self.issuers.load_full();
            self.refreshing.round(pause, join_all(issuers.iter().map(|issuer| self.refresh(issuer)))).await;
        }
    }

    /// Returns after a fetch that began after the call, or at once while the issuer is given a rest.
    async fn refresh(&self, issuer: &Issuer) {
        let asked = Instant::now();
        let mut fetches = issuer.fetches.lock().await;
        if let Some((began, ended)) = fetches.last_began.zip(fetches.last_ended) {
            let rest = LONGEST_PAUSE.min(LEAST_PAUSE * 2_u32.pow(fetches.failures.min(8)) / 2);
            if began >= asked || fetches.failures > 1 && ended.elapsed() < rest {
                return;
            }
            tokio::time::sleep(LEAST_PAUSE.saturating_sub(began.elapsed())).await;
        }
        fetches.last_began = Some(Instant::now());
        // The registry's copy serves a node that starts while the issuer is down.
        let registry = &self.services.registry;
        let source = &issuer.source;
        match source.fetch(&self.client).await {
            Ok((document, keys)) => {
                if document != fetches.document {
                    keys.skipped.iter().for_each(|cause| tracing::warn!("{source}: {cause}"));
                    keys.for_encryption.iter().for_each(|cause| tracing::info!("{source}: {cause}"));
                }
                issuer.keys.store(keys.into());
                let _only_a_copy = registry.keep_note(&source.note(), &document, None).await;
                (fetches.document, fetches.failures) = (document, 0);
            }
            Err(cause) => {
                tracing::warn!("the keys at {source} were not refreshed: {cause}");
                fetches.failures += 1;
                if issuer.keys.load().is_empty()
                    && let Ok(Some(copy)) = registry.note(&source.note()).await
                {
                    issuer.keys.store(KeySet::read(&copy).unwrap_or_default().into());
                }
            }
        }
        fetches.last_ended = Some(Instant::now());
    }
}
