//! Which consumers read the outbox, and what each does with it.

use std::{sync::Arc, time::Duration};

use super::Node;
use crate::{
    config::Config,
    events::{self, Event, consumer::Consumer, delivery::Delivery, kafka::Kafka, webhooks::Webhook},
    external::{registry::Batch, services::Services, transport::vital::spawn},
    realtime::channels::webhooks::Receiver,
    sessions::MIRROR,
};

/// The names of the outbox's consumers, which are also the names of their cursors.
pub(super) fn names(config: &Config) -> Vec<String> {
    let fixed = [
        (MIRROR, config.global.is_set()),
        ("history", config.events.history.is_some()),
        ("kafka", config.events.kafka.is_some()),
    ];
    let webhooks = config.events.webhooks.keys().map(|name| format!("webhooks:{name}"));
    let apps = config.apps.values().filter(|app| app.webhook_url.is_some()).map(|app| format!("apps:{}", app.id));
    fixed.into_iter().filter(|(_, is_set)| *is_set).map(|(name, _)| name.into()).chain(webhooks).chain(apps).collect()
}

pub(super) fn delivery(services: &Services, name: &str) -> Delivery {
    Delivery::new(name, services.config().events.give_up_after, services.metrics.set_aside_by(name))
}

impl Node {
    pub(super) fn spawn_consumers(&self, config: &Config) -> anyhow::Result<()> {
        if let Some(history) = self.history.clone() {
            spawn(history.clone().run_retention());
            self.spawn_sink("history", 200, history, |history, events| async move { history.record(&events).await });
        }
        if let Some(kafka) = &config.events.kafka {
            let mut kafka = Kafka::new(kafka, &self.services.trust);
            kafka.delivery = delivery(&self.services, "kafka");
            self.spawn_sink("kafka", 200, kafka.into(), |kafka, events| async move { kafka.deliver(&events).await });
        }
        for (name, webhook) in &config.events.webhooks {
            let name = format!("webhooks:{name}");
            let mut webhook = Webhook::open(webhook, &self.services.trust)?;
            webhook.delivery = delivery(&self.services, &name);
            self.spawn_sink(&name, 8, webhook.into(), |webhook, events| async move { webhook.deliver(&events).await });
        }
        for app in config.apps.values().filter(|app| app.webhook_url.is_some()) {
            let name = format!("apps:{}", app.id);
            let receiver = Arc::new(Receiver::new(self.services.clone(), &app.id, delivery(&self.services, &name))?);
            spawn(
                self.consumer(&name, 100, Duration::from_secs(10)).run(move |_, batch| receiver.clone().deliver(batch)),
            );
        }
        Ok(())
    }

    /// A batch costs a round trip to the store, and one pool may get thousands of starts a second.
    pub(super) async fn feed_mirror(&self) {
        let deliver = |home, batch: Arc<Batch>| async move {
            self.failover.mirror_feed.mirror(&home, &batch).await.map_err(|fault| self.failover.chores.explain(fault))
        };
        let consumer = self.consumer(MIRROR, 1_000, Duration::from_millis(500));
        consumer.run_while(|| self.routing.is_confirmed(), deliver).await;
    }

    fn consumer(&self, name: &str, batch: u16, longest_back_off: Duration) -> Consumer {
        Consumer {
            site: self.services.clone(),
            tender: self.maintainer.clone(),
            name: name.into(),
            batch,
            longest_back_off,
        }
    }

    fn spawn_sink<S, F>(&self, name: &str, batch: u16, sink: Arc<S>, deliver: fn(Arc<S>, Vec<Event>) -> F)
    where
        S: Send + Sync + 'static,
        F: Future<Output = Result<(), String>> + Send + 'static,
    {
        let services = self.services.clone();
        spawn(self.consumer(name, batch, Duration::from_secs(10)).run(move |home, batch| {
            let events = events::of(&services.config(), &home, &batch);
            let sink = sink.clone();
            async move { deliver(sink, events?).await }
        }));
    }
}
