//! Counts the messages that this node's sockets missed while its subscription to the registry was broken.

use std::{collections::HashSet, sync::Arc, time::Instant};

use super::Hub;

/// The messages heard since the subscription was last known to be whole.
#[derive(Default)]
pub struct Tally {
    since: Option<Instant>,
    heard: usize,
}

impl Tally {
    pub fn note_heard(&mut self, alive_at: Option<Instant>) {
        *self = Self { since: alive_at, heard: self.heard_since(alive_at) + 1 };
    }

    fn heard_since(&self, alive_at: Option<Instant>) -> usize {
        if self.since == alive_at { self.heard } else { 0 }
    }
}

impl Hub {
    pub(super) fn count_missed(self: &Arc<Self>) {
        let Some(began) = self.subscriber.alive_at() else { return };
        let heard = self.tally.lock().heard_since(Some(began));
        let ended = Instant::now();
        let hub = self.clone();
        let topics = self.subscriptions.lock().topics();
        tokio::spawn(async move {
            let published = hub.services.registry.recent_messages(began.elapsed(), ended.elapsed()).await;
            let followed: HashSet<_> = topics.iter().map(|topic| topic.weight("")).collect();
            let missed = published.iter().filter(|weight| followed.contains(weight)).count().saturating_sub(heard);
            if missed > 0 {
                hub.services.metrics.broadcasts_lost.inc_by(missed as u64);
                tracing::warn!(
                    "the subscription to the registry broke, and this node's sockets missed {missed} messages"
                );
            }
        });
    }
}
