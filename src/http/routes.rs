//! Which handler answers which request, on each of the two listeners.

use actix_web::{
    HttpResponse,
    web::{ServiceConfig, resource},
};

use super::{
    admin_description, admin_owners, admin_pools, admin_regions, apps, check, console,
    exchange::Exchange,
    handlers::{admin, at, route},
    holder, owner, peers, presence, public_description, start,
};
use crate::model::error::Error;

fn on_both(app: &mut ServiceConfig) {
    app.service(resource("/healthz").route(route("health", check::healthz)))
        .service(resource("/readyz").route(route("health", check::readyz)))
        .default_service(route("other", async |_: &mut Exchange| {
            Err(Error::NotFound("there is no such route on this port".into()))
        }));
}

pub fn public(app: &mut ServiceConfig) {
    let owner_routes = [route("start", start::start), route("list", owner::list), route("revoke", owner::revoke_all)];
    let holder_routes = [route("read", holder::read), route("patch", holder::patch), route("logout", holder::delete)];
    app.service(at("/sessions/heartbeat", "POST", [route("heartbeat", holder::heartbeat)]))
        .service(at("/sessions", "POST, GET, DELETE", owner_routes))
        .service(resource("/auth/check").route(route("check", check::check)))
        .service(at("/sessions/logout", "POST", [route("logout", holder::logout)]))
        .service(at("/sessions/count", "GET", [route("list", owner::count)]))
        .service(at("/sessions/{id}", "GET, PATCH, DELETE", holder_routes))
        .service(at("/sessions/{id}/rotate", "POST", [route("other", holder::rotate)]))
        .service(at("/sessions/{id}/invitations", "POST", [route("other", holder::invite)]))
        .service(at("/presence", "GET", [route("presence", presence::statuses)]))
        .service(resource("/auth/envoy/{policy}/{rest:.*}").route(route("check", check::check_for_envoy)))
        .configure(|app| pusher(app, ""))
        // The Python SDK leaves the app out of this path.
        .service(at("/users/{user:.+}/terminate_connections", "POST", [route("channels", apps::terminate)]))
        .service(at(
            "/openapi.json",
            "GET",
            [route("other", async |_: &mut Exchange| Ok(HttpResponse::Ok().json(public_description())))],
        ))
        .configure(on_both)
        .configure(|app| pusher(app, "/{prefix:.+}"));
}

fn pusher(app: &mut ServiceConfig, prefix: &str) {
    let path = |rest| format!("{prefix}/apps/{{app}}/{rest}");
    app.service(at(&path("events"), "POST", [route("trigger", apps::trigger)]))
        .service(at(&path("batch_events"), "POST", [route("trigger", apps::trigger_batch)]))
        .service(at(&path("channels{slash:/?}"), "GET", [route("channels", apps::list)]))
        .service(at(&path("channels/{channel}"), "GET", [route("channels", apps::channel)]))
        .service(at(&path("channels/{channel}/users"), "GET", [route("channels", apps::users)]))
        // Most SDKs do not escape a slash in a user's ID.
        .service(at(&path("users/{user:.+}/terminate_connections"), "POST", [route("channels", apps::terminate)]))
        .service(
            resource([format!("{prefix}/app/{{key}}"), "/ws".into()])
                .route(route("other", async |_: &mut Exchange| {
                    Err(Error::invalid("Upgrade", "this path takes only a WebSocket"))
                })),
        );
}

pub fn internal(app: &mut ServiceConfig) {
    use admin_owners as owners;
    use admin_pools as pools;
    use admin_regions as regions;
    app.service(at("/peer/v1/{call}", "POST", [route("peer", peers::call)]))
        .service(at("/admin/regions", "GET", [admin(regions::regions)]))
        .service(at("/admin/regions/{name}/{action}", "POST", [admin(regions::change)]))
        .service(at("/admin/probes", "POST", [admin(regions::probes)]))
        .service(at("/admin/drill", "GET, POST", [admin(regions::drill_progress), admin(regions::start_drill)]))
        .service(at("/admin/policies", "GET", [admin(pools::policies)]))
        .service(at("/admin/inspect", "POST", [admin(pools::inspect)]))
        .service(at("/admin/pools/{policy}/{owner}", "GET, DELETE", [admin(pools::list_pool), admin(pools::end_pool)]))
        .service(at("/admin/pools/{policy}/{owner}/sessions/{handle}", "DELETE", [admin(pools::end_session)]))
        .service(at(
            "/admin/pools/{policy}/{owner}/limit",
            "PUT, DELETE",
            [admin(pools::set_limit), admin(pools::clear_limit)],
        ))
        .service(at("/admin/pools/{policy}/{owner}/endings", "GET", [admin(pools::endings)]))
        .service(at("/admin/owners/{owner}", "DELETE", [admin(owners::erase)]))
        .service(at("/admin/owners/{owner}/home", "GET, PUT", [admin(owners::home), admin(owners::move_home)]))
        .service(at("/admin/owners/{owner}/plan-changed", "POST", [admin(owners::plan_changed)]))
        .service(at(
            "/admin/owners/{owner}/history",
            "GET, DELETE",
            [admin(owners::owner_history), admin(owners::erase_history)],
        ))
        .service(at("/admin/owners/{owner}/peak", "GET", [admin(owners::peak)]))
        .service(at("/admin/history/{handle}", "GET", [admin(owners::session_history)]))
        .service(at("/metrics", "GET", [route("health", check::metrics)]))
        .service(at(
            "/openapi.json",
            "GET",
            [route("other", async |_: &mut Exchange| Ok(HttpResponse::Ok().json(admin_description())))],
        ))
        .configure(console::routes)
        .configure(on_both);
}
