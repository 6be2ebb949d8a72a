//! Which pages may call the API.

use actix_web::{
    dev::RequestHead,
    http::{
        Method,
        header::{self, HeaderMap, HeaderValue},
    },
};

use crate::config::{Config, origins};

const OWN_HEADERS: &str = "Authorization, Content-Type, Homeward-Session, X-Request-Id";

fn is_listed(config: &Config, origin: &HeaderValue) -> bool {
    origin.to_str().is_ok_and(|origin| config.cors_origins.iter().any(|listed| origins::covers(listed, origin)))
}

pub fn allow(config: &Config, request: &RequestHead, answer: &mut HeaderMap) {
    if config.cors_origins.is_empty() {
        return;
    }
    let mut set = |name, value| drop(answer.insert(name, value));
    set(header::VARY, HeaderValue::from_static("Origin"));
    match request.headers().get(header::ORIGIN) {
        Some(origin) if is_listed(config, origin) => {
            set(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
            set(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
        }
        // Any page may call, but none with the user's cookies.
        Some(_) if config.cors_origins.iter().any(|listed| listed == "*") => {
            set(header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"))
        }
        _ => return,
    }
    if request.method == Method::OPTIONS {
        set(header::ACCESS_CONTROL_ALLOW_METHODS, HeaderValue::from_static("GET, POST, PATCH, DELETE"));
        // Tracing and error reporting add headers of their own to every request of a page.
        let asked = request.headers().get(header::ACCESS_CONTROL_REQUEST_HEADERS).and_then(|asked| asked.to_str().ok());
        let allowed = asked.and_then(|asked| format!("{OWN_HEADERS}, {asked}").parse().ok());
        set(header::ACCESS_CONTROL_ALLOW_HEADERS, allowed.unwrap_or(HeaderValue::from_static(OWN_HEADERS)));
        set(header::ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("7200"));
    } else {
        let exposed =
            "Homeward-Region, Homeward-Served-By, Homeward-Degraded, Homeward-Held, Retry-After, X-Request-Id";
        set(header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(exposed));
    }
}

/// Whether a page of another origin, and not a listed one, made the browser send a change. `SameSite` lets the
/// cookie through for a sibling subdomain, which may be anybody's.
pub fn is_forged(config: &Config, request: &RequestHead) -> bool {
    let headers = request.headers();
    request.method != Method::GET
        && headers.get("sec-fetch-site").is_some_and(|site| site == "cross-site" || site == "same-site")
        && !headers.get(header::ORIGIN).is_some_and(|origin| is_listed(config, origin))
}
