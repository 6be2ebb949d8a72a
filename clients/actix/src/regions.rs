//! Sends a call to the first region that answers.

use std::{
    sync::{Mutex, PoisonError},
    time::{Duration, Instant},
};

use anyhow::{Context, bail, ensure};
use reqwest::{Client, Method, RequestBuilder, StatusCode, Url, header::HeaderValue, redirect};
use serde_json::Value;

/// A region that has failed is tried last for this long.
const AVOID: Duration = Duration::from_secs(10);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Regions {
    client: Client,
    authorization: HeaderValue,
    regions: Vec<Region>,
}

struct Region {
    url: Url,
    failed_at: Mutex<Option<Instant>>,
}

pub struct Answer {
    status: StatusCode,
    body: Value,
}

impl Answer {
    pub fn success(self) -> anyhow::Result<Value> {
        let detail = self.body["detail"].as_str().unwrap_or_default();
        ensure!(self.status.is_success(), "Homeward answered {}: {detail}", self.status);
        Ok(self.body)
    }

    /// `None` only when Homeward itself says that there is no such session, so that no other failure logs a user out.
    pub fn unless_ended(self) -> anyhow::Result<Option<Value>> {
        match (self.status, self.body["code"].as_str()) {
            (StatusCode::GONE, Some(_)) | (StatusCode::NOT_FOUND, Some("unknown_session")) => Ok(None),
            (StatusCode::FORBIDDEN, _) if self.body["field"] == "Homeward-Session" => Ok(None),
            _ => self.success().map(Some),
        }
    }
}

impl Region {
    fn at(text: &str) -> anyhow::Result<Self> {
        let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        Ok(Self { url: url.with_context(|| format!("{text:?} is not an http(s) URL"))?, failed_at: Mutex::default() })
    }

    fn is_avoided(&self) -> bool {
        self.failed_at.lock().unwrap_or_else(PoisonError::into_inner).is_some_and(|at| at.elapsed() < AVOID)
    }

    fn url_of<'a>(&self, path: impl IntoIterator<Item = &'a &'a str>) -> Url {
        let mut url = self.url.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().extend(path);
        }
        url
    }
}

impl Regions {
    pub fn new(urls: impl IntoIterator<Item = impl AsRef<str>>, key: &str) -> anyhow::Result<Self> {
        let regions = urls.into_iter().map(|url| Region::at(url.as_ref())).collect::<anyhow::Result<Vec<_>>>()?;
        ensure!(!regions.is_empty(), "give the URL of at least one region");
        ensure!(key.trim().len() >= 32, "a backend's key has 32 characters or more");
        let mut authorization =
            HeaderValue::from_str(&format!("Bearer {}", key.trim())).context("the key is not ASCII")?;
        authorization.set_sensitive(true);
        let client =
            Client::builder().no_proxy().redirect(redirect::Policy::none()).connect_timeout(CONNECT_TIMEOUT).build()?;
        Ok(Self { client, authorization, regions })
    }

    /// `path` is under `/backend/`.
    pub async fn call(
        &self,
        method: Method,
        path: &[&str],
        query: &[(&str, &str)],
        timeout: Duration,
        complete: impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> anyhow::Result<Answer> {
        self.first_answer(|region| {
            let mut url = region.url_of(["backend"].iter().chain(path));
            if !query.is_empty() {
                url.query_pairs_mut().extend_pairs(query);
            }
            complete(
                self.client.request(method.clone(), url).header("authorization", &self.authorization).timeout(timeout),
            )
        })
        .await
    }

    pub async fn heartbeat(&self, id: &str, timeout: Duration) -> anyhow::Result<Answer> {
        self.first_answer(|region| {
            self.client.post(region.url_of(&["sessions", "heartbeat"])).header("homeward-session", id).timeout(timeout)
        })
        .await
    }

    async fn first_answer(&self, request_to: impl Fn(&Region) -> RequestBuilder) -> anyhow::Result<Answer> {
        let (avoided, sound): (Vec<_>, Vec<_>) = self.regions.iter().partition(|region| region.is_avoided());
        let mut causes = Vec::new();
        for region in sound.into_iter().chain(avoided) {
            let result = send(request_to(region)).await;
            *region.failed_at.lock().unwrap_or_else(PoisonError::into_inner) = result.is_err().then(Instant::now);
            match result {
                Ok(answer) => return Ok(answer),
                Err(cause) => causes.push(format!("{}: {cause:#}", region.url.origin().ascii_serialization())),
            }
        }
        bail!("no region of Homeward answered ({})", causes.join("; "))
    }
}

async fn send(request: RequestBuilder) -> anyhow::Result<Answer> {
    let response = request.send().await.map_err(reqwest::Error::without_url)?;
    let status = response.status();
    let bytes = response.bytes().await.map_err(reqwest::Error::without_url)?;
    let body = match serde_json::from_slice(&bytes) {
        Ok(body) => body,
        Err(_) if status == StatusCode::NO_CONTENT => Value::Null,
        Err(_) => bail!("it answered {status}, and not in JSON"),
    };
    ensure!(!status.is_server_error(), "it answered {status}: {}", body["detail"].as_str().unwrap_or_default());
    Ok(Answer { status, body })
}
