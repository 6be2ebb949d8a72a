//! The routes that machines ask: a proxy about a session, and DNS and Prometheus about this node.

use actix_web::{HttpResponse, http::StatusCode};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::exchange::{Answered, Exchange};
use crate::model::admin::Trouble;
use crate::{config::Policy, model::error::Error, sessions::policy_named};

/// An owner may hold any character, and a header may not.
const ESCAPED: &AsciiSet = &CONTROLS.add(b'%').add(b' ');

/// Say whether the request's session is live, for a proxy in front of a site
#[utoipa::path(get, path = "/auth/check", params(("policy" = Option<String>, Query), ("Homeward-Session" = Option<String>, Header)),
    responses((status = 204, description = "It is. `Homeward-Owner`, `Homeward-Handle` and `Homeward-Policy` say whose")))]
pub async fn check(exchange: &mut Exchange<'_>) -> Answered {
    let policy = exchange.policy()?;
    identify(exchange, policy, StatusCode::NO_CONTENT).await
}

/// Envoy takes only a 200, and appends the client's own path and query, so the policy is in the path.
pub async fn check_for_envoy(exchange: &mut Exchange<'_>) -> Answered {
    let policy = policy_named(exchange.config, exchange.raw_segment("policy"))?;
    identify(exchange, policy, StatusCode::OK).await
}

async fn identify(exchange: &mut Exchange<'_>, policy: &Policy, status: StatusCode) -> Answered {
    let sessions = &exchange.node.sessions;
    let ids =
        exchange.current_ids(Some(policy)).into_iter().filter_map(|text| sessions.verify(exchange.config, text).ok());
    let id = exchange
        .live_one(ids.filter(|(_, its)| its.tag == policy.tag).map(|(id, _)| id).collect())
        .await
        .ok_or_else(|| Error::Unauthorized("there is no session ID of this policy".into()))?;
    if policy.require_token {
        exchange.require_token(&id, policy).await?;
    }
    let found = sessions.read(&id, &mut exchange.trip).await.map_err(|error| match error {
        Error::Ended(_) => Error::Unauthorized(error.to_string()),
        other => other,
    })?;
    let escaped = |text: &str| utf8_percent_encode(text, ESCAPED).to_string();
    // A guest is in the host's pool, and must not pass for the host.
    let owner = found.session.holder.as_ref().filter(|_| id.slot != id.handle).unwrap_or(&found.owner);
    let mut response = HttpResponse::build(status);
    response.insert_header(("homeward-owner", escaped(owner)));
    response.insert_header(("homeward-user", escaped(found.session.holder.as_ref().unwrap_or(owner))));
    response
        .insert_header(("homeward-handle", id.handle.to_string()))
        .insert_header(("homeward-policy", policy.name.as_str()));
    Ok(response.finish())
}

/// The process lives
#[utoipa::path(get, path = "/healthz", responses((status = 200, description = "It does", body = String, content_type = "text/plain")))]
pub async fn healthz(_: &mut Exchange<'_>) -> Answered {
    Ok(HttpResponse::Ok().content_type("text/plain").body("ok\n"))
}

/// Send clients here, or not
#[utoipa::path(get, path = "/readyz", responses(
    (status = 200, description = "Send them", body = String, content_type = "text/plain"),
    (status = 503, description = "Why not", body = String, content_type = "text/plain"),
))]
pub async fn readyz(exchange: &mut Exchange<'_>) -> Answered {
    let (status, text) = exchange
        .node
        .unready_because()
        .map_or((StatusCode::OK, "ready"), |cause| (StatusCode::SERVICE_UNAVAILABLE, cause));
    // Addresses and the like are for the internal port only.
    let line = |trouble: &Trouble| match exchange.door.is_public {
        true => format!("{}: {}\n", trouble.home, trouble.cause),
        false => format!("{}: {}: {}\n", trouble.home, trouble.cause, trouble.detail),
    };
    let troubles: String = exchange.node.failover.troubles().iter().map(line).collect();
    Ok(HttpResponse::build(status).content_type("text/plain").body(format!("{text}\n{troubles}")))
}

pub async fn metrics(exchange: &mut Exchange<'_>) -> Answered {
    Ok(HttpResponse::Ok()
        .content_type("application/openmetrics-text; version=1.0.0; charset=utf-8")
        .body(exchange.node.metrics_text()))
}
