//! Makes routes of handlers.

use std::time::Instant;

use actix_web::{
    HttpRequest, HttpResponse, Resource, Route,
    http::Method,
    web::{self, Data, Payload, resource},
};

use super::{
    middleware::{find_room, finish, request_id, wait_for_turn},
    spans,
};
use crate::{
    api::http::{
        admin::access,
        exchange::{Answered, Exchange, Listener},
    },
    model::error::Error,
    sessions::RequestContext,
    traces::Span,
};

/// `operation` is the label in metrics and logs.
pub fn route(operation: &'static str, handler: impl AsyncFn(&mut Exchange) -> Answered + Copy + 'static) -> Route {
    web::route().to(move |listener: Data<Listener>, request: HttpRequest, payload: Payload| async move {
        let mut exchange = Exchange {
            listener: &listener,
            node: &listener.node,
            config: &listener.node.services.settings.load_full(),
            request: request.head(),
            context: RequestContext { request_id: request_id(request.head()), ..RequestContext::default() },
            segments: request.match_info(),
            payload: payload.into_inner(),
        };
        let began = Instant::now();
        let mut span = spans::begin(&request, operation);
        exchange.context.traceparent = span.as_ref().map(Span::as_parent);
        let turn = wait_for_turn(&listener, operation).await;
        let result = match turn.and_then(|()| find_room(&listener, exchange.config, operation)) {
            Ok(_counted) => handler(&mut exchange).await,
            Err(overloaded) => Err(overloaded),
        };
        span.iter_mut().for_each(|span| spans::describe(span, &exchange.context, &result));
        let response = finish(&listener, exchange.config, request.head(), operation, began, exchange.context, result);
        span.iter_mut().for_each(|span| span.set("http.response.status_code", i64::from(response.status().as_u16())));
        response
    })
}

pub fn admin(handler: impl AsyncFn(&mut Exchange) -> Answered + Copy + 'static) -> Route {
    route("admin", async move |exchange: &mut Exchange| access::guard(exchange, handler).await)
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
