//! The admin routes for drills, and for the probe tokens that they use.

use actix_web::HttpResponse;
use serde::Deserialize;
use utoipa::ToSchema;

use super::{
    access::author,
    regions::{checked_note, known_region},
};
use crate::{
    api::http::exchange::{Answered, Exchange},
    auth::probe,
    model::{
        admin::{Probe, Probes},
        error::Error,
        names::Handle,
        routing::Refusal,
        time::Micros,
    },
    sessions::policy_named,
    tools::{
        drill::{
            self, Moment, Progress, Report,
            archive::{self, MAX_DRILL_BYTES, PastDrill, PastDrills},
        },
        operator::Admin,
    },
};

const MAX_PROBES: usize = 10_000;

#[derive(Deserialize, ToSchema)]
struct ProbesBody {
    #[schema(maximum = 10_000)]
    count: usize,
    policy: Option<String>,
    home_region: Option<String>,
}

#[derive(Deserialize, ToSchema)]
struct DrillBody {
    region: String,
    by: Option<String>,
}

#[derive(Deserialize, ToSchema)]
struct ReportBody {
    /// A ULID, by which a second try is recognised.
    #[schema(value_type = String)]
    id: Handle,
    by: Option<String>,
    report: Report,
    timeline: Vec<Moment>,
}

/// Mint tokens for made-up owners, for drills and benchmarks
#[utoipa::path(post, path = "/admin/probes", request_body = ProbesBody, responses((status = 200, description = "Tokens that hold for two hours", body = Probes)))]
pub async fn probes(exchange: &mut Exchange<'_>) -> Answered {
    let body: ProbesBody = exchange.json().await?;
    let config = exchange.config;
    if body.count > MAX_PROBES {
        return Err(Error::TooLarge { field: "count", limit: MAX_PROBES, unit: "tokens" });
    }
    let policy = policy_named(config, body.policy.as_deref())?;
    let home = body
        .home_region
        .map(|name| known_region(config, &name).map_err(|problem| Error::invalid("home_region", problem)))
        .transpose()?;
    let probes = (0..body.count)
        .map(|_| probe::mint(config, policy, home.as_ref()))
        .map(|(owner, token)| Probe { owner, token: token.expose().into() });
    let heartbeat_seconds = policy.heartbeat.as_secs_f64();
    Ok(HttpResponse::Ok().json(Probes {
        policy: policy.name.clone(),
        limit: policy.default_limit,
        heartbeat_seconds,
        probes: probes.collect(),
    }))
}

/// Run a drill on this node
#[utoipa::path(post, path = "/admin/drill", request_body = DrillBody, responses((status = 202, description = "It has begun", body = Progress)))]
pub async fn start_drill(exchange: &mut Exchange<'_>) -> Answered {
    let body: DrillBody = exchange.json().await?;
    let config = exchange.config;
    let region = known_region(config, &body.region).map_err(|problem| Error::invalid("region", problem))?;
    let admin = Admin::for_deployment(config, &exchange.node.services.trust)
        .map_err(|error| Error::invalid("region", error))?;
    let by = author(exchange, checked_note("by", body.by)?).unwrap_or_else(|| "the console".into());
    let options = drill::Options { by, ..drill::Options::new(region) };
    let latest = exchange.listener.drill.clone();
    if !latest.begin(&options.region) {
        return Err(Refusal::ChangeInProgress.into());
    }
    let progress = latest.progress();
    tokio::task::spawn_local(async move { drill::run(&admin, &options, &latest, std::future::pending()).await });
    Ok(HttpResponse::Accepted().json(progress))
}

/// The timeline and report of this node's latest drill
#[utoipa::path(get, path = "/admin/drill", responses((status = 200, description = "So far", body = Progress)))]
pub async fn drill_progress(exchange: &mut Exchange<'_>) -> Answered {
    let progress =
        exchange.listener.drill.progress().ok_or_else(|| Error::NotFound("this node has run no drill".into()))?;
    Ok(HttpResponse::Ok().json(progress))
}

/// The reports of the last 50 drills, wherever they were run
#[utoipa::path(get, path = "/admin/drills", responses((status = 200, description = "Newest first", body = PastDrills)))]
pub async fn past_drills(exchange: &mut Exchange<'_>) -> Answered {
    Ok(HttpResponse::Ok().json(archive::list(&exchange.node.services.global).await?))
}

/// Keep a drill's report, as `homeward drill` does
#[utoipa::path(post, path = "/admin/drills", request_body = ReportBody, responses((status = 204, description = "It is in the global store")))]
pub async fn keep_report(exchange: &mut Exchange<'_>) -> Answered {
    let ReportBody { id, by, report, timeline } = exchange.json().await?;
    let by = author(exchange, by).unwrap_or_default();
    let drill = PastDrill { id: id.to_string(), at: Micros::wall_clock().rfc3339(), by, report, timeline };
    if serde_json::to_vec(&drill).is_ok_and(|json| json.len() > MAX_DRILL_BYTES) {
        return Err(Error::too_many_bytes("report", MAX_DRILL_BYTES));
    }
    archive::keep(&exchange.node.services.global, &drill).await?;
    Ok(HttpResponse::NoContent().finish())
}
