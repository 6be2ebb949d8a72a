//! Keeps the issuers' public keys fresh. The last good set stays in force for as long as its issuer is down.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use arc_swap::ArcSwap;
use futures_util::future::join_all;
use tokio::time::Instant;

use super::{keys::KeySet, source::Source, token::Token};
use crate::{
    config::Auth,
    external::{services::Services, transport::ticker::Ticker},
    model::{error::Error, operation::Fault},
};

/// However many unknown key IDs arrive, an issuer is asked no more often than this.
const LEAST_PAUSE: Duration = Duration::from_secs(1);
/// The pause doubles up to this while an issuer fails.
const LONGEST_PAUSE: Duration = Duration::from_secs(4);

/// A node that has been sent no clients for this long gets them back, to see whether they still need a key that it lacks.
const MISSED: Duration = Duration::from_secs(300);

pub struct Jwks {
    services: Arc<Services>,
    client: reqwest::Client,
    issuers: ArcSwap<Vec<Arc<Issuer>>>,
    pub refreshing: Ticker,
}

struct Issuer {
    source: Source,
    keys: ArcSwap<KeySet>,
    /// Its last fetch failed.
    is_away: AtomicBool,
    /// When a token was last refused for that.
    missed_at: parking_lot::Mutex<Option<Instant>>,
    fetches: tokio::sync::Mutex<Fetches>,
}

#[derive(Default)]
struct Fetches {
    last_began: Option<Instant>,
    last_ended: Option<Instant>,
    failures: u32,
    document: Vec<u8>,
    /// The registry has had that document, so another one there is newer.
    is_copied: bool,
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
            None => Arc::new(Issuer {
                source,
                keys: ArcSwap::default(),
                is_away: false.into(),
                missed_at: None.into(),
                fetches: Default::default(),
            }),
        };
        self.issuers.store(Arc::new(Source::all_in(auth).map(issuer).collect()));
        self.refreshing.hurry();
    }

    pub fn is_configured(&self) -> bool {
        !self.issuers.load().is_empty()
    }

    /// An issuer that does not answer, and whose keys are needed.
    pub(crate) fn missing(&self) -> Option<String> {
        let is_missing = |issuer: &&Arc<Issuer>| {
            let is_missed = issuer.missed_at.lock().is_some_and(|at| at.elapsed() < MISSED);
            issuer.is_away.load(Relaxed) && (is_missed || issuer.keys.load().is_empty())
        };
        self.issuers.load().iter().find(is_missing).map(|issuer| issuer.source.to_string())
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
        let cannot_tell = |issuer: &Arc<Issuer>| {
            let keys = issuer.keys.load();
            keys.is_empty() || issuer.is_away.load(Relaxed) && !issuers.iter().any(|any| any.keys.load().names(token))
        };
        if is_verified() {
            Ok(())
        } else if let Some(issuer) = issuers.iter().find(|issuer| cannot_tell(issuer)) {
            if self.missing().is_none() {
                self.refreshing.hurry();
            }
            *issuer.missed_at.lock() = Some(Instant::now());
            Err(Fault::IssuerUnavailable.into())
        } else {
            Err(Error::Unauthorized(token.unverified()))
        }
    }

    pub async fn run(self: Arc<Self>) {
        loop {
            let pause = self.services.config().auth.jwks_refresh;
            // A node that lacks keys may be sent no clients, so no token will make it try again.
            let pause =
                if self.missing().is_some() || self.issuers.load().iter().any(|issuer| issuer.keys.load().is_empty()) {
                    pause.min(LONGEST_PAUSE)
                } else {
                    pause
                };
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
            if began >= asked {
                return;
            } else if fetches.failures > 1 && ended.elapsed() < rest {
                return self.adopt_copy(issuer, &mut fetches).await;
            }
            tokio::time::sleep(LEAST_PAUSE.saturating_sub(began.elapsed())).await;
        }
        fetches.last_began = Some(Instant::now());
        let registry = &self.services.registry;
        let source = &issuer.source;
        match source.fetch(&self.client).await {
            Ok((document, keys)) => {
                if document != fetches.document {
                    keys.skipped.iter().for_each(|cause| tracing::warn!("{source}: {cause}"));
                    keys.for_encryption.iter().for_each(|cause| tracing::info!("{source}: {cause}"));
                }
                issuer.keys.store(keys.into());
                fetches.is_copied = registry.keep_note(&source.note(), &document, None).await.is_ok();
                (fetches.document, fetches.failures) = (document, 0);
            }
            Err(cause) => {
                tracing::warn!("the keys at {source} were not refreshed: {cause}");
                fetches.failures += 1;
                self.adopt_copy(issuer, &mut fetches).await;
            }
        }
        issuer.is_away.store(fetches.failures > 0, Relaxed);
        fetches.last_ended = Some(Instant::now());
    }

    /// While the issuer is away, the keys are those that any node of the region fetched last.
    async fn adopt_copy(&self, issuer: &Issuer, fetches: &mut Fetches) {
        let copy = self.services.registry.note(&issuer.source.note()).await.ok().flatten();
        let is_news =
            |copy: &Vec<u8>| *copy != fetches.document && (fetches.is_copied || issuer.keys.load().is_empty());
        if let Some((keys, copy)) = copy.filter(is_news).and_then(|copy| Some((KeySet::read(&copy).ok()?, copy))) {
            issuer.keys.store(keys.into());
            (fetches.document, fetches.is_copied) = (copy, true);
        }
    }
}
