//! The routes that take the owner's token.

use actix_web::HttpResponse;
use serde::Serialize;
use utoipa::ToSchema;

use crate::{
    api::http::{
        exchange::{Answered, Exchange, KeyHeader},
        responses::{PoolView, Unreached, done_unless, names},
    },
    config::Policy,
    model::{error::Error, names::Handle, operation::Selection, request_key::RequestKey, time::Micros},
    sessions::{Caller, Page},
};

const PAGE: u16 = 100;
const MAX_PAGE: u16 = 1000;

#[derive(Serialize, ToSchema)]
struct Count {
    active: u32,
    limit: u32,
    unreached: Vec<String>,
}

pub fn page_size(exchange: &Exchange) -> Result<u16, Error> {
    let size = exchange.parsed_query("page_size")?.unwrap_or(PAGE);
    (1..=MAX_PAGE)
        .contains(&size)
        .then_some(size)
        .ok_or_else(|| Error::invalid("page_size", format!("must be from 1 to {MAX_PAGE}")))
}

pub async fn list_as(exchange: &mut Exchange<'_>, policy: &Policy, caller: &Caller) -> Answered {
    exchange.refuse_in_body(&["policy", "cursor", "page_size"]).await?;
    let started_after = exchange.parsed_query::<u64>("cursor")?.unwrap_or(0);
    if started_after >> 52 > 0 {
        return Err(Error::invalid("cursor", "is not one that a page gave"));
    }
    let page = Page { started_after: Micros(started_after), size: page_size(exchange)? };
    let overview =
        exchange.node.sessions.owners.list(exchange.config, policy, caller, page, &mut exchange.context).await?;
    Ok(HttpResponse::Ok().json(PoolView::from(overview)))
}

pub async fn revoke_as(exchange: &mut Exchange<'_>, pools: &[(&Policy, Caller)], selection: Selection) -> Answered {
    let mut unreached = Vec::new();
    let mut degraded = None;
    let (node, key) = (exchange.node, exchange.request_key()?);
    for (policy, caller) in pools {
        let user = caller.user.as_ref().map_or("", |user| user.as_str());
        let request =
            [caller.owner.as_str(), user, exchange.request.uri.query().unwrap_or_default()].map(str::as_bytes);
        let numbered = (selection.clone(), RequestKey::number(key.as_ref(), node.routing.salt(), &request));
        let revoked =
            node.sessions.owners.revoke_numbered(exchange.config, policy, caller, numbered, &mut exchange.context);
        let Some(silent) = revoked.await? else { return Ok(HttpResponse::NoContent().finish()) };
        unreached.extend(silent);
        degraded = degraded.or(exchange.context.degraded.take());
    }
    exchange.context.degraded = degraded;
    unreached.sort();
    unreached.dedup();
    Ok(done_unless(&unreached))
}

pub async fn all_except(exchange: &mut Exchange<'_>) -> Result<Selection, Error> {
    exchange.refuse_in_body(&["policy", "except"]).await?;
    // A misspelt `policy` or `except` would end more than was meant.
    let mut keys = exchange.query_pairs().map(|(key, _)| key);
    if let Some(key) = keys.find(|key| key != "policy" && key != "except") {
        return Err(Error::invalid(
            key.chars().take(64).collect::<String>(),
            "is not a parameter of this route, which takes `policy` and `except`",
        ));
    }
    Ok(Selection::All { except: exchange.parsed_query("except")?, started_before: None })
}

/// List the caller's sessions
#[utoipa::path(get, path = "/sessions", security(("token" = [])),
    params(("policy" = Option<String>, Query), ("cursor" = Option<String>, Query), ("page_size" = Option<u16>, Query, minimum = 1, maximum = 1000)),
    responses((status = 200, description = "A page, with handles and never IDs", body = PoolView)))]
pub async fn list(exchange: &mut Exchange<'_>) -> Answered {
    let policy = exchange.policy()?;
    let caller = exchange.caller(policy).await?;
    list_as(exchange, policy, &caller).await
}

/// Count used and total slots
#[utoipa::path(get, path = "/sessions/count", security(("token" = [])), params(("policy" = Option<String>, Query)),
    responses((status = 200, description = "The count", body = Count)))]
pub async fn count(exchange: &mut Exchange<'_>) -> Answered {
    exchange.refuse_in_body(&["policy"]).await?;
    let policy = exchange.policy()?;
    let caller = exchange.caller(policy).await?;
    let page = Page { started_after: Micros(0), size: 0 };
    let overview =
        exchange.node.sessions.owners.list(exchange.config, policy, &caller, page, &mut exchange.context).await?;
    Ok(HttpResponse::Ok().json(Count {
        active: overview.listing.active,
        limit: overview.listing.limit,
        unreached: names(&overview.unreached),
    }))
}

/// Revoke all the caller's sessions under a policy
#[utoipa::path(delete, path = "/sessions", security(("token" = [])),
    params(("policy" = Option<String>, Query), ("except" = Option<String>, Query, description = "A handle to spare"), KeyHeader),
    responses((status = 204, description = "They have ended"), (status = 202, description = "Some regions will end theirs when they are back", body = Unreached)))]
pub async fn revoke_all(exchange: &mut Exchange<'_>) -> Answered {
    let policy = exchange.policy()?;
    let caller = exchange.caller(policy).await?;
    let selection = all_except(exchange).await?;
    revoke_as(exchange, &[(policy, caller)], selection).await
}

/// A handle does not say its policy, so without `?policy=` every policy that the token fits is tried.
pub async fn revoke_one(exchange: &mut Exchange<'_>, handle: Handle) -> Answered {
    let claims = exchange.claims().await?;
    let config = exchange.config;
    let default = exchange.policy()?;
    let is_named = exchange.query("policy")?.is_some();
    let others = config.policies.values().filter(|policy| policy.tag != default.tag && !is_named);
    let mut pools: Vec<_> = others.filter_map(|policy| Some((policy, claims.caller(config, policy).ok()?))).collect();
    match claims.caller(config, default) {
        Ok(caller) => pools.insert(0, (default, caller)),
        Err(error) if pools.is_empty() => return Err(error),
        Err(_) => {}
    }
    // Those that ask every region come last.
    pools.sort_by_key(|(policy, _)| policy.home == crate::config::Home::Nearest);
    revoke_as(exchange, &pools, Selection::One(handle)).await
}
