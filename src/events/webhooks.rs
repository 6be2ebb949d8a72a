//! Webhooks in the Standard Webhooks format, one event to a request.

use std::time::Duration;

use base64::{Engine, prelude::BASE64_STANDARD};
use futures_util::future::join_all;
use indexmap::IndexMap;
use quick_cache::sync::Cache;
use url::Url;

use super::Event;
use crate::{
    config,
    model::{secret::Key, time::Micros},
    transport::{http::with_causes, tls::Trust},
};

pub struct Webhook {
    client: reqwest::Client,
    url: Url,
    key: Key,
    /// Spares the receiver the first events of a batch that failed further on.
    delivered: Cache<String, ()>,
}

impl Webhook {
    pub fn open(settings: &config::Webhook, trust: &Trust) -> anyhow::Result<Self> {
        let secret = settings.secret.expose();
        let key = match secret.strip_prefix("whsec_") {
            Some(encoded) => BASE64_STANDARD
                .decode(encoded)
                .map_err(|_| anyhow::anyhow!("a webhook secret that starts with whsec_ must go on in base64"))?,
            None => secret.into(),
        };
        let url = settings.url.clone().ok_or_else(|| anyhow::anyhow!("a webhook has no url"))?;
        Ok(Self {
            client: trust.http().timeout(Duration::from_secs(15)).build()?,
            url,
            key: Key::new(key),
            delivered: Cache::new(10_000),
        })
    }

    /// Different pools' events go side by side, and each pool's in order.
    pub async fn deliver(&self, events: &[Event]) -> Result<(), String> {
        let mut pools: IndexMap<String, Vec<&Event>> = IndexMap::new();
        for event in events.iter().filter(|event| !self.delivered.contains_key(&event.id)) {
            pools.entry(event.key()).or_default().push(event);
        }
        join_all(pools.values().map(|events| self.post_in_order(events))).await.into_iter().collect()
    }

    async fn post_in_order(&self, events: &[&Event]) -> Result<(), String> {
        for event in events {
            let body = serde_json::to_vec(event).map_err(|error| error.to_string())?;
            let now = Micros::wall_clock().seconds();
            let signature = self.key.sign(&[format!("{}.{now}.", event.id).as_bytes(), &body]);
            let request = self.client.post(self.url.clone()).header("content-type", "application/json");
            let request = request.header("webhook-id", &event.id).header("webhook-timestamp", now);
            send(request.header("webhook-signature", format!("v1,{}", BASE64_STANDARD.encode(signature))).body(body))
                .await?;
            self.delivered.insert(event.id.clone(), ());
        }
        Ok(())
    }
}

/// Only a 2xx counts as delivered.
pub async fn send(request: reqwest::RequestBuilder) -> Result<(), String> {
    let status = request.send().await.map_err(|error| with_causes(&error.without_url()))?.status();
    status.is_success().then_some(()).ok_or_else(|| format!("the receiver answered {status}"))
}
