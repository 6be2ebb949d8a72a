//! Makes routes of handlers.

use actix_http::Request;
use actix_web::{
    HttpRequest, HttpResponse, Resource, Route,
    http::Method,
    web::{self, Data, Payload, resource},
};

use super::{
    answer::{Answer, Answered, Door},
    exchange::Exchange,
};
use crate::{
    auth::bearer,
    config::Config,
    model::error::Error,
    sessions::{Sessions, Trip},
};

/// `operation` is the label in metrics and logs.
pub fn route(operation: &'static str, handler: impl AsyncFn(&mut Exchange) -> Answered + Copy + 'static) -> Route {
    web::route().to(move |door: Data<Door>, request: HttpRequest, payload: Payload| async move {
        let (answer, mut trip) = Answer::begin(operation, &door, request.head());
        let handled = async {
            let mut exchange = Exchange::open(&answer, &mut trip, request.head(), payload.into_inner())?;
            exchange.segments = Some(request.match_info());
            handler(&mut exchange).await
        };
        let result = handled.await;
        answer.finish(trip, result)
    })
}

/// [`in_two_steps`] behind the router, for a path that is spelled with escapes.
pub fn two_steps<T>(
    operation: &'static str,
    read: impl AsyncFn(&mut Exchange) -> Result<T, Error> + Copy + 'static,
    act: impl AsyncFn(&Sessions, &Config, T, &mut Trip) -> Answered + Copy + 'static,
) -> Route
where
    T: 'static,
{
    route(operation, async move |exchange: &mut Exchange| {
        let asked = read(exchange).await?;
        act(&exchange.node.sessions, exchange.config, asked, exchange.trip).await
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

/// Answers without the router. The request is dropped before `act` waits.
pub async fn in_two_steps<T>(
    operation: &'static str,
    door: &Door,
    mut request: Request,
    read: impl AsyncFnOnce(&mut Exchange) -> Result<T, Error>,
    act: impl AsyncFnOnce(&Sessions, &Config, T, &mut Trip) -> Answered,
) -> HttpResponse {
    let (answer, mut trip) = Answer::begin(operation, door, request.head());
    let handled = async {
        let payload = request.take_payload();
        let asked = read(&mut Exchange::open(&answer, &mut trip, request.head(), payload)?).await?;
        drop(request);
        act(&door.node.sessions, &answer.config, asked, &mut trip).await
    };
    let result = handled.await;
    answer.finish(trip, result)
}
