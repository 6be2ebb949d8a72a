//! What presence and channels share: this node's sockets by topic, its share of the ledger, and the
//! ways in which counts and messages reach other nodes and regions.

mod announcements;
mod mailbox;
mod mailboxes;
mod missed_messages;
mod reaper;
mod relay;
mod replication;
mod share;
mod subscriptions;

use std::{sync::Arc, time::Duration};

use futures_util::future::{join, join_all};
use parking_lot::Mutex;

pub use self::{
    mailbox::{Closing, Mailbox},
    mailboxes::{Mailboxes, OpenMailbox},
    share::Members,
    subscriptions::{Audience, View},
};
use self::{missed_messages::Tally, relay::Relay, share::Share, subscriptions::Subscriptions};
use crate::{
    compat::fields,
    external::{
        registry::TOPIC_CHANNEL,
        services::Services,
        transport::{
            subscriber::{Heard, Subscriber},
            ticker::Ticker,
        },
    },
    model::{
        ledger::{Contributor, Count, Published, Topic},
        operation::Fault,
        time::Micros,
    },
    routing::Routing,
};

const ROUND: Duration = Duration::from_millis(100);
/// How many topics are written or read in one go, which is how long a heartbeat may wait behind them.
const STEP: usize = 256;

pub struct Hub {
    pub services: Arc<Services>,
    pub mailboxes: Mailboxes,
    routing: Arc<Routing>,
    me: Contributor,
    share: Mutex<Share>,
    subscriptions: Mutex<Subscriptions>,
    relay: Relay,
    subscriber: Subscriber,
    tally: Mutex<Tally>,
    rounds: Ticker,
    pub(crate) released: fields::OfHub,
}

impl Hub {
    pub fn new(services: Arc<Services>, routing: Arc<Routing>) -> Arc<Self> {
        let subscriber = services.registry.subscriber();
        let me = Contributor::node(services.registry.node());
        let mailboxes = Mailboxes::default();
        Arc::new(Self {
            released: fields::OfHub::new(&services, &mailboxes),
            services,
            mailboxes,
            routing,
            me,
            share: Default::default(),
            subscriptions: Default::default(),
            relay: Default::default(),
            subscriber,
            tally: Mutex::default(),
            rounds: Default::default(),
        })
    }

    /// Changes what this node adds to a topic's members. It reaches the ledger as one step.
    pub fn count<T>(&self, topic: &Topic, change: impl FnOnce(&mut Members) -> T) -> T {
        let result = self.share.lock().edit(topic, change);
        self.rounds.hurry();
        result
    }

    /// The same, after a wait in which a client that has lost its socket can come back unnoticed.
    pub fn count_later(self: &Arc<Self>, topic: Topic, change: impl FnOnce(&mut Members) + Send + 'static) {
        let hub = self.clone();
        let linger = self.services.config().presence.linger;
        tokio::spawn(async move {
            tokio::time::sleep(linger).await;
            hub.count(&topic, change);
        });
    }

    /// Waits until the ledger has the changes so far, or cannot be reached.
    pub async fn flushed(&self) {
        self.rounds.next_round(self.services.config().registry.timeout).await;
    }

    /// Greets the line once the ledger has what was counted before this call, and from then on sends it
    /// the topic's news and messages. Returns the one copy of the topic that all its listeners share.
    pub fn listen(&self, topic: Topic, audience: &'static dyn Audience, mailbox: &Arc<Mailbox>) -> Topic {
        let mut subscriptions = self.subscriptions.lock();
        let (topic, is_new) = subscriptions.add(topic, audience, mailbox);
        if is_new {
            self.subscriber.set(format!("{TOPIC_CHANNEL}{}", topic.as_str()), true);
        }
        self.rounds.hurry();
        topic
    }

    pub fn leave(&self, topic: &Topic, mailbox: &Mailbox) {
        let mut subscriptions = self.subscriptions.lock();
        if subscriptions.remove(topic, mailbox) {
            self.subscriber.set(format!("{TOPIC_CHANNEL}{}", topic.as_str()), false);
        }
    }

    pub async fn run(self: Arc<Self>) {
        let hear = |heard: Heard| match heard {
            Heard::Gap => {
                self.subscriptions.lock().doubt_all();
                self.count_missed();
            }
            Heard::Message { channel, payload } => {
                self.hear(channel.strip_prefix(TOPIC_CHANNEL).unwrap_or_default(), payload)
            }
        };
        let rounds = async {
            let mut beats = reaper::Beats::default();
            loop {
                self.rounds.round(ROUND, self.round(&mut beats)).await;
            }
        };
        tokio::join!(self.subscriber.run(hear), rounds, self.run_exchanges());
    }

    fn hear(&self, topic: &str, payload: &[u8]) {
        match Published::unpack(payload) {
            Ok(Published::Changed(members)) => {
                self.subscriptions.lock().doubt(topic, members);
                self.rounds.hurry();
            }
            Ok(Published::Message { text, except, close }) => {
                let Some(text) = self.services.registry.own_message(text) else { return };
                self.tally.lock().note_heard(self.subscriber.alive_at());
                self.subscriptions.lock().send(topic, text, except, close);
            }
            Err(error) => tracing::debug!("a message for sockets was dropped: {error}"),
        }
    }

    /// One loop writes the share and reads the views, so neither can overtake the other.
    async fn round(self: &Arc<Self>, beats: &mut reaper::Beats) {
        let mut refreshes = self.subscriptions.lock().take_due();
        let subscribed = async {
            if refreshes.iter().any(|refresh| refresh.is_first) {
                self.subscriber.confirmed().await;
            }
        };
        let changes: Vec<_> = self.share.lock().take_changes();
        let written = async {
            for step in changes.chunks(STEP) {
                let results =
                    join_all(step.iter().map(|(topic, counts)| self.write(&self.me, None, topic, counts))).await;
                for ((topic, counts), result) in step.iter().zip(results) {
                    self.share.lock().wrote(topic, result.is_ok().then_some(counts));
                }
                self.beat_if_due(beats).await;
            }
        };
        tokio::join!(subscribed, written);
        self.beat_if_due(beats).await;

        for step in refreshes.chunks_mut(STEP) {
            let reads = step.iter().map(|refresh| join(refresh.read(&self.services.registry), self.recall(refresh)));
            let readings = join_all(reads.collect::<Vec<_>>()).await;
            for (refresh, (mut reading, recalled)) in step.iter_mut().zip(readings) {
                refresh.recalled = recalled;
                if let Some(Ok(reading)) = &mut reading {
                    reading.settling |=
                        self.share.lock().is_missing_from(&refresh.topic, &reading.counts, refresh.is_whole());
                }
                self.subscriptions.lock().update(refresh, reading);
            }
            self.beat_if_due(beats).await;
        }
    }

    async fn write(
        &self,
        contributor: &Contributor,
        last_heard: Option<Micros>,
        topic: &Topic,
        counts: &[Count],
    ) -> Result<(), Fault> {
        self.services.registry.contribute(contributor, last_heard, topic, counts, self.effects(topic)).await
    }
}
