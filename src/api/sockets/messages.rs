//! What a client may send on `/ws`.

use serde_json::value::RawValue;

use crate::{
    auth::Claims,
    model::{error::Error, names::Owner, status::Status},
};

pub enum Request {
    Auth(String),
    /// With the client's own time, which goes back as it came.
    Ping(Option<Box<RawValue>>),
    WatchSession(String),
    AsUser(UserRequest),
}

/// Those that need a token.
pub enum UserRequest {
    SubscribePresence(Vec<Owner>),
    UnsubscribePresence(Vec<Owner>),
    SetOnline(bool),
    HideLastSeen(bool),
    SubscribeConversation(Owner),
    UnsubscribeConversation(Owner),
    Typing(Owner, bool),
}

/// Fields are read as claims are, so that an ID may be a number.
pub fn parse(text: &str) -> Result<Request, Error> {
    use UserRequest::*;
    let fields: Claims = serde_json::from_str(text).map_err(|_| Error::invalid("message", "must be a JSON object"))?;
    let string = |name| fields.get::<String>(name).ok_or_else(|| Error::invalid(name, "must be a string"));
    let id = |name, text: Option<String>| {
        text.unwrap_or_default().parse::<Owner>().map_err(|problem| Error::invalid(name, problem))
    };
    let conversation = || id("conversation_id", fields.text("conversation_id"));
    let users = || {
        let given = fields.get::<Vec<Box<RawValue>>>("user_ids");
        let texts = fields.list("user_ids");
        if given.is_none_or(|given| given.len() != texts.len()) {
            return Err(Error::invalid("user_ids", "must be a list of strings or numbers"));
        }
        texts.into_iter().map(|text| id("user_ids", Some(text))).collect()
    };
    Ok(Request::AsUser(match string("type")?.as_str() {
        "auth" => return Ok(Request::Auth(string("token")?)),
        "ping" => return Ok(Request::Ping(fields.get("ts"))),
        "watch_session" => return Ok(Request::WatchSession(string("session_id")?)),
        "subscribe_presence" => SubscribePresence(users()?),
        "unsubscribe_presence" => UnsubscribePresence(users()?),
        "set_status" => match fields.get("status") {
            Some(status @ (Status::Online | Status::Away)) => SetOnline(status == Status::Online),
            _ => return Err(Error::invalid("status", "must be `online` or `away`")),
        },
        "set_privacy" => HideLastSeen(
            fields.get("hide_last_seen").ok_or_else(|| Error::invalid("hide_last_seen", "must be true or false"))?,
        ),
        "subscribe_conversation" => SubscribeConversation(conversation()?),
        "unsubscribe_conversation" => UnsubscribeConversation(conversation()?),
        "typing_start" => Typing(conversation()?, true),
        "typing_stop" => Typing(conversation()?, false),
        _ => return Err(Error::invalid("type", "is not a message of this protocol")),
    }))
}
