//! The OpenAPI descriptions, gathered from the handlers' annotations.

use utoipa::{
    OpenApi,
    openapi::{
        self, ContentBuilder, Ref, ResponseBuilder,
        security::{Http, HttpAuthScheme, SecurityScheme},
    },
};

use super::{admin_owners, admin_pools, admin_regions, check, holder, owner, presence, problem::Problem, start};
use crate::model::routing::Action;

#[derive(OpenApi)]
#[openapi(
    info(title = "Homeward", description = "Sessions with one limit worldwide."),
    components(schemas(Problem)),
    paths(
        start::start,
        owner::list,
        owner::count,
        owner::revoke_all,
        holder::heartbeat,
        holder::logout,
        holder::read,
        holder::patch,
        holder::delete,
        holder::rotate,
        holder::invite,
        presence::statuses,
        check::check,
        check::healthz,
        check::readyz,
    )
)]
struct Public;

#[derive(OpenApi)]
#[openapi(
    info(title = "Homeward admin", description = "On `internal_listen`. Any region answers for all."),
    components(schemas(Problem, Action)),
    security(("token" = [])),
    paths(
        admin_regions::regions, admin_regions::change, admin_regions::probes, admin_regions::start_drill, admin_regions::drill_progress,
        admin_pools::policies, admin_pools::list_pool, admin_pools::end_pool, admin_pools::end_session,
        admin_pools::set_limit, admin_pools::clear_limit, admin_pools::endings, admin_pools::inspect,
        admin_owners::erase, admin_owners::home, admin_owners::move_home, admin_owners::plan_changed,
        admin_owners::owner_history, admin_owners::erase_history, admin_owners::peak, admin_owners::session_history,
    )
)]
struct Admin;

const SHARED_PROBLEMS: [(&str, &str); 5] = [
    ("400", "`invalid_request`, naming the field"),
    ("401", "`unauthorized`"),
    ("404", "`unknown_session` or `not_found`"),
    ("413", "`too_large`, naming the limit"),
    ("503", "`unavailable`, with `Retry-After`"),
];

pub fn public_description() -> openapi::OpenApi {
    let own = [
        ("403", "`forbidden`"),
        ("410", "The session has ended, and `code` says why"),
        ("429", "`rate_limited`, with `Retry-After`"),
    ];
    complete(Public::openapi(), &own)
}

pub fn admin_description() -> openapi::OpenApi {
    complete(Admin::openapi(), &[("409", "A safety rule forbids it, and `code` says which")])
}

/// Adds the token scheme, and the problems that any operation may answer with.
fn complete(mut description: openapi::OpenApi, own_problems: &[(&str, &str)]) -> openapi::OpenApi {
    description
        .components
        .get_or_insert_default()
        .add_security_scheme("token", SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
    for (_, item) in
        description.paths.paths.iter_mut().filter(|(path, _)| !matches!(path.as_str(), "/healthz" | "/readyz"))
    {
        for operation in
            [&mut item.get, &mut item.post, &mut item.put, &mut item.patch, &mut item.delete].into_iter().flatten()
        {
            for (status, meaning) in SHARED_PROBLEMS.iter().chain(own_problems) {
                let content = ContentBuilder::new().schema(Some(Ref::from_schema_name("Problem"))).build();
                let response =
                    ResponseBuilder::new().description(*meaning).content("application/problem+json", content).build();
                operation.responses.responses.entry(status.to_string()).or_insert(response.into());
            }
        }
    }
    description
}
