//! Which pages may call the API.

use actix_web::{
    dev::RequestHead,
    http::{
        Method,
        header::{self, HeaderMap, HeaderValue},
    },
};

use crate::config::Config;

fn is_listed(config: &Config, origin: &HeaderValue) -> bool {
    config.cors_origins.iter().any(|listed| listed.as_bytes().eq_ignore_ascii_case(origin.as_bytes()))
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
        set(
            header::ACCESS_CONTROL_ALLOW_HEADERS,
            HeaderValue::from_static("Authorization, Content-Type, Homeward-Session, X-Request-Id"),
        );
        set(header::ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("7200"));
    } else {
        let exposed =
            "Homeward-Region, Homeward-Served-By, Homeward-Degraded, Homeward-Held, Retry-After, X-Request-Id";
        set(header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(exposed));
    }
}

/// Whether a page of another site, and not a listed one, made the browser send a change.
pub fn is_forged(config: &Config, request: &RequestHead) -> bool {
    let headers = request.headers();
    request.method != Method::GET
        && headers.get("sec-fetch-site").is_some_and(|site| site == "cross-site")
        && !headers.get(header::ORIGIN).is_some_and(|origin| is_listed(config, origin))
}
