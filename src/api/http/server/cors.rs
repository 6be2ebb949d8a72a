//! Which pages may call the API.

use actix_web::{
    dev::RequestHead,
    http::{
        Method,
        header::{self, HeaderMap, HeaderName, HeaderValue},
    },
};

use crate::config::{Config, origins};

const OWN_HEADERS: &str =
    "Authorization, Content-Type, Homeward-Session, Homeward-Playback-Token, X-Request-Id, Idempotency-Key";
const EXPOSED: &str = "Homeward-Region, Homeward-Served-By, Homeward-Degraded, Homeward-Held, Homeward-Playback-Token, \
    Retry-After, X-Request-Id";

fn is_listed(config: &Config, origin: &str) -> bool {
    config.cors_origins.iter().any(|listed| origins::covers(listed, origin))
}

fn origin_of(request: &RequestHead) -> Option<&str> {
    request.headers().get(header::ORIGIN)?.to_str().ok()
}

/// Adds the headers that any answer has, and says whether the page is allowed.
fn admit(config: &Config, origin: Option<&str>, add: &mut impl FnMut(&'static str, &str)) -> bool {
    if config.cors_origins.is_empty() {
        return false;
    }
    add("vary", "Origin");
    match origin {
        Some(origin) if is_listed(config, origin) => {
            add("access-control-allow-origin", origin);
            add("access-control-allow-credentials", "true");
        }
        // Any page may call, but none with the user's cookies.
        Some(_) if config.cors_origins.iter().any(|listed| listed == "*") => add("access-control-allow-origin", "*"),
        _ => return false,
    }
    true
}

/// For an answer other than a preflight's.
pub fn for_answer(config: &Config, origin: Option<&str>, add: &mut impl FnMut(&'static str, &str)) {
    if admit(config, origin, add) {
        add("access-control-expose-headers", EXPOSED);
    }
}

pub fn allow(config: &Config, request: &RequestHead, answer: &mut HeaderMap) {
    if config.cors_origins.is_empty() {
        return;
    }
    let mut add = |name, value: &str| {
        HeaderValue::from_str(value)
            .into_iter()
            .for_each(|value| drop(answer.insert(HeaderName::from_static(name), value)));
    };
    if request.method != Method::OPTIONS {
        for_answer(config, origin_of(request), &mut add);
    } else if admit(config, origin_of(request), &mut add) {
        // Tracing and error reporting add headers of their own to every request of a page.
        let asked = request.headers().get(header::ACCESS_CONTROL_REQUEST_HEADERS).and_then(|asked| asked.to_str().ok());
        add(
            "access-control-allow-headers",
            &asked.map_or(OWN_HEADERS.into(), |asked| format!("{OWN_HEADERS}, {asked}")),
        );
        add("access-control-allow-methods", "GET, POST, PATCH, DELETE");
        add("access-control-max-age", "7200");
    }
}

/// Whether a page of another origin, and not a listed one, made the browser send a change. `SameSite` lets the
/// cookie through for a sibling subdomain, which may be anybody's.
pub fn is_forged(config: &Config, request: &RequestHead) -> bool {
    let headers = request.headers();
    request.method != Method::GET
        && headers.get("sec-fetch-site").is_some_and(|site| site == "cross-site" || site == "same-site")
        && !origin_of(request).is_some_and(|origin| is_listed(config, origin))
}
