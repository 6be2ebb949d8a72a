//! The routes that take a session ID.

use actix_web::{HttpResponse, HttpResponseBuilder};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::{
    owner,
    seats::{Certified, field_if, nonce_in},
};
use crate::{
    api::http::{
        cookie::set_cookie,
        exchange::{Answered, Exchange, KeyHeader},
        responses::{SessionView, Unreached},
    },
    config::Policy,
    model::{
        error::{Error, MAX_DATA_BYTES},
        json,
        session_id::SessionId,
    },
    sessions::TOKEN_HEADER,
};

#[derive(Deserialize, ToSchema)]
struct IdBody {
    /// May be left out when the `Homeward-Session` header or the cookie has it.
    session_id: Option<String>,
}

#[derive(Deserialize, ToSchema)]
struct HeartbeatBody {
    /// May be left out when the `Homeward-Session` header or the cookie has it.
    session_id: Option<String>,
    /// This or the next asks for a certificate, under a policy that gives them.
    #[schema(value_type = Option<String>, max_length = 128)]
    nonce: Option<Box<RawValue>>,
    /// The last one, which is extended if the home cannot be asked.
    #[schema(value_type = Option<String>)]
    certificate: Option<Box<RawValue>>,
}

#[derive(Deserialize, ToSchema)]
struct PatchBody {
    /// A JSON merge patch (RFC 7396) of the session's data.
    #[schema(value_type = Value)]
    data: Box<RawValue>,
}

#[derive(Serialize, ToSchema)]
struct Rotated<'a> {
    session_id: &'a str,
    handle: String,
}

#[derive(Serialize, ToSchema)]
struct Invited<'a> {
    invitation: &'a str,
    expires_at: String,
}

pub fn checked_data(data: &RawValue) -> Result<String, Error> {
    checked_json("data", data, MAX_DATA_BYTES)
}

pub fn checked_json(field: &'static str, data: &RawValue, most_bytes: usize) -> Result<String, Error> {
    if data.get().len() > most_bytes {
        Err(Error::too_many_bytes(field, most_bytes))
    } else if json::depth(data.get()) > json::MAX_DEPTH {
        Err(Error::TooLarge { field, limit: json::MAX_DEPTH, unit: "levels of nesting" })
    } else {
        Ok(data.get().into())
    }
}

async fn in_path<'a>(exchange: &Exchange<'a>) -> Result<(SessionId, &'a Policy), Error> {
    exchange.session(exchange.raw_segment("id")).await
}

/// Keep a session alive
#[utoipa::path(post, path = "/sessions/heartbeat", request_body = HeartbeatBody,
    params(("Homeward-Playback-Token" = Option<String>, Header, description = "The last one that the session got")),
    responses((status = 200, description = "It is live, and has asked for a certificate", body = Certified), (status = 204, description = "It is live", headers(("Homeward-Playback-Token" = String, description = "The next one")))))]
pub async fn heartbeat(exchange: &mut Exchange<'_>) -> Answered {
    let body: HeartbeatBody = exchange.json().await?;
    let (id, policy) = exchange.session(body.session_id.as_deref()).await?;
    let nonce = nonce_in(body.nonce.as_deref(), policy)?;
    let last: Option<String> =
        field_if(policy.gives_certificates(), "certificate", "a string", body.certificate.as_deref())?;
    let wants_certificate = nonce.is_some() || last.is_some();
    let sessions = &exchange.node.sessions;
    let presented = exchange.request.headers().get(TOKEN_HEADER).filter(|token| !token.is_empty());
    let next = match policy.playback.as_ref().zip(presented) {
        Some((playback, token)) => {
            let token = token.to_str().unwrap_or_default();
            sessions
                .beats
                .renew(id.clone(), (policy, playback), token, exchange.client_address(), &mut exchange.context)
                .await?
        }
        None if wants_certificate => None,
        None => sessions.beats.heartbeat(id.clone(), policy, &mut exchange.context).await.map(|()| None)?,
    };
    if !wants_certificate {
        return Ok(still_live(next));
    }
    let certifying =
        sessions.beats.certify(&id, (exchange.config, policy), last.as_deref(), nonce, &mut exchange.context);
    Ok(match Box::pin(certifying).await? {
        Some(certificate) => with_token(HttpResponse::Ok(), next).json(Certified { certificate }),
        None => still_live(next),
    })
}

/// A heartbeat's answer.
pub fn still_live(playback_token: Option<String>) -> HttpResponse {
    with_token(HttpResponse::NoContent(), playback_token).finish()
}

fn with_token(mut response: HttpResponseBuilder, playback_token: Option<String>) -> HttpResponseBuilder {
    if let Some(token) = playback_token {
        response.insert_header((TOKEN_HEADER, token));
    }
    response
}

/// Read a session
#[utoipa::path(get, path = "/sessions/{id}", params(("id" = String, Path, description = "A session ID, or `current`")),
    responses((status = 200, description = "The session", body = SessionView)))]
pub async fn read(exchange: &mut Exchange<'_>) -> Answered {
    let (id, policy) = in_path(exchange).await?;
    let found = exchange.node.sessions.by_id.read(&id, &mut exchange.context).await?;
    Ok(HttpResponse::Ok().json(SessionView::new(*found, &id, policy)))
}

/// Change a session's data
#[utoipa::path(patch, path = "/sessions/{id}", request_body = PatchBody, params(("id" = String, Path, description = "A session ID, or `current`")),
    responses((status = 200, description = "The session after the change", body = SessionView)))]
pub async fn patch(exchange: &mut Exchange<'_>) -> Answered {
    let (id, policy) = in_path(exchange).await?;
    let body: PatchBody = exchange.json().await?;
    let found = exchange.node.sessions.by_id.patch(&id, checked_data(&body.data)?, &mut exchange.context).await?;
    Ok(HttpResponse::Ok().json(SessionView::new(*found, &id, policy)))
}

/// Log out by ID, or revoke by handle with the owner's token
#[utoipa::path(delete, path = "/sessions/{id}", security((), ("token" = [])),
    params(("id" = String, Path, description = "A session ID, `current`, or a handle"), ("policy" = Option<String>, Query)),
    responses((status = 204, description = "It has ended"), (status = 202, description = "A region will end it when it is back", body = Unreached)))]
pub async fn delete(exchange: &mut Exchange<'_>) -> Answered {
    if let Ok(handle) = exchange.segment("id") {
        return owner::revoke_one(exchange, handle).await;
    }
    end(exchange, exchange.raw_segment("id")).await
}

/// Log out, in a form that `sendBeacon` can send
#[utoipa::path(post, path = "/sessions/logout", request_body = IdBody, responses((status = 204, description = "It has ended")))]
pub async fn logout(exchange: &mut Exchange<'_>) -> Answered {
    let body: IdBody = exchange.json_or_form().await?;
    end(exchange, body.session_id.as_deref()).await
}

/// Ends every session that the cookies name, since one that was left would log the user in again.
async fn end(exchange: &mut Exchange<'_>, given: Option<&str>) -> Answered {
    let (ids, policy) = match given.filter(|text| *text != "current") {
        Some(_) => exchange.session(given).await.map(|(id, policy)| (vec![id], policy))?,
        None => exchange.current_sessions()?,
    };
    let mut results = Vec::new();
    let mut degraded = None;
    for id in ids {
        let allowed = if policy.require_token { exchange.require_token(&id, policy).await } else { Ok(()) };
        results.push(match allowed {
            Ok(()) => exchange.node.sessions.by_id.logout(&id, &mut exchange.context).await,
            refused => refused,
        });
        degraded = degraded.or(exchange.context.degraded);
    }
    exchange.context.degraded = degraded;
    // A cookie that an earlier user of the browser left does not fit this user's token.
    if results.iter().any(Result::is_ok) {
        results.retain(|result| !matches!(result, Err(Error::Unauthorized(_))));
    }
    results.into_iter().collect::<Result<(), _>>()?;
    let mut response = HttpResponse::NoContent();
    set_cookie(&mut response, policy, None);
    Ok(response.finish())
}

/// Give a session a new ID, and end the old one as `replaced`
#[utoipa::path(post, path = "/sessions/{id}/rotate", params(("id" = String, Path, description = "A session ID, or `current`"), KeyHeader),
    responses((status = 200, description = "The new ID", body = Rotated)))]
pub async fn rotate(exchange: &mut Exchange<'_>) -> Answered {
    let (id, policy) = in_path(exchange).await?;
    let key = exchange.request_key()?;
    let rotated = exchange.node.sessions.by_id.rotate(&id, key.as_ref(), &mut exchange.context).await?;
    let signed = rotated.sign(&exchange.config.session_keys);
    let mut response = HttpResponse::Ok();
    set_cookie(&mut response, policy, Some(&signed));
    Ok(response.json(Rotated { session_id: signed.expose(), handle: id.handle.to_string() }))
}

/// Invite guests into a session's slot
#[utoipa::path(post, path = "/sessions/{id}/invitations", params(("id" = String, Path, description = "A session ID, or `current`")),
    responses((status = 201, description = "For guests to send with their start", body = Invited)))]
pub async fn invite(exchange: &mut Exchange<'_>) -> Answered {
    let (id, policy) = in_path(exchange).await?;
    if policy.group_size.is_none() {
        return Err(Error::Forbidden("this session's policy has no group_size"));
    }
    let invitation = exchange.node.sessions.by_id.invite(&id, &mut exchange.context).await?;
    let signed = invitation.sign(&exchange.config.session_keys);
    Ok(HttpResponse::Created()
        .json(Invited { invitation: signed.expose(), expires_at: invitation.expires_at.rfc3339() }))
}
