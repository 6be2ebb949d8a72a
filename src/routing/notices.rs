//! Carries notices to every node: by one call to each region, and there over the registry's pub/sub.
//!
//! Delivery is best effort. Whoever relies on a notice also has a slower way to learn the same.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::Notify as Wake;

pub use crate::compat::old_names::notices::*;
use crate::{
    external::{
        peer::calls::{Notice, Notify},
        services::Services,
    },
    model::{
        document,
        names::{Handle, Region},
        session::Ending,
    },
};

pub const CHANNEL: &str = "hw1:notices";

const MOST_WAITING: usize = 20_000;
/// Under load, notices leave in a few large calls.
const PAUSE: Duration = Duration::from_millis(25);

pub struct Notices {
    services: Arc<Services>,
    waiting: Mutex<Vec<Notice>>,
    wake: Wake,
}

/// The note that tells an async heartbeat of its session's ending, or of a later generation.
#[derive(serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RemoteState {
    Ended(Ending),
    Generation(u16),
}

impl RemoteState {
    pub fn note(handle: Handle) -> String {
        format!("fate:{handle}")
    }
}

impl Notices {
    pub fn new(services: Arc<Services>) -> Arc<Self> {
        Arc::new(Self { services, waiting: Mutex::default(), wake: Wake::new() })
    }

    /// Sends it soon, without making the caller wait.
    pub fn post(&self, notice: Notice) {
        let mut waiting = self.waiting.lock();
        if waiting.len() < MOST_WAITING {
            waiting.push(notice);
            self.wake.notify_one();
        }
    }

    /// Sends them now, and returns the regions that did not take them.
    pub async fn announce(&self, notices: Vec<Notice>) -> Vec<Region> {
        let call = Notify { notices };
        let regions: Vec<_> = self.services.config().regions.keys().cloned().collect();
        let sent = regions.into_iter().map(async |region| {
            let taken = match region == self.services.region {
                true => self.spread(&call.notices).await,
                false => self.services.peers.call(&region, &call).await == Ok(true),
            };
            (!taken).then_some(region)
        });
        let sent: Vec<_> = sent.collect();
        join_all(sent).await.into_iter().flatten().collect()
    }

    /// Tells this region's nodes.
    pub async fn spread(&self, notices: &[Notice]) -> bool {
        let registry = &self.services.registry;
        let keep = self.services.config().registry.keep_endings;
        let mut notes = Vec::new();
        for notice in notices {
            let (handle, state) = match notice {
                Notice::Ended { handle, ending, for_travellers: true } => (handle, RemoteState::Ended(ending.clone())),
                Notice::Rotated { handle, generation, for_travellers: true } => {
                    (handle, RemoteState::Generation(*generation))
                }
                _ => continue,
            };
            notes.push(async move {
                registry.keep_note(&RemoteState::note(*handle), &document::encode(&state), Some(keep)).await
            });
        }
        let kept = join_all(notes).await.iter().all(Result::is_ok);
        registry.publish(CHANNEL, &serde_json::to_vec(notices).unwrap_or_default()).await.is_ok() && kept
    }

    pub async fn run(self: Arc<Self>) {
        loop {
            self.wake.notified().await;
            let notices = std::mem::take(&mut *self.waiting.lock());
            let this = self.clone();
            // A slow region must not hold up what the others hear next. The peers' timeout bounds these tasks.
            if !notices.is_empty() {
                tokio::spawn(async move { this.announce(notices).await });
            }
            tokio::time::sleep(PAUSE).await;
        }
    }
}
