//! A request's span.

use actix_web::{HttpRequest, http::Method};

use crate::{
    api::http::exchange::Answered,
    model::error::Error,
    sessions::RequestContext,
    traces::{self, Span},
};

/// The span has the route's pattern and never the path, which may hold a session ID.
pub fn begin(request: &HttpRequest, operation: &'static str) -> Option<Span> {
    if !traces::is_on() || matches!(operation, "health" | "peer") {
        return None;
    }
    let known = [Method::GET, Method::HEAD, Method::POST, Method::PUT, Method::PATCH, Method::DELETE, Method::OPTIONS];
    let method = if known.contains(request.method()) { request.method().as_str() } else { "_OTHER" };
    let route = request.match_pattern();
    let name = route.as_ref().map_or_else(|| method.into(), |route| format!("{method} {route}"));
    let parent = request.headers().get(traces::PARENT_HEADER).and_then(|value| value.to_str().ok());
    let mut span = Span::of_request(name, parent)?;
    span.set("http.request.method", method.to_owned());
    route.into_iter().for_each(|route| span.set("http.route", route));
    span.set("homeward.operation", operation);
    Some(span)
}

pub fn describe(span: &mut Span, context: &RequestContext, result: &Answered) {
    span.set("homeward.request_id", context.request_id.clone());
    span.set("homeward.result", result.as_ref().map_or_else(Error::code, |_| "ok"));
    context.served_by.iter().for_each(|region| span.set("homeward.served_by", region.to_string()));
    context.degraded.iter().for_each(|cause| span.set("homeward.degraded", cause.as_str()));
    context.held.iter().for_each(|time| span.set("homeward.held_ms", time.as_millis() as i64));
    if let Err(Error::Unavailable(cause)) = result {
        span.fail(cause.as_str());
    }
}
