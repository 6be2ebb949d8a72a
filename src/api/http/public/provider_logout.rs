//! `POST /oidc/backchannel-logout`

use actix_web::{HttpResponse, http::header};
use serde::Deserialize;
use sha2::{Digest, Sha256};
use utoipa::ToSchema;

use crate::{
    api::http::exchange::{Answered, Exchange},
    model::{error::Error, names::Hex},
};

#[derive(Deserialize, ToSchema)]
struct LogoutBody {
    logout_token: String,
}

/// End the sessions that an identity provider's logout token names
#[utoipa::path(post, path = "/oidc/backchannel-logout",
    request_body(content = LogoutBody, content_type = "application/x-www-form-urlencoded"),
    responses((status = 200, description = "They have ended, or will when their region is back")))]
pub async fn backchannel_logout(exchange: &mut Exchange<'_>) -> Answered {
    let body: LogoutBody = exchange.json_or_form().await?;
    // The specification wants 400 for a token that is not valid.
    let logout = exchange.node.verifier.verify_logout(body.logout_token.trim()).await.map_err(|error| match error {
        Error::Unauthorized(problem) => Error::invalid("logout_token", problem),
        other => other,
    })?;
    let policies = exchange.config.policies.values().filter(|policy| policy.takes_backchannel_logout());
    let users: Vec<_> = policies.map(|policy| (policy, logout.user_under(policy))).collect();
    if users.is_empty() {
        return Err(Error::invalid("logout_token", "no policy takes one: set its backchannel_logout"));
    } else if logout.sid.is_none() && users.iter().all(|(_, user)| user.is_none()) {
        return Err(Error::invalid(
            "logout_token",
            "has no `sid`, and not the owner_claim of any policy that takes one",
        ));
    }
    let digest = Sha256::digest(body.logout_token.trim()).into();
    let sessions = &exchange.node.sessions;
    sessions
        .provider_logouts
        .log_out(
            exchange.config,
            &users,
            logout.sid.as_deref(),
            (logout.started_before, u64::from_be_bytes(Hex::truncate(digest).0)),
            &mut exchange.context,
        )
        .await?;
    Ok(HttpResponse::Ok().insert_header((header::CACHE_CONTROL, "no-store")).finish())
}
