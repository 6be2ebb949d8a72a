//! `POST /backend/sessions`: a session for a visitor or a user, which may take the place of the browser's last one.

use std::net::IpAddr;

use serde::Deserialize;
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::{Access, checked_private, checked_ttl, present, read_body};
use crate::{
    api::http::{
        exchange::{Answered, Exchange, KeyHeader},
        problem::Problem,
        public::{
            session::checked_data,
            start::{StartView, answer, attributes_in, named_policy, of_device},
        },
    },
    model::{error::Error, json::as_text, names::Owner, request_key::RequestKey},
    playback::checked_path,
    sessions::{Application, BackendStart, Caller, Client},
};

#[derive(Deserialize, ToSchema)]
struct BackendStartBody {
    policy: Option<String>,
    /// A string or a number. Without it, the session is a visitor's.
    #[schema(value_type = Option<String>, min_length = 1, max_length = 255)]
    owner: Option<Box<RawValue>>,
    /// The person, where several share the owner's limit.
    #[schema(value_type = Option<String>, min_length = 1, max_length = 255)]
    user: Option<Box<RawValue>>,
    plan: Option<String>,
    /// Any JSON of up to 64 KiB, which only backends can read or change.
    #[serde(default, deserialize_with = "present")]
    #[schema(value_type = Value, required = false)]
    private: Option<Box<RawValue>>,
    /// Any JSON of up to 16 KiB, which whoever has the ID can read and change.
    #[serde(default, deserialize_with = "present")]
    #[schema(value_type = Value, required = false)]
    data: Option<Box<RawValue>>,
    /// Its idle timeout, which is brought within the policy's `min_ttl` and `max_ttl`.
    #[schema(exclusive_minimum = 0)]
    #[serde(alias = "ttl")]
    ttl_seconds: Option<f64>,
    /// Without it, the session replaces no other of the same device.
    #[schema(min_length = 1, max_length = 256)]
    device_id: Option<String>,
    #[schema(max_length = 64)]
    device_type: Option<String>,
    #[schema(max_length = 256)]
    device_name: Option<String>,
    /// The browser's IP address.
    #[serde(alias = "address", alias = "client_ip")]
    #[schema(value_type = Option<String>)]
    client_address: Option<IpAddr>,
    user_agent: Option<String>,
    /// The `sid` of the ID token, for the identity provider's logout.
    sid: Option<String>,
    /// The prefix that its playback tokens open, if the policy has `playback`.
    playback_path: Option<String>,
    /// For the policy's rules.
    #[schema(value_type = Option<BTreeMap<String, String>>)]
    attributes: Option<Box<RawValue>>,
    /// The browser's session until now, if that is not in `Homeward-Session`.
    session_id: Option<String>,
    /// Where a login page was asked to send the browser afterwards.
    return_to: Option<String>,
}

fn name_in(field: &'static str, value: Option<Box<RawValue>>) -> Result<Option<Owner>, Error> {
    let parse =
        |value: Box<RawValue>| as_text(&value).ok_or_else(|| "must be a string or a number".to_owned())?.parse();
    value.map(parse).transpose().map_err(|problem: String| Error::invalid(field, problem))
}

/// Start a session, or log a visitor in
#[utoipa::path(post, path = "/backend/sessions", operation_id = "backend_start", tag = "backend", security(("backend_key" = [])),
    request_body = BackendStartBody,
    params(("Homeward-Session" = Option<String>, Header, description = "A session that ends, and whose data moves to the new one"), KeyHeader),
    responses(
        (status = 201, description = "A new session", body = StartView),
        (status = 200, description = "It has replaced one of the same device", body = StartView),
        (status = 409, description = "`limit_reached`", body = Problem, content_type = "application/problem+json"),
    ))]
pub async fn start(exchange: &mut Exchange<'_>) -> Answered {
    let access = Access::of(exchange)?;
    let body: BackendStartBody = read_body(exchange, &["policy"]).await?;
    // A cookie of another app, or from before a change of keys or of session stores, must not stop a login.
    let given = body.session_id.as_deref().filter(|text| !text.is_empty()).or(exchange.id_in_header());
    let previous = given
        .map(|text| access.session(exchange, text))
        .filter(|found| !matches!(found, Err(Error::UnknownSession | Error::ForeignSession(_))))
        .transpose()?;
    let named = named_policy(exchange, body.policy)?;
    let policy = access.policy(named.as_deref().or(previous.as_ref().map(|(_, policy)| policy.name.as_str())))?;

    let user = name_in("user", body.user)?;
    let owner = name_in("owner", body.owner)?;
    let playback_path = policy.playback.as_ref().zip(body.playback_path).map(|(playback, path)| {
        if playback.bind_network && body.client_address.is_none() {
            return Err(Error::invalid("client_address", "is needed, since the policy has bind_network"));
        }
        checked_path(playback, &path).map_err(|problem| Error::invalid("playback_path", problem))
    });
    let of_users = [
        ("user", user.is_some()),
        ("plan", body.plan.is_some()),
        ("sid", body.sid.is_some()),
        ("playback_path", playback_path.is_some()),
    ];
    if let Some((field, _)) = of_users.into_iter().find(|(_, is_given)| *is_given && owner.is_none()) {
        return Err(Error::invalid(field, "needs `owner`, without which the session is a visitor's"));
    }
    let key = exchange.request_key()?;
    let unnamed = || RequestKey::number(key.as_ref(), exchange.node.routing.salt(), &[]).to_string();
    let device_id = body.device_id.unwrap_or_else(unnamed);
    let ttl_seconds = checked_ttl(policy, body.ttl_seconds)?;
    let data = body.data.as_deref().map(checked_data).transpose()?;
    let device = of_device(device_id, body.device_type, body.device_name)?;
    let start = BackendStart {
        caller: owner.map(|owner| Caller { user, plan: body.plan, is_operator: false, ..Caller::operator(owner) }),
        private: body.private.as_deref().map(checked_private).transpose()?,
        request: Application {
            data,
            is_from_backend: true,
            ttl_seconds,
            sid: body.sid.filter(|sid| !sid.is_empty()),
            playback_path: playback_path.transpose()?,
            attributes: attributes_in(body.attributes.as_deref(), policy)?,
            key,
            ..device
        },
        previous: previous.map(|(id, _)| id),
    };
    let client =
        Client { address: body.client_address, user_agent: body.user_agent.as_deref().unwrap_or_default().as_bytes() };
    let started =
        exchange.node.sessions.backends.start(exchange.config, policy, start, &client, &mut exchange.context).await?;
    Ok(answer(exchange.config, policy, started, ttl_seconds, body.return_to))
}
