//! Webhooks in the Standard Webhooks format, one event to a request.

use std::time::{Duration, SystemTime};

use actix_http::header::HttpDate;
use anyhow::Context;
use base64::{Engine, prelude::BASE64_STANDARD};
use futures_util::future::join_all;
use indexmap::IndexMap;
use reqwest::RequestBuilder;
use tokio::sync::Semaphore;
use url::Url;

use super::{
    Event,
    delivery::{Delivery, Setback, Sink},
};
use crate::{
    config,
    external::transport::{http::with_causes, tls::Trust},
    model::{secret::Key, time::Micros},
};

pub(crate) const TIMEOUT: Duration = Duration::from_secs(15);
/// From one node to one receiver.
const AT_ONCE: usize = 64;

pub struct Webhook {
    client: reqwest::Client,
    url: Url,
    key: Key,
    turns: Semaphore,
    pub(crate) delivery: Delivery,
}

impl Webhook {
    pub fn open(settings: &config::Webhook, trust: &Trust) -> anyhow::Result<Self> {
        Ok(Self {
            client: trust.http().timeout(TIMEOUT).build()?,
            url: settings.url.clone().context("a webhook has no url")?,
            key: settings
                .secret
                .webhook_key()
                .context("a webhook secret that starts with whsec_ must go on in base64")?,
            turns: Semaphore::new(AT_ONCE),
            delivery: Delivery::default(),
        })
    }

    /// Different pools' events go side by side, and each pool's in order.
    pub async fn deliver(&self, events: &[Event]) -> Result<(), String> {
        let mut pools: IndexMap<String, Vec<Event>> = IndexMap::new();
        for event in events {
            pools.entry(event.key()).or_default().push(event.clone());
        }
        let deliveries = pools.values().map(|events| async {
            // Another pool's failure brings these back.
            self.delivery.deliver(self, events).await.inspect(|()| self.delivery.note_settled(events))
        });
        join_all(deliveries.collect::<Vec<_>>()).await.into_iter().collect()
    }
}

impl Sink for Webhook {
    const MOST_EVENTS: usize = 1;
    const MOST_BYTES: usize = usize::MAX;

    async fn send(&self, events: &[Event]) -> Result<(), Setback> {
        let _turn = self.turns.acquire().await;
        for event in events {
            let body = serde_json::to_vec(event).map_err(|error| error.to_string())?;
            post(signed(self.client.post(self.url.clone()), &self.key, &event.id, body)).await?;
        }
        Ok(())
    }
}

/// Adds a JSON body, and the headers of Standard Webhooks.
pub(crate) fn signed(request: RequestBuilder, key: &Key, id: &str, body: Vec<u8>) -> RequestBuilder {
    let now = Micros::wall_clock().seconds();
    let signature = BASE64_STANDARD.encode(key.sign(&[format!("{id}.{now}.").as_bytes(), &body]));
    let request = request.header("content-type", "application/json").header("webhook-id", id);
    request.header("webhook-timestamp", now).header("webhook-signature", format!("v1,{signature}")).body(body)
}

/// Only a 2xx counts as delivered.
pub async fn send(request: RequestBuilder) -> Result<(), String> {
    post(request).await.map_err(|setback| setback.cause)
}

pub(crate) async fn post(request: RequestBuilder) -> Result<(), Setback> {
    let answer = request.send().await.map_err(|error| with_causes(&error.without_url()))?;
    let status = answer.status();
    if status.is_success() {
        return Ok(());
    }
    let asked = answer.headers().get("retry-after").and_then(|value| time_in(value.to_str().ok()?));
    Err(Setback {
        cause: format!("the receiver answered {status}"),
        // The others are what a wrong address, a wrong secret or a used-up quota gets, for every event.
        is_refusal: matches!(status.as_u16(), 400 | 409 | 413 | 422),
        is_busy: status == 429 || status == 503 && asked.is_some(),
        wait: asked.or((status == 429).then_some(Duration::from_secs(1))),
    })
}

/// `Retry-After` holds seconds or a date.
fn time_in(text: &str) -> Option<Duration> {
    let until = || SystemTime::from(text.parse::<HttpDate>().ok()?).duration_since(SystemTime::now()).ok();
    text.parse().ok().map(Duration::from_secs).or_else(until)
}
