//! `POST /sessions`

use actix_web::{
    HttpResponse,
    http::{StatusCode, header},
};
use serde::{Deserialize, Serialize};
use serde_json::{Number, value::RawValue};
use utoipa::ToSchema;

use super::session::{checked_data, set_cookie};
use crate::{
    api::http::{
        exchange::{Answered, Exchange},
        problem::Problem,
        responses::seconds,
    },
    model::{error::Error, names::Handle, session_id::Invitation},
    sessions::{Client, StartRequest, Started, policy_named},
};

const MAX_ID_BYTES: usize = 256;
const MAX_TYPE_BYTES: usize = 64;
const MAX_NAME_BYTES: usize = 256;
const MAX_ENDS: usize = 100;

#[derive(Deserialize, ToSchema)]
pub struct StartBody {
    #[schema(min_length = 1, max_length = 256)]
    device_id: String,
    policy: Option<String>,
    #[schema(max_length = 64)]
    device_type: Option<String>,
    #[schema(max_length = 256)]
    device_name: Option<String>,
    /// Any JSON of up to 16 KiB. A resumed session keeps the data that it has.
    #[schema(value_type = Value, required = false)]
    data: Option<Box<RawValue>>,
    /// Handles that the user chose to stop, ended in the same atomic step.
    #[schema(value_type = Option<Vec<String>>, max_items = 100)]
    end: Option<Vec<Handle>>,
    /// A session to resume.
    session_id: Option<String>,
    /// Joins a group instead of taking a slot.
    invitation: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
enum StartResult {
    Admitted,
    AdmittedWithEviction,
    Refreshed,
}

#[derive(Serialize, ToSchema)]
struct StartView<'a> {
    session_id: &'a str,
    #[schema(value_type = String)]
    handle: Handle,
    result: StartResult,
    home_region: &'a str,
    /// For a guest, the group's size.
    limit: u32,
    active: u32,
    #[schema(value_type = Vec<String>)]
    evicted: Vec<Handle>,
    #[schema(value_type = f64)]
    heartbeat_seconds: Number,
    #[schema(value_type = f64)]
    ttl_seconds: Number,
}

fn checked_text(field: &'static str, text: Option<String>, limit: usize) -> Result<String, Error> {
    match text.unwrap_or_default() {
        text if text.len() > limit => Err(Error::too_many_bytes(field, limit)),
        text if text.contains('\0') => Err(Error::invalid(field, "must not contain NUL")),
        text => Ok(text),
    }
}

/// Start, resume or join a session
#[utoipa::path(post, path = "/sessions", request_body = StartBody, params(("policy" = Option<String>, Query)), security(("token" = [])), responses(
    (status = 201, description = "A new session", body = StartView),
    (status = 200, description = "The same device again", body = StartView),
    (status = 409, description = "`limit_reached` or `group_full`", body = Problem, content_type = "application/problem+json"),
))]
pub async fn start(exchange: &mut Exchange<'_>) -> Answered {
    let config = exchange.config;
    let sessions = &exchange.node.sessions;
    let claims = exchange.claims().await?;
    let mut body: StartBody = exchange.json_beside_query(&["policy"]).await?;
    if let Some(named) = exchange.query("policy")?.filter(|name| !name.is_empty())
        && *body.policy.get_or_insert_with(|| named.clone()) != named
    {
        return Err(Error::invalid("policy", "the query names one, and the body another"));
    }
    let request = StartRequest {
        device_id: checked_text("device_id", Some(body.device_id), MAX_ID_BYTES)?,
        device_type: checked_text("device_type", body.device_type, MAX_TYPE_BYTES)?,
        device_name: checked_text("device_name", body.device_name, MAX_NAME_BYTES)?,
        data: body.data.as_deref().map(checked_data).transpose()?,
        end: body.end.unwrap_or_default(),
        resume: body
            .session_id
            .filter(|text| !text.is_empty())
            .map(|text| sessions.verify(config, &text))
            .transpose()?
            .map(|(id, _)| id),
    };
    if request.device_id.is_empty() {
        return Err(Error::invalid("device_id", "must not be empty"));
    } else if request.end.len() > MAX_ENDS {
        return Err(Error::TooLarge { field: "end", limit: MAX_ENDS, unit: "handles" });
    }
    let user_agent = exchange.request.headers().get(header::USER_AGENT).map_or(&[][..], |agent| agent.as_bytes());
    let client = Client { address: exchange.client_address(), user_agent };

    let (policy, Started { id, admission }) = if let Some(text) = &body.invitation {
        let invitation = Invitation::verify(text, &config.session_keys);
        let known = invitation.and_then(|invitation| Some((config.policy_tagged(invitation.pool.policy)?, invitation)));
        let (policy, invitation) =
            known.ok_or_else(|| Error::invalid("invitation", "is not one that this deployment signed"))?;
        let guest = claims.owner("sub").or_else(|_| claims.owner(&policy.owner_claim))?;
        (policy, Box::pin(sessions.join(policy, invitation, guest, &client, request, &mut exchange.context)).await?)
    } else {
        let resumed = request
            .resume
            .as_ref()
            .and_then(|id| config.policy_tagged(id.pool.policy))
            .filter(|_| body.policy.is_none());
        let policy = resumed.map_or_else(|| policy_named(config, body.policy.as_deref()), Ok)?;
        (
            policy,
            sessions
                .start(config, policy, claims.caller(config, policy)?, &client, request, &mut exchange.context)
                .await?,
        )
    };

    let (status, result) = match (admission.refreshed, admission.evicted.is_empty()) {
        (true, _) => (StatusCode::OK, StartResult::Refreshed),
        (false, true) => (StatusCode::CREATED, StartResult::Admitted),
        (false, false) => (StatusCode::CREATED, StartResult::AdmittedWithEviction),
    };
    let signed = id.sign(&config.session_keys);
    let mut response = HttpResponse::build(status);
    set_cookie(&mut response, policy, Some(&signed));
    Ok(response.json(StartView {
        session_id: signed.expose(),
        handle: admission.handle,
        result,
        home_region: id.pool.home.as_str(),
        limit: admission.limit,
        active: admission.active,
        evicted: admission.evicted,
        heartbeat_seconds: seconds(policy.heartbeat),
        ttl_seconds: seconds(policy.ttl),
    }))
}
