//! An app's webhooks, in Pusher's format, made from the ledger's entries in the outbox.

use std::sync::Arc;

use serde_json::{Value, json};

use super::{SUBSCRIPTIONS, USER, signatures::sign};
use crate::{
    config::{App, AppEvent},
    events::{
        Event,
        delivery::{Delivery, Setback, Sink},
        webhooks::{TIMEOUT, post},
    },
    external::{
        registry::{Batch, Entry},
        services::Services,
    },
    model::{
        ledger::{Kind, Occurrence, Topic, Transition},
        packing::Malformed,
        time::Micros,
    },
};

/// The member whose crossing says that the count has changed. `lua/realtime/contribute.lua` has it too.
const COUNT: &str = "#";

pub(crate) struct Receiver {
    services: Arc<Services>,
    app_id: String,
    client: reqwest::Client,
    delivery: Delivery,
}

impl Receiver {
    pub fn new(services: Arc<Services>, app_id: &str, delivery: Delivery) -> reqwest::Result<Self> {
        // The PHP SDK looks for its headers in Pusher's own spelling.
        let client = services.trust.http().http1_title_case_headers().build()?;
        Ok(Self { services, app_id: app_id.into(), client, delivery })
    }

    pub async fn deliver(self: Arc<Self>, batch: Arc<Batch>) -> Result<(), String> {
        let app = self.services.config().apps.get(&self.app_id).cloned().unwrap_or_default();
        let mut events = events_in(&app, &batch).map_err(|error| error.to_string())?;
        for event in events.iter_mut().filter(|event| event.data["name"] == json!(AppEvent::SubscriptionCount)) {
            let topic = super::topic_of(&app, event.data["channel"].as_str().unwrap_or_default());
            let reading = self.services.registry.totals(&topic, Some(&[SUBSCRIPTIONS])).await;
            event.data["subscription_count"] = reading.map_err(|fault| fault.to_string())?.count(SUBSCRIPTIONS).into();
        }
        self.delivery.deliver(&Call { client: &self.client, app: &app }, &events).await
    }
}

/// Sends a batch with no regard to earlier tries.
pub async fn deliver(client: &reqwest::Client, app: &App, batch: &Batch) -> Result<(), String> {
    let events = events_in(app, batch).map_err(|error| error.to_string())?;
    Delivery::default().deliver(&Call { client, app }, &events).await
}

struct Call<'a> {
    client: &'a reqwest::Client,
    app: &'a App,
}

impl Sink for Call<'_> {
    const MOST_EVENTS: usize = 200;
    /// Express reads 100 kB by default.
    const MOST_BYTES: usize = 64 * 1024;

    async fn send(&self, events: &[Event]) -> Result<(), Setback> {
        let Some(url) = self.app.webhook_url.clone() else { return Ok(()) };
        let events: Vec<_> = events.iter().map(|event| &event.data).collect();
        let body = json!({ "time_ms": Micros::wall_clock().millis(), "events": events }).to_string();
        let request = self.client.post(url).timeout(TIMEOUT).header("content-type", "application/json");
        let request = request.header("x-pusher-key", &self.app.key);
        post(request.header("x-pusher-signature", sign(self.app, body.as_bytes())).body(body)).await
    }
}

fn events_in(app: &App, batch: &Batch) -> Result<Vec<Event>, Malformed> {
    let mut events = Vec::new();
    for entry in &batch.entries {
        let (at, topic, bodies) = match entry {
            Entry::Transition(bytes) => {
                let transition = Transition::unpack(bytes)?;
                (transition.at, transition.topic.clone(), events_of(app, &transition))
            }
            Entry::AppEvent(bytes) => {
                let Occurrence { at, topic, event } = Occurrence::unpack(bytes)?;
                (at, topic, serde_json::from_slice(event).into_iter().collect())
            }
            Entry::Step(_) | Entry::Unknown => continue,
        };
        if topic.is(Kind::Channel) && topic.app_and_name().0 == app.id {
            events.extend(bodies.into_iter().map(|body| event(at, &topic, body)));
        }
    }
    Ok(events)
}

/// Only `data` is sent.
fn event(at: Micros, topic: &Topic, data: Value) -> Event {
    let kind = data["name"].as_str().unwrap_or_default().to_owned();
    Event {
        id: format!("{kind}_{}_{:08x}", at.0, topic.weight(&data.to_string())),
        kind,
        timestamp: at.rfc3339(),
        data,
    }
}

/// A channel is occupied before its first member comes, and vacated after the last has gone.
fn events_of(app: &App, transition: &Transition) -> Vec<Value> {
    let members = transition.crossings.iter().filter_map(|(member, appeared)| {
        let name = if *appeared { AppEvent::MemberAdded } else { AppEvent::MemberRemoved };
        Some((name, json!({ "user_id": member.strip_prefix(USER)? })))
    });
    let when = |member, appeared, name| (transition.crossing(member) == Some(appeared)).then(|| (name, json!({})));
    let first = when(SUBSCRIPTIONS, true, AppEvent::ChannelOccupied);
    let last = [when(SUBSCRIPTIONS, false, AppEvent::ChannelVacated), when(COUNT, false, AppEvent::SubscriptionCount)];
    let wanted =
        first.into_iter().chain(members).chain(last.into_iter().flatten()).filter(|(name, _)| app.announces(*name));
    let body = |(name, mut body): (AppEvent, Value)| {
        (body["name"], body["channel"]) = (json!(name), transition.topic.app_and_name().1.into());
        body
    };
    wanted.map(body).collect()
}
