//! `GET /regions`

use actix_web::HttpResponse;
use indexmap::IndexSet;
use serde::Serialize;
use url::Url;
use utoipa::ToSchema;

use crate::{
    api::http::exchange::{Answered, Exchange},
    model::routing::Table,
};

#[derive(Serialize, ToSchema)]
struct RegionList<'a> {
    regions: Vec<RegionUrl<'a>>,
}

#[derive(Serialize, ToSchema)]
struct RegionUrl<'a> {
    name: &'a str,
    /// Its `public_url`.
    url: &'a str,
}

/// One for drills may hold a password.
fn is_plain(url: &Url) -> bool {
    !url.authority().contains('@') && url.query().is_none() && url.fragment().is_none()
}

/// List the regions, in the order in which to try them
#[utoipa::path(get, path = "/regions", operation_id = "list_regions",
    responses((status = 200, description = "Those that have a `public_url`", body = RegionList)))]
pub async fn list(exchange: &mut Exchange<'_>) -> Answered {
    let (config, own, table) = (exchange.config, &exchange.node.services.region, exchange.node.routing.table());
    let standbys = config.standbys();
    let mut names: IndexSet<_> =
        std::iter::once(own).chain(Table::candidates(own, &standbys)).chain(config.regions.keys()).collect();
    names.sort_by_key(|name| !table.is_active(name));
    let listed = names.into_iter().filter_map(|name| {
        let url = config.regions.get(name)?.public_url.as_ref().filter(|url| is_plain(url))?;
        Some(RegionUrl { name: name.as_str(), url: url.as_str().trim_end_matches('/') })
    });
    Ok(HttpResponse::Ok().json(RegionList { regions: listed.collect() }))
}
