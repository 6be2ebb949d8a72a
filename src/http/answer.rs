//! What happens around every handler: shedding before it, and metrics, the log line and headers after it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Instant,
};

use actix_web::{
    HttpResponse,
    dev::RequestHead,
    http::{
        ConnectionType, Method,
        header::{self, HeaderName, HeaderValue},
    },
};

use super::{cors, problem};
use crate::{
    config::Config,
    model::{error::Error, names::Region, operation::Fault},
    node::Node,
    sessions::Trip,
};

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

/// An answer in the making. It counts as in flight until it is finished or dropped.
pub struct Answer<'a> {
    pub door: &'a Door,
    pub config: Arc<Config>,
    /// The label in metrics and logs.
    operation: &'static str,
    began: Instant,
    ahead: usize,
    method: Method,
    origin: Option<HeaderValue>,
}

impl Drop for Answer<'_> {
    fn drop(&mut self) {
        self.door.in_flight.fetch_sub(1, Relaxed);
    }
}

impl<'a> Answer<'a> {
    pub fn begin(operation: &'static str, door: &'a Door, request: &RequestHead) -> (Self, Trip) {
        let answer = Self {
            door,
            config: door.node.site.settings.load_full(),
            operation,
            began: Instant::now(),
            ahead: door.in_flight.fetch_add(1, Relaxed),
            method: request.method.clone(),
            origin: request.headers().get(header::ORIGIN).cloned(),
        };
        (answer, Trip { request_id: request_id(request), ..Trip::default() })
    }

    /// Starts are shed first, because a viewer who waits to begin loses less than one who is playing.
    pub fn find_room(&self) -> Result<(), Error> {
        let room = self.config.server.max_in_flight / if self.operation == "start" { 2 } else { 1 };
        if self.door.is_public && self.ahead >= room && self.operation != "health" {
            self.door.node.site.metrics.shed(self.operation);
            return Err(Fault::Overloaded.into());
        }
        Ok(())
    }

    pub fn finish(&self, Trip { request_id, served_by, degraded }: Trip, result: Answered) -> HttpResponse {
        let (node, operation, served_by) = (&self.door.node, self.operation, served_by.as_ref().map(Region::as_str));
        let degraded = degraded.filter(|_| result.is_ok());
        let outcome = result.as_ref().map_or_else(Error::code, |_| if degraded.is_some() { "degraded" } else { "ok" });
        let mut response = result.unwrap_or_else(problem::render);
        if self.door.is_public && operation != "health" {
            node.site.metrics.operation(operation, outcome, self.began.elapsed());
        }
        if self.config.log.requests && operation != "health" {
            let (status, micros) = (response.status().as_u16(), self.began.elapsed().as_micros() as u64);
            tracing::info!(request_id, operation, status, outcome, served_by, micros, "request");
        }
        if self.door.is_public && node.is_leaving() {
            response.head_mut().set_connection_type(ConnectionType::Close);
        }
        let headers = response.headers_mut();
        let named =
            [(REQUEST_ID, Some(&*request_id)), (REGION, Some(node.site.region.as_str())), (SERVED_BY, served_by)];
        for (name, value) in named {
            if let Some(value) = value.and_then(|value| HeaderValue::from_str(value).ok()) {
                headers.insert(name, value);
            }
        }
        if let Some(cause) = degraded {
            node.site.metrics.degraded(cause);
            headers.insert(DEGRADED, HeaderValue::from_static(cause.as_str()));
        }
        if self.method == Method::GET {
            headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        }
        if self.door.is_public {
            cors::allow(&self.config, &self.method, self.origin.as_ref(), headers);
        }
        response
    }
}

/// The client's own, if it is fit for a log line. Without dots it can be no session ID and no token.
fn request_id(request: &RequestHead) -> String {
    let fit = |id: &&str| {
        (1..=64).contains(&id.len()) && id.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_=".contains(&b))
    };
    let given = request.headers().get(REQUEST_ID).and_then(|id| id.to_str().ok()).filter(fit);
    given.map_or_else(|| format!("{:016x}", rand::random::<u64>()), String::from)
}
