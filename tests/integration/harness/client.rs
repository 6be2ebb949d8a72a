//! Requests to one node, as a client or an operator makes them.

use std::{net::SocketAddr, time::Duration};

use jsonwebtoken::{EncodingKey, Header};
use reqwest::{RequestBuilder, header::HeaderMap};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::{ADMIN_TOKEN, JWT_SECRET, Value, in_repository, json, until};

pub const BACKEND_KEY: &str = "the-backend-key-of-the-tests-0123456789";
pub const BACKEND: &str = "backends.shop = { key = 'the-backend-key-of-the-tests-0123456789', policies = ['web'] }";

pub fn http() -> reqwest::Client {
    // Each connection is a file, and some tests have a thousand.
    let most = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(Duration::from_secs(60)).build().unwrap()
}

pub fn token(mut claims: Value) -> String {
    claims.as_object_mut().unwrap().entry("exp").or_insert((jsonwebtoken::get_current_timestamp() + 3600).into());
    jsonwebtoken::encode(&Header::default(), &claims, &EncodingKey::from_secret(JWT_SECRET.as_bytes()).unwrap())
        .unwrap()
}

/// A token of an account that may have two devices.
pub fn account(name: impl ToString) -> String {
    token(json!({ "sub": name.to_string(), "plan": "standard" }))
}

/// A request that got no answer has the status 0.
#[derive(Clone, Debug, Default)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
    pub body: Value,
}

pub async fn send(request: RequestBuilder) -> Answer {
    let Ok(response) = request.send().await else { return Answer::default() };
    let (status, headers) = (response.status().as_u16(), response.headers().clone());
    let text = response.text().await.unwrap_or_default();
    Answer { status, headers, body: serde_json::from_str(&text).unwrap_or_default(), text }
}

impl Answer {
    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{} {:?}", self.text, self.headers);
        self
    }

    #[track_caller]
    pub fn fails(self, status: u16, code: &str) -> Self {
        assert_eq!((self.status, self.find_field("code")), (status, Some(code)), "{}", self.text);
        self
    }

    /// Only the session's ID, for a test that keeps very many.
    pub fn bare(self) -> Self {
        Self { status: self.status, body: json!({ "session_id": self.id() }), ..Self::default() }
    }

    #[track_caller]
    pub fn field(&self, name: &str) -> &str {
        let Some(text) = self.find_field(name) else { panic!("{} {} has no {name}", self.status, self.text) };
        text
    }

    pub fn find_field(&self, name: &str) -> Option<&str> {
        self.body[name].as_str()
    }

    /// Empty after a start that failed.
    #[track_caller]
    fn of_session(&self, name: &str) -> &str {
        if matches!(self.status, 200 | 201) { self.field(name) } else { self.find_field(name).unwrap_or_default() }
    }

    #[track_caller]
    pub fn id(&self) -> &str {
        self.of_session("session_id")
    }

    #[track_caller]
    pub fn handle(&self) -> &str {
        self.of_session("handle")
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    pub fn is_degraded(&self) -> bool {
        self.headers.contains_key("homeward-degraded")
    }

    pub fn is_confirmed(&self) -> bool {
        (200..300).contains(&self.status) && !self.is_degraded()
    }
}

#[derive(Clone)]
pub struct Client {
    pub public: SocketAddr,
    pub internal: SocketAddr,
    pub http: reqwest::Client,
}

impl Client {
    /// `line` is a method and a path.
    pub fn request(&self, line: &str) -> RequestBuilder {
        let (method, path) = line.split_once(' ').unwrap();
        self.http.request(method.parse().unwrap(), format!("http://{}{path}", self.public))
    }

    pub async fn with_token(&self, line: &str, token: &str) -> Answer {
        send(self.request(line).bearer_auth(token)).await
    }

    pub async fn with_session(&self, line: &str, session: &Answer) -> Answer {
        send(self.request(line).header("homeward-session", session.id())).await
    }

    /// A call of the backend that [`BACKEND`] configures.
    pub async fn backend(&self, line: &str, session: Option<&Answer>, body: impl ToString) -> Answer {
        let request = self.request(&line.replacen(' ', " /backend", 1)).bearer_auth(BACKEND_KEY).body(body.to_string());
        send(session.into_iter().fold(request, |request, session| request.header("homeward-session", session.id())))
            .await
    }

    pub async fn backend_start(&self, body: Value) -> Answer {
        self.backend("POST /sessions", None, body).await.is(201)
    }

    pub async fn backend_read(&self, session: &Answer) -> Answer {
        self.backend("GET /sessions/current", Some(session), "").await
    }

    pub async fn start_with(&self, token: &str, body: Value) -> Answer {
        send(self.request("POST /sessions").bearer_auth(token).json(&body)).await
    }

    pub async fn start(&self, token: &str, device: impl ToString) -> Answer {
        self.start_in("devices", token, device).await
    }

    pub async fn start_in(&self, policy: &str, token: &str, device: impl ToString) -> Answer {
        self.start_with(
            token,
            json!({ "policy": policy, "device_id": device.to_string(), "device_name": device.to_string() }),
        )
        .await
    }

    pub async fn resume(&self, token: &str, session: &Answer) -> Answer {
        self.start_with(token, json!({ "device_id": "resumed", "session_id": session.id() })).await
    }

    pub async fn heartbeat(&self, session: &Answer) -> Answer {
        send(self.request("POST /sessions/heartbeat").json(&json!({ "session_id": session.id() }))).await
    }

    /// A heartbeat's answer once the session's home has given one.
    pub async fn verdict(&self, session: &Answer) -> Answer {
        let mut answer = Answer::default();
        until("the home answers", async || {
            answer = self.heartbeat(session).await;
            answer.is_confirmed() || answer.status == 410
        })
        .await;
        answer
    }

    pub async fn admin(&self, line: &str, body: Value) -> Answer {
        self.admin_with(ADMIN_TOKEN, line, body).await
    }

    pub async fn admin_with(&self, token: &str, line: &str, body: Value) -> Answer {
        let (method, path) = line.split_once(' ').unwrap();
        let request =
            self.http.request(method.parse().unwrap(), format!("http://{}{path}", self.internal)).bearer_auth(token);
        send(if body.is_null() { request } else { request.json(&body) }).await
    }

    pub async fn look(&self, path: &str) -> Value {
        self.admin(&format!("GET {path}"), Value::Null).await.is(200).body
    }

    pub async fn change(&self, action: &str, region: &str) -> Answer {
        self.admin(&format!("POST /admin/regions/{region}/{action}"), json!({})).await
    }

    pub async fn row(&self, region: &str) -> Value {
        self.look("/admin/regions").await["regions"]
            .as_array()
            .unwrap()
            .iter()
            .find(|row| row["name"] == region)
            .unwrap()
            .clone()
    }

    /// The sum of the series that have `label` in them, if there are any.
    pub async fn find_metric(&self, name: &str, label: &str) -> Option<f64> {
        let (text, name) = (self.admin("GET /metrics", Value::Null).await.text, format!("homeward_{name}{{"));
        let series = text.lines().filter(|line| line.starts_with(&name) && line.contains(label));
        series.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).reduce(|sum, more| sum + more)
    }

    pub async fn metric(&self, name: &str, label: &str) -> f64 {
        self.find_metric(name, label).await.unwrap_or_else(|| panic!("there is no metric {name} with {label:?}"))
    }

    /// For a metric that has no series until there is something to count. The manual must name it, and the node answer.
    pub async fn metric_or_zero(&self, name: &str, label: &str) -> f64 {
        let manual = std::fs::read_to_string(in_repository("docs/reference/metrics.md")).unwrap();
        assert!(manual.contains(&format!("`{name}`")), "there is no metric {name}");
        self.metric("routing_epoch", "").await;
        self.find_metric(name, label).await.unwrap_or(0.0)
    }

    pub async fn is_ready(&self) -> bool {
        send(self.request("GET /readyz").timeout(Duration::from_secs(2))).await.status == 200
    }

    pub async fn ready(&self) {
        until("the node is ready", async || self.is_ready().await).await;
    }

    /// Waits until a new registry has been compared with the mirror. Until then it needs the store, and erases nobody.
    pub async fn loaded(&self) {
        let erase = async || self.admin("DELETE /admin/owners/nobody", Value::Null).await;
        until("the registry has loaded", async || erase().await.status == 204).await;
    }

    /// Waits until the mirror has all that this region has decided so far.
    pub async fn mirrored(&self) {
        // The gauge is as old as the leader's last round of maintenance that this node has seen.
        super::pass(0.7).await;
        until("the mirror is up to date", async || self.find_metric("outbox_backlog", "mirror").await == Some(0.0))
            .await;
    }
}
