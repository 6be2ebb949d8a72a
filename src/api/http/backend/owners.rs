//! `/backend/owners/{owner}/sessions`: a user's sessions in all regions.

use super::Access;
use crate::{
    api::http::{
        exchange::{Answered, Exchange, KeyHeader},
        public::owner::{all_except, list_as, revoke_as},
        responses::{PoolView, Unreached},
    },
    config::Policy,
    model::{error::Error, operation::Selection},
    sessions::Caller,
};

/// The owner under the named policy, or else under all that the key may use.
fn pools<'a>(exchange: &Exchange<'a>) -> Result<Vec<(&'a Policy, Caller)>, Error> {
    let access = Access::of(exchange)?;
    let caller = Caller::operator(exchange.owner_segment()?);
    let named = exchange.query("policy")?.filter(|name| !name.is_empty());
    let names = named.map_or_else(|| access.backend.policies.clone(), |name| vec![name]);
    names.iter().map(|name| Ok((access.policy(Some(name))?, caller.clone()))).collect()
}

/// List a user's sessions
#[utoipa::path(get, path = "/backend/owners/{owner}/sessions", operation_id = "backend_list", tag = "backend", security(("backend_key" = [])),
    params(("owner" = String, Path), ("policy" = Option<String>, Query), ("cursor" = Option<String>, Query), ("page_size" = Option<u16>, Query, minimum = 1, maximum = 1000)),
    responses((status = 200, description = "A page, with handles and never IDs", body = PoolView)))]
pub async fn list(exchange: &mut Exchange<'_>) -> Answered {
    let policy = Access::of(exchange)?.policy(exchange.query("policy")?.as_deref())?;
    let caller = Caller::operator(exchange.owner_segment()?);
    list_as(exchange, policy, &caller).await
}

/// Log a user out everywhere
#[utoipa::path(delete, path = "/backend/owners/{owner}/sessions", operation_id = "backend_revoke_all", tag = "backend", security(("backend_key" = [])),
    params(("owner" = String, Path), ("policy" = Option<String>, Query), ("except" = Option<String>, Query, description = "A handle to spare"), KeyHeader),
    responses((status = 204, description = "They have ended"), (status = 202, description = "Some regions will end theirs when they are back", body = Unreached)))]
pub async fn revoke_all(exchange: &mut Exchange<'_>) -> Answered {
    let pools = pools(exchange)?;
    let selection = all_except(exchange).await?;
    revoke_as(exchange, &pools, selection).await
}

/// End one of a user's sessions
#[utoipa::path(delete, path = "/backend/owners/{owner}/sessions/{handle}", operation_id = "backend_revoke", tag = "backend", security(("backend_key" = [])),
    params(("owner" = String, Path), ("handle" = String, Path), ("policy" = Option<String>, Query)),
    responses((status = 204, description = "It has ended"), (status = 202, description = "A region will end it when it is back", body = Unreached)))]
pub async fn revoke(exchange: &mut Exchange<'_>) -> Answered {
    let pools = pools(exchange)?;
    let handle = exchange.segment("handle")?;
    revoke_as(exchange, &pools, Selection::One(handle)).await
}
