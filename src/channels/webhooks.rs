//! An app's webhooks, in Pusher's format, made from the ledger's transitions in the outbox.

use std::time::Duration;

use serde_json::{Value, json};

use super::{SUBSCRIPTIONS, USER, signatures::sign};
use crate::{
    config::App,
    events::webhooks::send,
    model::{
        ledger::{Kind, Transition},
        time::Micros,
    },
    registry::{Batch, Entry},
};

pub async fn deliver(client: &reqwest::Client, app: &App, batch: &Batch) -> Result<(), String> {
    let mut events = Vec::new();
    for entry in &batch.entries {
        if let Entry::Transition(bytes) = entry {
            events.extend(events_of(app, &Transition::unpack(bytes).map_err(|error| error.to_string())?));
        }
    }
    let Some(url) = app.webhook_url.clone().filter(|_| !events.is_empty()) else { return Ok(()) };
    let body = json!({ "time_ms": Micros::wall_clock().millis(), "events": events }).to_string();
    let request = client.post(url).timeout(Duration::from_secs(15)).header("content-type", "application/json");
    send(request.header("x-pusher-key", &app.key).header("x-pusher-signature", sign(app, body.as_bytes())).body(body))
        .await
}

/// A channel is occupied before its first member comes, and vacated after the last has gone.
fn events_of(app: &App, transition: &Transition) -> Vec<Value> {
    let (app_id, channel) = transition.topic.app_and_name();
    if !transition.topic.is(Kind::Channel) || app_id != app.id {
        return Vec::new();
    }
    let members = transition.crossings.iter().filter_map(|(member, appeared)| {
        let name = if *appeared { "member_added" } else { "member_removed" };
        Some(json!({ "name": name, "channel": channel, "user_id": member.strip_prefix(USER)? }))
    });
    let when = |appeared, name| {
        (transition.crossing(SUBSCRIPTIONS) == Some(appeared)).then(|| json!({ "name": name, "channel": channel }))
    };
    when(true, "channel_occupied").into_iter().chain(members).chain(when(false, "channel_vacated")).collect()
}
