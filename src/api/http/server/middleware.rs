//! What happens around every handler: shedding before it, and metrics, the log line and headers after it.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::{Duration, Instant},
};

use actix_web::{
    HttpResponse,
    dev::RequestHead,
    http::{
        ConnectionType, Method,
        header::{self, HeaderMap, HeaderName, HeaderValue},
    },
};
use futures_util::FutureExt;

use super::cors;
use crate::{
    api::http::{
        exchange::{Answered, Listener},
        problem,
    },
    config::Config,
    external::transport::lane::Lane,
    model::{error::Error, names::Region, operation::Fault},
    node::Node,
    sessions::RequestContext,
};

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const REGION: HeaderName = HeaderName::from_static("homeward-region");
const SERVED_BY: HeaderName = HeaderName::from_static("homeward-served-by");
const DEGRADED: HeaderName = HeaderName::from_static("homeward-degraded");
const HELD: HeaderName = HeaderName::from_static("homeward-held");
const STARTS_A_ROUND: u32 = 128;

/// Counts a request as in flight until it is dropped.
pub struct InFlight<'a>(&'a AtomicUsize);

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// On a busy node only so many starts begin in one round of a thread, so that other requests never wait behind a crowd.
pub(crate) struct Turnstile(Lane);

impl Default for Turnstile {
    fn default() -> Self {
        Self(Lane::new(STARTS_A_ROUND..=STARTS_A_ROUND, Some(Duration::from_secs(3))))
    }
}

pub async fn wait_for_turn(listener: &Listener, operation: &'static str) -> Result<(), Error> {
    let Turnstile(lane) = &listener.turnstile;
    if operation == "start" && (listener.in_flight.load(Relaxed) > 2 * STARTS_A_ROUND as usize || lane.count() > 0) {
        Box::pin(lane.run(tokio::task::yield_now().map(Ok))).await?;
    }
    Ok(())
}

/// Starts are shed first, because a viewer who waits to begin loses less than one who is playing.
pub fn find_room<'a>(listener: &'a Listener, config: &Config, operation: &'static str) -> Result<InFlight<'a>, Error> {
    let ahead = listener.in_flight.fetch_add(1, Relaxed);
    let counted = InFlight(&listener.in_flight);
    let room = config.server.max_in_flight / if operation == "start" { 2 } else { 1 };
    // Those that wait for a takeover or a store must not crowd out those that need neither.
    let is_full = ahead >= room && ahead.saturating_sub(listener.node.sessions.waiting_elsewhere()) >= room;
    if listener.is_public && is_full && operation != "health" {
        return Err(Fault::Overloaded.into());
    }
    Ok(counted)
}

pub fn finish(
    listener: &Listener,
    config: &Config,
    request: &RequestHead,
    operation: &'static str,
    began: Instant,
    RequestContext { request_id, served_by, degraded, held, .. }: RequestContext,
    result: Answered,
) -> HttpResponse {
    let node = &listener.node;
    let served_by = served_by.as_ref().map(Region::as_str);
    let degraded = degraded.filter(|_| matches!(result, Ok(_) | Err(Error::LimitReached(_))));
    let outcome = result.as_ref().map_or_else(Error::code, |_| if degraded.is_some() { "degraded" } else { "ok" });
    if matches!(result, Err(Error::Unavailable(Fault::Overloaded))) {
        node.services.metrics.shed(operation);
    }
    let mut response = result.unwrap_or_else(problem::render);
    if listener.is_public && operation != "health" {
        node.services.metrics.operation(operation, outcome, began.elapsed());
    }
    if config.log.requests && operation != "health" {
        let status = response.status().as_u16();
        let micros = began.elapsed().as_micros() as u64;
        tracing::info!(request_id, operation, status, outcome, served_by, micros, "request");
    }
    // On a new connection, a peer may get a node that has its registry.
    let closes = if listener.is_public { node.is_leaving() } else { node.services.registry.is_down() };
    if closes {
        response.head_mut().set_connection_type(ConnectionType::Close);
    }
    let headers = response.headers_mut();
    name_region(node, headers);
    for (name, value) in [(REQUEST_ID, Some(&*request_id)), (SERVED_BY, served_by)] {
        if let Some(value) = value.and_then(|value| HeaderValue::from_str(value).ok()) {
            headers.insert(name, value);
        }
    }
    if let Some(cause) = degraded {
        node.services.metrics.degraded(cause);
        headers.insert(DEGRADED, HeaderValue::from_static(cause.as_str()));
    }
    if let Some(time) = held {
        headers.insert(HELD, HeaderValue::from(time.as_millis() as u64));
    }
    if request.method == Method::GET {
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    }
    if listener.is_public {
        cors::allow(config, request, headers);
    }
    response
}

/// Clients tell Homeward's answers from a gateway's by this.
pub fn name_region(node: &Node, headers: &mut HeaderMap) {
    if let Ok(name) = HeaderValue::from_str(node.services.region.as_str()) {
        headers.insert(REGION, name);
    }
}

pub fn request_id(request: &RequestHead) -> String {
    fit_request_id(request.headers().get(REQUEST_ID).and_then(|id| id.to_str().ok()))
}

/// The client's own, if it is fit for a log line. Without dots it can be no session ID and no token.
pub fn fit_request_id(given: Option<&str>) -> String {
    let fit = |id: &&str| {
        (1..=64).contains(&id.len()) && id.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_=".contains(&b))
    };
    given.filter(fit).map_or_else(|| hex::encode(rand::random::<[u8; 8]>()), String::from)
}
