//! `/backend/sessions/current`: a session with its private data.

use std::time::Duration;

use actix_web::{HttpResponse, http::header};
use serde::{Deserialize, Serialize, de::IgnoredAny};
use serde_json::{Number, value::RawValue};
use utoipa::{IntoParams, ToSchema};

use super::{Access, checked_private, checked_ttl, present, read_body};
use crate::{
    api::http::{
        cookie::set_cookie,
        exchange::{Answered, Exchange},
        problem::Problem,
        public::session::checked_data,
        responses::{SessionView, as_json, seconds},
    },
    config::Policy,
    model::{
        data::Data,
        error::Error,
        operation::{Found, Write},
        session_id::SessionId,
    },
};

#[derive(IntoParams)]
#[into_params(parameter_in = Header)]
struct Current<'a> {
    /// The session's ID.
    #[param(rename = "Homeward-Session")]
    id: &'a str,
}

#[derive(Serialize, ToSchema)]
struct BackendView {
    #[serde(flatten)]
    session: SessionView,
    /// Exactly as it was stored.
    #[schema(value_type = Value)]
    private: Option<Box<RawValue>>,
    /// Goes up with every change.
    revision: u32,
    #[schema(value_type = f64)]
    ttl_seconds: Number,
}

/// What is left out stays as it is.
#[derive(Deserialize, ToSchema)]
struct WriteBody {
    #[serde(default, deserialize_with = "present")]
    #[schema(value_type = Value, required = false)]
    private: Option<Box<RawValue>>,
    #[serde(default, deserialize_with = "present")]
    #[schema(value_type = Value, required = false)]
    data: Option<Box<RawValue>>,
    #[schema(exclusive_minimum = 0)]
    #[serde(alias = "ttl")]
    ttl_seconds: Option<f64>,
    /// Nothing changes unless the session still has this one.
    revision: Option<u32>,
    #[schema(ignore, value_type = Option<String>)]
    owner: Option<IgnoredAny>,
}

fn current<'a>(exchange: &Exchange<'a>) -> Result<(SessionId, &'a Policy), Error> {
    let access = Access::of(exchange)?;
    let missing = || Error::invalid("Homeward-Session", "is missing: send the session's ID in this header");
    let given = Current { id: exchange.id_in_header().ok_or_else(missing)? };
    access.session(exchange, given.id)
}

fn show(found: Found, id: &SessionId, policy: &Policy) -> HttpResponse {
    HttpResponse::Ok().json(BackendView {
        private: as_json(Data::unpack(found.data.as_deref()).private),
        revision: found.revision,
        ttl_seconds: seconds(found.ttl_seconds.map_or(policy.ttl, |own| Duration::from_secs(own.into()))),
        session: SessionView::new(found, id, policy),
    })
}

/// Read a session, with its private data
#[utoipa::path(get, path = "/backend/sessions/current", operation_id = "backend_read", tag = "backend", security(("backend_key" = [])),
    params(Current), responses((status = 200, description = "The session", body = BackendView)))]
pub async fn read(exchange: &mut Exchange<'_>) -> Answered {
    let (id, policy) = current(exchange)?;
    let found = exchange.node.sessions.by_id.read_private(&id, &mut exchange.context).await?;
    Ok(show(*found, &id, policy))
}

/// Replace a session's `private` or `data`
#[utoipa::path(put, path = "/backend/sessions/current", operation_id = "backend_replace", tag = "backend", security(("backend_key" = [])),
    params(Current), request_body = WriteBody, responses(
        (status = 200, description = "The session after the change", body = BackendView),
        (status = 409, description = "`revision_changed`", body = Problem, content_type = "application/problem+json"),
    ))]
pub async fn replace(exchange: &mut Exchange<'_>) -> Answered {
    write(exchange, false).await
}

/// Merge into a session's `private` or `data`, by RFC 7396
#[utoipa::path(patch, path = "/backend/sessions/current", operation_id = "backend_merge", tag = "backend", security(("backend_key" = [])),
    params(Current), request_body = WriteBody, responses(
        (status = 200, description = "The session after the change", body = BackendView),
        (status = 409, description = "`revision_changed`", body = Problem, content_type = "application/problem+json"),
    ))]
pub async fn merge(exchange: &mut Exchange<'_>) -> Answered {
    write(exchange, true).await
}

async fn write(exchange: &mut Exchange<'_>, merges: bool) -> Answered {
    let (id, policy) = current(exchange)?;
    let body: WriteBody = read_body(exchange, &[]).await?;
    if body.owner.is_some() {
        return Err(Error::invalid("owner", "cannot change: log in with POST /backend/sessions, which gives a new ID"));
    } else if exchange.request.headers().contains_key(header::IF_MATCH) {
        return Err(Error::invalid("If-Match", "is not read: send `revision` in the body"));
    } else if body.private.is_none() && body.data.is_none() && body.ttl_seconds.is_none() {
        return Err(Error::invalid("body", "changes nothing: send `private`, `data` or `ttl_seconds`"));
    }
    let write = Write {
        id: id.clone(),
        public: body.data.as_deref().map(checked_data).transpose()?,
        private: body.private.as_deref().map(checked_private).transpose()?,
        merges,
        ttl_seconds: checked_ttl(policy, body.ttl_seconds)?,
        revision: body.revision,
    };
    let found = exchange.node.sessions.by_id.write(write, &mut exchange.context).await?;
    Ok(show(*found, &id, policy))
}

/// Log a session out
#[utoipa::path(delete, path = "/backend/sessions/current", operation_id = "backend_logout", tag = "backend", security(("backend_key" = [])),
    params(Current), responses((status = 204, description = "It has ended")))]
pub async fn logout(exchange: &mut Exchange<'_>) -> Answered {
    let (id, policy) = current(exchange)?;
    exchange.node.sessions.by_id.logout(&id, &mut exchange.context).await?;
    let mut response = HttpResponse::NoContent();
    set_cookie(&mut response, policy, None);
    Ok(response.finish())
}
