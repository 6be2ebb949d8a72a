//! What the sinks and the apps' webhooks are told of the ledger.

use std::time::Duration;

use serde_json::{Value, json};

use super::{Hub, subscriptions::Refresh};
use crate::{
    config::{App, AppEvent},
    external::registry::{Effects, Recalled},
    model::{
        ledger::{Kind, Topic},
        names::Region,
    },
};

/// A crowd that finds a cache empty causes one webhook in this time, in each region.
const ONE_MISS_IN: Duration = Duration::from_secs(5);

impl Hub {
    /// Every region sees every transition. The one that serves the first home announces them, so each
    /// goes out once, and the job moves with a takeover.
    fn announcing_home(&self) -> Option<Region> {
        self.services.config().regions.keys().next().filter(|home| self.routing.serves(home)).cloned()
    }

    pub(super) fn effects(&self, topic: &Topic) -> Effects {
        let config = self.services.config();
        let (is_user, is_channel) = (topic.is(Kind::User), topic.is(Kind::Channel));
        let (app_id, channel) = topic.app_and_name();
        let app = config.apps.get(app_id).filter(|app| is_channel && app.webhook_url.is_some());
        let is_wanted = is_user && config.events.has_sink() || app.is_some();
        Effects {
            announce: is_wanted.then(|| self.announcing_home()).flatten(),
            listed: is_channel,
            announces_count: app.is_some_and(|app| app.announces(AppEvent::SubscriptionCount))
                && !channel.starts_with("presence-"),
            keep_last_seen: is_user.then_some(config.presence.keep_last_seen),
        }
    }

    pub(super) async fn announce_postponed(&self) {
        let has_webhook = self.services.config().apps.values().any(|app| app.webhook_url.is_some());
        if let Some(home) = self.announcing_home().filter(|_| has_webhook) {
            self.services.registry.announce_postponed(&home).await;
        }
    }

    /// For what only one node sees. It goes through the outbox of that node's own region.
    pub(crate) async fn announce(&self, app: &App, topic: &Topic, name: AppEvent, details: impl FnOnce() -> Value) {
        if !app.announces(name) {
            return;
        }
        let mut event = details();
        (event["name"], event["channel"]) = (json!(name), topic.app_and_name().1.into());
        if let Err(fault) =
            self.services.registry.announce_app_event(&self.services.region, topic, &event.to_string()).await
        {
            tracing::warn!("a webhook of apps.{} is lost, because {fault}", app.id);
        }
    }

    /// For a cache channel that has newcomers.
    pub(super) async fn recall(&self, refresh: &Refresh) -> Option<Recalled> {
        if !refresh.has_newcomers() || !refresh.topic.is_cached() {
            return None;
        }
        let recalled = self.services.registry.recall(&refresh.topic, ONE_MISS_IN).await.ok()?;
        let config = self.services.settings.load_full();
        if let (Recalled::Miss { is_first: true }, Some(app)) =
            (&recalled, config.apps.get(refresh.topic.app_and_name().0))
        {
            self.announce(app, &refresh.topic, AppEvent::CacheMiss, || json!({})).await;
        }
        Some(recalled)
    }
}
