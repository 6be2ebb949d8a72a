//! One request and its answer: what every handler reads from the first, and adds to the second.

use std::{
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Instant,
};

use actix_web::{
    HttpResponse,
    dev::Payload,
    dev::{Path, RequestHead, Url},
    http::{
        ConnectionType, Method,
        header::{self, HeaderName, HeaderValue},
    },
};
use bytes::{Bytes, BytesMut};
use futures_util::StreamExt;
use percent_encoding::percent_decode_str;
use serde::de::DeserializeOwned;

use super::{cors, problem};
use crate::{
    auth::{Claims, bearer},
    config::{Config, ForwardedHeader, Policy},
    model::{
        error::Error,
        names::Owner,
        network::{client_address, forwarded_for},
        operation::Fault,
        session_id::SessionId,
        text,
    },
    node::Node,
    sessions::{Caller, Trip, policy_named},
};

pub const MAX_BODY_BYTES: usize = 64 * 1024;

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const REGION: HeaderName = HeaderName::from_static("homeward-region");
const SERVED_BY: HeaderName = HeaderName::from_static("homeward-served-by");
const DEGRADED: HeaderName = HeaderName::from_static("homeward-degraded");

pub type Answered = Result<HttpResponse, Error>;

/// What all requests of a listener share.
pub struct Door {
    pub node: Arc<Node>,
    pub is_public: bool,
    pub in_flight: AtomicUsize,
    pub drill: Arc<crate::drill::Latest>,
}

pub struct Exchange<'a> {
    pub door: &'a Door,
    pub node: &'a Node,
    pub config: &'a Config,
    pub request: &'a RequestHead,
    pub trip: Trip,
    segments: Option<&'a Path<Url>>,
    payload: Payload,
}

/// Counts a request for as long as it is in flight, also when its client leaves.
struct InFlight<'a>(&'a AtomicUsize);

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// Runs a handler, and adds what all answers have.
pub async fn answer(
    operation: &'static str,
    door: &Door,
    request: &RequestHead,
    segments: Option<&Path<Url>>,
    payload: Payload,
    handler: impl AsyncFnOnce(&mut Exchange) -> Answered,
) -> HttpResponse {
    let (began, node, config) = (Instant::now(), &*door.node, door.node.site.settings.load_full());
    let trip = Trip { request_id: request_id(request), ..Trip::default() };
    let mut exchange = Exchange { door, node, config: &config, request, trip, segments, payload };
    let (ahead, _counted) = (door.in_flight.fetch_add(1, Relaxed), InFlight(&door.in_flight));
    // Starts go first, because a viewer who waits to begin loses less than one who is playing.
    let room = if operation == "start" { config.server.max_in_flight / 2 } else { config.server.max_in_flight };
    let result = if door.is_public && ahead >= room && operation != "health" {
        node.site.metrics.shed(operation);
        Err(Fault::Overloaded.into())
    } else {
        handler(&mut exchange).await
    };

    let Trip { request_id, served_by, degraded } = exchange.trip;
    let degraded = degraded.filter(|_| result.is_ok());
    let outcome = result.as_ref().map_or_else(Error::code, |_| if degraded.is_some() { "degraded" } else { "ok" });
    let mut response = result.unwrap_or_else(problem::render);
    if door.is_public && operation != "health" {
        node.site.metrics.operation(operation, outcome, began.elapsed());
    }
    if config.log.requests && operation != "health" {
        let (status, served_by) = (response.status().as_u16(), served_by.as_ref().map(|region| region.as_str()));
        tracing::info!(
            request_id,
            operation,
            status,
            outcome,
            served_by,
            micros = began.elapsed().as_micros() as u64,
            "request"
        );
    }
    if door.is_public && node.is_leaving() {
        response.head_mut().set_connection_type(ConnectionType::Close);
    }
    let headers = response.headers_mut();
    let named = [
        (REQUEST_ID, Some(request_id.as_str())),
        (REGION, Some(node.site.region.as_str())),
        (SERVED_BY, served_by.as_ref().map(|region| region.as_str())),
    ];
    for (name, value) in named {
        if let Some(value) = value.and_then(|value| HeaderValue::from_str(value).ok()) {
            headers.insert(name, value);
        }
    }
    if let Some(cause) = degraded {
        node.site.metrics.degraded(cause);
        headers.insert(DEGRADED, HeaderValue::from_static(cause.as_str()));
    }
    if request.method == Method::GET {
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    }
    if door.is_public {
        cors::allow(&config, request, headers);
    }
    response
}

/// The client's own, if it is fit for a log line. Without dots it can be no session ID and no token.
fn request_id(request: &RequestHead) -> String {
    let fit = |id: &&str| {
        (1..=64).contains(&id.len()) && id.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_=".contains(&b))
    };
    let given = request.headers().get(REQUEST_ID).and_then(|id| id.to_str().ok()).filter(fit);
    given.map_or_else(|| hex::encode(rand::random::<[u8; 8]>()), String::from)
}

/// Reads a JSON object. The content type is not looked at, because `sendBeacon` cannot choose it freely.
pub fn parse_json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    let text = text::decode(bytes).map_err(|problem| Error::invalid("body", problem))?;
    let text = if text.trim().is_empty() { "{}" } else { text.trim_start() };
    if !text.starts_with('{') {
        return Err(Error::invalid("body", "must be a JSON object"));
    }
    // Tracking the path costs time, so only a body that has failed is read with it.
    serde_json::from_str(text).map_err(|error| {
        let located = serde_path_to_error::deserialize::<_, T>(&mut serde_json::Deserializer::from_str(text)).err();
        let (message, path) =
            (error.to_string(), located.filter(|_| error.is_data()).map(|located| located.path().to_string()));
        let named = message
            .strip_prefix("missing field `")
            .or(message.strip_prefix("duplicate field `"))
            .and_then(|rest| rest.split('`').next());
        Error::invalid(named.or(path.as_deref().filter(|path| *path != ".")).unwrap_or("body"), &message)
    })
}

impl<'a> Exchange<'a> {
    pub async fn body(&mut self, limit: usize) -> Result<Bytes, Error> {
        let too_large = || Error::too_many_bytes("the body", limit);
        let declared = self.header("content-length").and_then(|length| length.parse::<usize>().ok());
        if declared.is_some_and(|length| length > limit) {
            return Err(too_large());
        }
        let read = async {
            let mut body = BytesMut::new();
            while let Some(chunk) = self.payload.next().await {
                let chunk = chunk.map_err(|error| Error::invalid("body", error))?;
                if declared == Some(chunk.len()) {
                    return Ok(chunk);
                } else if body.len() + chunk.len() > limit {
                    return Err(too_large());
                }
                body.extend_from_slice(&chunk);
            }
            Ok(body.freeze())
        };
        // actix polls a handler before it hands over a body that has arrived, and again right after.
        // Sitting the first poll out spares nearly every request a timer and a wake-up.
        let mut read = std::pin::pin!(read);
        if let Some(body) = futures_util::FutureExt::now_or_never(&mut read) {
            return body;
        }
        futures_util::pending!();
        tokio::time::timeout(self.config.server.request_timeout, read).await.map_err(|_| Error::TimedOut)?
    }

    pub async fn json<T: DeserializeOwned>(&mut self) -> Result<T, Error> {
        parse_json(&self.body(MAX_BODY_BYTES).await?)
    }

    pub fn header(&self, name: &str) -> Option<&'a str> {
        self.request.headers().get(name)?.to_str().ok()
    }

    pub fn query(&self, name: &str) -> Option<String> {
        let mut pairs = form_urlencoded::parse(self.request.uri.query().unwrap_or_default().as_bytes());
        pairs.find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
    }

    pub fn parsed_query<T: std::str::FromStr<Err: ToString>>(&self, name: &'static str) -> Result<Option<T>, Error> {
        self.query(name).map(|text| text.parse().map_err(|problem: T::Err| Error::invalid(name, problem))).transpose()
    }

    pub fn raw_segment(&self, name: &str) -> Option<&'a str> {
        self.segments?.get(name)
    }

    /// A part of the path, with its escapes undone exactly once.
    pub fn segment<T: std::str::FromStr<Err: ToString>>(&self, name: &'static str) -> Result<T, Error> {
        let raw = self.raw_segment(name).unwrap_or_default();
        let text = percent_decode_str(raw).decode_utf8().map_err(|problem| Error::invalid(name, problem))?;
        text.parse().map_err(|problem: T::Err| Error::invalid(name, problem))
    }

    pub fn owner_segment(&self) -> Result<Owner, Error> {
        self.segment("owner")
    }

    pub fn policy(&self) -> Result<&'a Policy, Error> {
        policy_named(self.config, self.query("policy").as_deref().filter(|name| !name.is_empty()))
    }

    pub async fn claims(&self) -> Result<Claims, Error> {
        let token = bearer(self.request.headers())
            .ok_or_else(|| Error::Unauthorized("send a JWT as `Authorization: Bearer <token>`".into()))?;
        self.node.verifier.verify(token).await
    }

    pub async fn caller(&self, policy: &Policy) -> Result<Caller, Error> {
        self.claims().await?.caller(self.config, policy)
    }

    /// The IDs that `current` may stand for: the header's, else those in the policies' cookies.
    pub fn current_ids(&self, policy: Option<&Policy>) -> Vec<&'a str> {
        if let Some(id) = self.header("homeward-session") {
            return vec![id.trim()];
        }
        let wanted = |name: &str| {
            let mut policies =
                self.config.policies.values().filter(|other| policy.is_none_or(|policy| policy.tag == other.tag));
            policies.any(|policy| policy.cookie.as_ref().is_some_and(|cookie| cookie.name == name))
        };
        // Other cookies of the site may hold bytes that are not text.
        let lines = self.request.headers().get_all(header::COOKIE);
        let cookies = lines
            .flat_map(|line| line.as_bytes().split(|byte| *byte == b';'))
            .filter_map(|pair| str::from_utf8(pair).ok()?.trim().split_once('='));
        cookies.filter(|(name, _)| wanted(name)).map(|(_, value)| value.trim_matches('"')).collect()
    }

    /// Verifies a session ID, and the owner's token where its policy asks for that too.
    pub async fn session(&self, given: Option<&str>) -> Result<(SessionId, &'a Policy), Error> {
        let (id, policy) = match given.filter(|text| *text != "current") {
            Some(text) => self.node.sessions.verify(self.config, text)?,
            None => self.current_session()?,
        };
        if policy.require_token {
            Box::pin(self.require_token(&id, policy)).await?;
        }
        Ok((id, policy))
    }

    fn current_session(&self) -> Result<(SessionId, &'a Policy), Error> {
        if self.header("homeward-session").is_none() && cors::is_forged(self.config, self.request) {
            return Err(Error::Forbidden("a page of another site cannot use the session's cookie"));
        }
        let policy = self.query("policy").map(|_| self.policy()).transpose()?;
        let mut verdicts =
            self.current_ids(policy).into_iter().map(|text| self.node.sessions.verify(self.config, text));
        let first = verdicts.next().ok_or_else(|| {
            Error::invalid("session_id", "is missing, and there is no Homeward-Session header or cookie")
        })?;
        first.or_else(|error| verdicts.find(Result::is_ok).unwrap_or(Err(error)))
    }

    pub async fn require_token(&self, id: &SessionId, policy: &Policy) -> Result<(), Error> {
        self.node.sessions.check_owner(id, &self.claims().await?.owner(&policy.owner_claim)?)
    }

    pub fn client_address(&self) -> Option<IpAddr> {
        let (peer, trusted) = (self.request.peer_addr?.ip(), &self.config.trusted_proxies);
        if trusted.is_empty() {
            return Some(peer);
        }
        let (name, hop): (_, fn(&str) -> &str) = match self.config.forwarded_header {
            ForwardedHeader::XForwardedFor => ("x-forwarded-for", |hop| hop),
            ForwardedHeader::XRealIp => ("x-real-ip", |hop| hop),
            ForwardedHeader::Forwarded => ("forwarded", forwarded_for),
        };
        // Bytes that are not text, which the client may have put in front, must not hide what a proxy added.
        let lines: Vec<_> =
            self.request.headers().get_all(name).map(|line| String::from_utf8_lossy(line.as_bytes())).collect();
        Some(client_address(peer, lines.iter().rev().flat_map(|line| line.rsplit(',')).map(hop), trusted))
    }
}
