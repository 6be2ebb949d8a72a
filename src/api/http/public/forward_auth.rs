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
    let found = sessions.read(&id, &mut exchange.context).await.map_err(|error| match error {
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
