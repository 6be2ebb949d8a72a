//! `GET /presence`, for a page's first load.

use actix_web::HttpResponse;
use serde::Serialize;
use utoipa::ToSchema;

use crate::{
    api::http::exchange::{Answered, Exchange},
    model::{error::Error, names::Owner},
    realtime::presence::{
        UserStatus,
        access::{Sight, Viewer},
    },
};

const MOST_USERS: usize = 1000;

#[derive(Serialize, ToSchema)]
struct Statuses {
    users: Vec<UserStatus>,
}

/// Read users' statuses
#[utoipa::path(get, path = "/presence", security(("token" = [])),
    params(("user_ids" = String, Query, description = "With commas between them")),
    responses((status = 200, description = "In the order that they were asked for", body = Statuses)))]
pub async fn statuses(exchange: &mut Exchange<'_>) -> Answered {
    let claims = exchange.claims().await?;
    let viewer = Viewer { user: claims.owner("sub")?, claims };
    let listed = exchange.query("user_ids")?.ok_or_else(|| Error::invalid("user_ids", "is missing"))?;
    let ids = listed.split(',').filter(|id| !id.is_empty()).map(str::parse).collect::<Result<Vec<Owner>, _>>();
    let ids = ids.map_err(|problem| Error::invalid("user_ids", problem))?;
    if ids.len() > MOST_USERS {
        return Err(Error::TooLarge { field: "user_ids", limit: MOST_USERS, unit: "users" });
    }
    let presence = &exchange.node.presence;
    match presence.sort_by_access(&viewer, Sight::Presence, ids).await? {
        (allowed, refused) if refused.is_empty() => {
            Ok(HttpResponse::Ok().json(Statuses { users: presence.statuses(&allowed).await? }))
        }
        (_, refused) => Err(Error::Unseen(refused)),
    }
}
