//! The admin routes for pools and single sessions.

use actix_web::HttpResponse;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::{
    api::http::{
        exchange::{Answered, Exchange},
        public::owner::{all_except, list_as, revoke_as},
        responses::{PoolView, SessionView, Unreached},
    },
    config::Policy,
    model::{error::Error, operation::Selection, session::By},
    sessions::{Caller, policy_named},
};

#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
struct PoolPath {
    policy: String,
    owner: String,
}

#[derive(Serialize, Deserialize, ToSchema)]
struct LimitBody {
    #[schema(maximum = 1_000_000)]
    limit: u32,
}

#[derive(Deserialize, ToSchema)]
struct InspectBody {
    session_id: String,
}

#[derive(Serialize, ToSchema)]
struct Inspected {
    handle: String,
    policy: String,
    home_region: String,
    /// Present while it is live.
    session: Option<SessionView>,
    /// Present once it has ended.
    ending: Option<EndingView>,
}

#[derive(Serialize, ToSchema)]
struct EndingView {
    handle: String,
    code: &'static str,
    by: Option<By>,
    #[serde(skip_serializing_if = "Option::is_none")]
    rule: Option<String>,
    at: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct Endings {
    endings: Vec<EndingView>,
}

#[derive(Serialize, ToSchema)]
struct Policies {
    default_policy: String,
    policies: Vec<String>,
}

fn pool<'a>(exchange: &Exchange<'a>) -> Result<(&'a Policy, Caller), Error> {
    let path = PoolPath { policy: exchange.segment("policy")?, owner: exchange.segment("owner")? };
    let owner = path.owner.parse().map_err(|problem| Error::invalid("owner", problem))?;
    Ok((policy_named(exchange.config, Some(&path.policy))?, Caller::operator(owner)))
}

/// List the policies
#[utoipa::path(get, path = "/admin/policies", responses((status = 200, description = "Their names", body = Policies)))]
pub async fn policies(exchange: &mut Exchange<'_>) -> Answered {
    let config = exchange.config;
    Ok(HttpResponse::Ok().json(Policies {
        default_policy: config.default_policy.clone(),
        policies: config.policies.keys().cloned().collect(),
    }))
}

/// List a pool
#[utoipa::path(get, path = "/admin/pools/{policy}/{owner}", params(PoolPath, ("cursor" = Option<String>, Query), ("page_size" = Option<u16>, Query)),
    responses((status = 200, description = "A page", body = PoolView)))]
pub async fn list_pool(exchange: &mut Exchange<'_>) -> Answered {
    let (policy, caller) = pool(exchange)?;
    list_as(exchange, policy, &caller).await
}

/// Revoke all of a pool's sessions
#[utoipa::path(delete, path = "/admin/pools/{policy}/{owner}", params(PoolPath, ("except" = Option<String>, Query)),
    responses((status = 204, description = "They have ended"), (status = 202, description = "Some regions will end theirs", body = Unreached)))]
pub async fn end_pool(exchange: &mut Exchange<'_>) -> Answered {
    let pool = pool(exchange)?;
    let selection = all_except(exchange).await?;
    revoke_as(exchange, &[pool], selection).await
}

/// Revoke one session
#[utoipa::path(delete, path = "/admin/pools/{policy}/{owner}/sessions/{handle}", params(PoolPath, ("handle" = String, Path)),
    responses((status = 204, description = "It has ended"), (status = 202, description = "A region will end it", body = Unreached)))]
pub async fn end_session(exchange: &mut Exchange<'_>) -> Answered {
    let pool = pool(exchange)?;
    let handle = exchange.segment("handle")?;
    revoke_as(exchange, &[pool], Selection::One(handle)).await
}

/// Override a pool's limit
#[utoipa::path(put, path = "/admin/pools/{policy}/{owner}/limit", params(PoolPath), request_body = LimitBody,
    responses((status = 200, description = "It outranks the plan from now on", body = LimitBody)))]
pub async fn set_limit(exchange: &mut Exchange<'_>) -> Answered {
    let (policy, caller) = pool(exchange)?;
    let body: LimitBody = exchange.json().await?;
    if body.limit > policy.largest_limit() {
        return Err(Error::invalid("limit", format!("must be from 0 to {}", policy.largest_limit())));
    }
    exchange
        .node
        .sessions
        .overrides
        .set_limit(exchange.config, policy, caller.owner, Some(body.limit), &mut exchange.context)
        .await?;
    Ok(HttpResponse::Ok().json(body))
}

/// Remove a pool's override
#[utoipa::path(delete, path = "/admin/pools/{policy}/{owner}/limit", params(PoolPath), responses((status = 204, description = "The plan counts again")))]
pub async fn clear_limit(exchange: &mut Exchange<'_>) -> Answered {
    let (policy, caller) = pool(exchange)?;
    exchange
        .node
        .sessions
        .overrides
        .set_limit(exchange.config, policy, caller.owner, None, &mut exchange.context)
        .await?;
    Ok(HttpResponse::NoContent().finish())
}

/// List a pool's recent endings, from the mirror
#[utoipa::path(get, path = "/admin/pools/{policy}/{owner}/endings", params(PoolPath), responses((status = 200, description = "The latest 100, newest first", body = Endings)))]
pub async fn endings(exchange: &mut Exchange<'_>) -> Answered {
    let (policy, caller) = pool(exchange)?;
    let recent = exchange
        .node
        .sessions
        .overrides
        .recent_endings(exchange.config, policy, caller.owner)
        .await?
        .into_iter()
        .take(100);
    let endings = recent.map(|(handle, at, ending)| EndingView {
        handle: handle.to_string(),
        code: ending.reason.as_str(),
        by: ending.by.map(By::from),
        rule: ending.rule,
        at: Some(at.rfc3339()),
    });
    Ok(HttpResponse::Ok().json(Endings { endings: endings.collect() }))
}

/// Look a session ID up, without counting that as a heartbeat
#[utoipa::path(post, path = "/admin/inspect", request_body = InspectBody, responses((status = 200, description = "The session or its ending", body = Inspected)))]
pub async fn inspect(exchange: &mut Exchange<'_>) -> Answered {
    let body: InspectBody = exchange.json().await?;
    let (id, policy) = exchange.node.sessions.verify(exchange.config, body.session_id.trim())?;
    let handle = id.handle.to_string();
    let (session, ending) = match exchange.node.sessions.by_id.inspect(&id, &mut exchange.context).await {
        Ok(found) => (Some(SessionView::new(*found, &id, policy)), None),
        Err(Error::Ended(ending)) => (
            None,
            Some(EndingView {
                handle: handle.clone(),
                code: ending.reason.as_str(),
                by: ending.by.map(By::from),
                rule: ending.rule,
                at: None,
            }),
        ),
        Err(error) => return Err(error),
    };
    Ok(HttpResponse::Ok().json(Inspected {
        handle,
        policy: policy.name.clone(),
        home_region: id.pool.home.to_string(),
        session,
        ending,
    }))
}
