//! Makes routes of handlers.

use std::time::Instant;

use actix_web::{
    HttpRequest, HttpResponse, Resource, Route,
    http::Method,
    web::{self, Data, Payload, resource},
};

use super::{
    answer::{find_room, finish, request_id},
    exchange::{Answered, Door, Exchange},
};
use crate::{auth::bearer, model::error::Error, sessions::Trip};

/// `operation` is the label in metrics and logs.
pub fn route(operation: &'static str, handler: impl AsyncFn(&mut Exchange) -> Answered + Copy + 'static) -> Route {
    web::route().to(move |door: Data<Door>, request: HttpRequest, payload: Payload| async move {
        let mut exchange = Exchange {
            door: &door,
            node: &door.node,
            config: &door.node.site.settings.load_full(),
            request: request.head(),
            trip: Trip { request_id: request_id(request.head()), ..Trip::default() },
            segments: request.match_info(),
            payload: payload.into_inner(),
        };
        let began = Instant::now();
        let result = match find_room(&door, exchange.config, operation) {
            Ok(_counted) => handler(&mut exchange).await,
            Err(overloaded) => Err(overloaded),
        };
        finish(&door, exchange.config, request.head(), operation, began, exchange.trip, result)
    })
}

pub fn admin(handler: impl AsyncFn(&mut Exchange) -> Answered + Copy + 'static) -> Route {
    route("admin", async move |exchange: &mut Exchange| {
        if !bearer(exchange.request.headers()).is_some_and(|token| exchange.config.secrets.admin_token.matches(token)) {
            return Err(Error::Unauthorized("send the admin token as `Authorization: Bearer <token>`".into()));
        }
        handler(exchange).await
    })
}

/// `methods` names each route's method, as the `Allow` header does.
pub fn at<const N: usize>(path: &str, methods: &'static str, routes: [Route; N]) -> Resource {
    let named = methods.split(", ").filter_map(|method| method.parse::<Method>().ok());
    let resource =
        named.zip(routes).fold(resource(path), |resource, (method, route)| resource.route(route.method(method)));
    resource.default_service(route("other", async move |exchange: &mut Exchange| match exchange.request.method {
        Method::OPTIONS => Ok(HttpResponse::NoContent().finish()),
        _ => Err(Error::MethodNotAllowed(methods)),
    }))
}
