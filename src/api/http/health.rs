//! What DNS, load balancers and Prometheus ask about this node.

use actix_web::{HttpResponse, http::StatusCode};

use super::exchange::{Answered, Exchange};
use crate::model::admin::Trouble;

/// The process lives
#[utoipa::path(get, path = "/healthz", responses((status = 200, description = "It does", body = String, content_type = "text/plain")))]
pub async fn healthz(_: &mut Exchange<'_>) -> Answered {
    Ok(HttpResponse::Ok().content_type("text/plain").body("ok\n"))
}

/// The node has reached its stores and begun to serve
#[utoipa::path(get, path = "/startedz", responses(
    (status = 200, description = "It has, whatever became of its region since", body = String, content_type = "text/plain"),
    (status = 503, description = "It waits for its stores", body = String, content_type = "text/plain"),
))]
pub async fn startedz(exchange: &mut Exchange<'_>) -> Answered {
    match exchange.node.has_started() {
        true => healthz(exchange).await,
        false => {
            Ok(HttpResponse::ServiceUnavailable().content_type("text/plain").body("the node waits for its stores\n"))
        }
    }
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
    let line = |trouble: &Trouble| match exchange.listener.is_public {
        true => format!("{}: {}\n", trouble.home, trouble.cause),
        false => format!("{}: {}: {}\n", trouble.home, trouble.cause, trouble.detail),
    };
    let troubles: String = exchange.node.failover.troubles.all().iter().map(line).collect();
    Ok(HttpResponse::build(status).content_type("text/plain").body(format!("{text}\n{troubles}")))
}

pub async fn metrics(exchange: &mut Exchange<'_>) -> Answered {
    Ok(HttpResponse::Ok()
        .content_type("application/openmetrics-text; version=1.0.0; charset=utf-8")
        .body(exchange.node.metrics_text()))
}
