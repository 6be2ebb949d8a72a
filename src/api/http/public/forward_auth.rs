//! `/auth/check`: a proxy asks whether a request has a live session.

use actix_web::{HttpResponse, http::StatusCode};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::{
    api::http::exchange::{Answered, Exchange},
    config::Policy,
    model::error::Error,
    sessions::policy_named,
};

/// An owner may hold any character, and a header may not.
const ESCAPED: &AsciiSet = &CONTROLS.add(b'%').add(b' ');

const IDENTITY: [&str; 4] = ["homeward-owner", "homeward-user", "homeward-handle", "homeward-policy"];

/// The request that the proxy asks about.
struct Original<'a> {
    method: &'a str,
    host: Option<&'a str>,
    path: Option<String>,
}

/// Say whether the request's session is live, for a proxy in front of a site
#[utoipa::path(get, path = "/auth/check",
    params(
        ("policy" = Option<String>, Query),
        ("redirect" = Option<bool>, Query, description = "With `false`, the login page is named in a 401"),
        ("pass_preflights" = Option<bool>, Query, description = "Only for a proxy that overwrites `X-Forwarded-Method`"),
        ("Homeward-Session" = Option<String>, Header),
    ),
    responses(
        (status = 204, description = "It is. `Homeward-Owner`, `Homeward-User`, `Homeward-Handle` and `Homeward-Policy` say whose"),
        (status = 302, description = "A browser is sent to the policy's `login_url`"),
    ))]
pub async fn check(exchange: &mut Exchange<'_>) -> Answered {
    let policy = exchange.policy()?;
    let redirects = exchange.parsed_query("redirect")?.unwrap_or(true);
    let method = exchange.header("x-forwarded-method").unwrap_or(exchange.request.method.as_str());
    if exchange.parsed_query("pass_preflights")? == Some(true) && is_preflight(exchange, method) {
        // They are there and empty, so that the proxy overwrites what the client sent.
        return Ok(vouch(StatusCode::NO_CONTENT, Default::default()));
    }
    let identity = identify(exchange, policy).await.map_err(|error| {
        let path = exchange.header("x-forwarded-uri").map(String::from);
        let original = Original { method, host: exchange.header("x-forwarded-host"), path };
        or_login_page(error, exchange, policy, original, redirects)
    })?;
    Ok(vouch(StatusCode::NO_CONTENT, identity))
}

/// Envoy takes only a 200, and appends the client's own path and query, so the policy is in the path.
pub async fn check_for_envoy(exchange: &mut Exchange<'_>) -> Answered {
    let policy = policy_named(exchange.config, exchange.raw_segment("policy"))?;
    let identity = identify(exchange, policy).await.map_err(|error| {
        let request = exchange.request;
        let after_policy = request.uri.path_and_query().and_then(|whole| whole.as_str().splitn(5, '/').nth(4));
        let path = after_policy.map(|rest| format!("/{rest}"));
        let original = Original { method: request.method.as_str(), host: exchange.header("host"), path };
        or_login_page(error, exchange, policy, original, true)
    })?;
    Ok(vouch(StatusCode::OK, identity))
}

fn is_preflight(exchange: &Exchange, method: &str) -> bool {
    method == "OPTIONS"
        && ["origin", "access-control-request-method"].iter().all(|name| exchange.header(name).is_some())
}

/// A script's request keeps its 401, since it could do nothing with a login page.
fn or_login_page(error: Error, exchange: &Exchange, policy: &Policy, original: Original, redirects: bool) -> Error {
    let wants_page = exchange.header("accept").is_some_and(|accepted| accepted.contains("text/html"));
    // A service worker's own fetch of a page has the mode same-origin.
    let is_from_script = matches!(exchange.header("sec-fetch-mode"), Some("cors" | "no-cors" | "websocket"));
    if !matches!(error, Error::Unauthorized(_)) || !wants_page || is_from_script {
        return error;
    }
    let scheme = exchange.header("x-forwarded-proto").unwrap_or("https");
    let origin = original.host.map(|host| format!("{scheme}://{host}"));
    // The browser comes back with a GET, which a form's target may not take.
    let path = original.path.filter(|_| matches!(original.method, "GET" | "HEAD"));
    policy
        .login_location(origin.as_deref(), path.as_deref())
        .map_or(error, |location| Error::LoginNeeded { location, redirects })
}

fn vouch(status: StatusCode, identity: [String; 4]) -> HttpResponse {
    let mut response = HttpResponse::build(status);
    for header in IDENTITY.into_iter().zip(identity) {
        response.insert_header(header);
    }
    response.finish()
}

/// The values of [`IDENTITY`]. A visitor has a session, and is not logged in.
async fn identify(exchange: &mut Exchange<'_>, policy: &Policy) -> Result<[String; 4], Error> {
    let sessions = &exchange.node.sessions;
    let ids =
        exchange.current_ids(Some(policy)).into_iter().filter_map(|text| sessions.verify(exchange.config, text).ok());
    let id = exchange
        .live_one(
            ids.filter(|(id, its)| its.tag == policy.tag && !id.pool.is_for_visitors()).map(|(id, _)| id).collect(),
        )
        .await
        .ok_or_else(|| Error::Unauthorized("there is no user's session ID of this policy".into()))?;
    if policy.require_token {
        exchange.require_token(&id, policy).await?;
    }
    let found = sessions.by_id.read(&id, &mut exchange.context).await.map_err(|error| match error {
        Error::Ended(_) => Error::Unauthorized(error.to_string()),
        other => other,
    })?;
    let escaped = |text: &str| utf8_percent_encode(text, ESCAPED).to_string();
    // A guest is in the host's pool, and must not pass for the host.
    let owner = found.session.holder.as_ref().filter(|_| id.is_guest()).unwrap_or(&found.owner);
    let user = found.session.holder.as_ref().unwrap_or(owner);
    Ok([escaped(owner), escaped(user), id.handle.to_string(), policy.name.clone()])
}
