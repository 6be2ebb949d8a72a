//! What handlers read from a request: its body, its parameters, and who sent it.

use std::net::IpAddr;

use actix_web::{
    dev::{Path, Payload, RequestHead, Url},
    http::header,
};
use bytes::{Bytes, BytesMut};
use futures_util::StreamExt;
use percent_encoding::percent_decode_str;
use serde::de::DeserializeOwned;

use super::{
    answer::{Answer, Door},
    connection::declared_length,
    cors,
};
use crate::{
    auth::{Claims, bearer},
    config::{Config, ForwardedHeader, Policy},
    model::{
        error::Error,
        names::Owner,
        network::{client_address, forwarded_for},
        session_id::SessionId,
        text,
    },
    node::Node,
    sessions::{Caller, Trip, policy_named},
};

pub const MAX_BODY_BYTES: usize = 64 * 1024;

pub struct Exchange<'a> {
    pub door: &'a Door,
    pub node: &'a Node,
    pub config: &'a Config,
    pub request: &'a RequestHead,
    pub trip: &'a mut Trip,
    pub segments: Option<&'a Path<Url>>,
    payload: Payload,
}

/// Reads a JSON object. The content type is not looked at, because `sendBeacon` cannot choose it freely.
pub fn parse_json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    let text = text::decode(bytes).map_err(|problem| Error::invalid("body", problem))?;
    let text = if text.trim().is_empty() { "{}" } else { text.trim_start() };
    if !text.starts_with('{') {
        return Err(Error::invalid("body", "must be a JSON object"));
    }
    // Tracking the path costs time, so only a body that has failed is read with it.
    serde_json::from_str(text).map_err(|error| {
        let located = serde_path_to_error::deserialize::<_, T>(&mut serde_json::Deserializer::from_str(text)).err();
        let (message, path) =
            (error.to_string(), located.filter(|_| error.is_data()).map(|located| located.path().to_string()));
        let named = message
            .strip_prefix("missing field `")
            .or(message.strip_prefix("duplicate field `"))
            .and_then(|rest| rest.split('`').next());
        Error::invalid(named.or(path.as_deref().filter(|path| *path != ".")).unwrap_or("body"), &message)
    })
}

impl<'a> Exchange<'a> {
    /// Fails when the node has no room for the request.
    pub fn open(
        answer: &'a Answer,
        trip: &'a mut Trip,
        request: &'a RequestHead,
        payload: Payload,
    ) -> Result<Self, Error> {
        answer.find_room()?;
        Ok(Self {
            door: answer.door,
            node: &answer.door.node,
            config: &answer.config,
            request,
            trip,
            segments: None,
            payload,
        })
    }

    pub async fn body(&mut self, limit: usize) -> Result<Bytes, Error> {
        let too_large = || Error::too_many_bytes("the body", limit);
        let declared = declared_length(self.request);
        if declared.is_some_and(|length| length > limit) {
            return Err(too_large());
        }
        let read = async {
            let mut body = BytesMut::new();
            while let Some(chunk) = self.payload.next().await {
                let chunk = chunk.map_err(|error| Error::invalid("body", error))?;
                if declared == Some(chunk.len()) {
                    return Ok(chunk);
                } else if body.len() + chunk.len() > limit {
                    return Err(too_large());
                }
                body.extend_from_slice(&chunk);
            }
            Ok(body.freeze())
        };
        // Nearly every body has come with its head, and needs no timer.
        let mut read = std::pin::pin!(read);
        if let Some(body) = futures_util::FutureExt::now_or_never(&mut read) {
            return body;
        }
        Box::pin(tokio::time::timeout(self.config.server.request_timeout, read)).await.map_err(|_| Error::TimedOut)?
    }

    pub async fn json<T: DeserializeOwned>(&mut self) -> Result<T, Error> {
        parse_json(&self.body(MAX_BODY_BYTES).await?)
    }

    pub fn header(&self, name: &str) -> Option<&'a str> {
        self.request.headers().get(name)?.to_str().ok()
    }

    pub fn query(&self, name: &str) -> Option<String> {
        let mut pairs = form_urlencoded::parse(self.request.uri.query().unwrap_or_default().as_bytes());
        pairs.find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
    }

    pub fn parsed_query<T: std::str::FromStr<Err: ToString>>(&self, name: &'static str) -> Result<Option<T>, Error> {
        self.query(name).map(|text| text.parse().map_err(|problem: T::Err| Error::invalid(name, problem))).transpose()
    }

    pub fn raw_segment(&self, name: &str) -> Option<&'a str> {
        self.segments?.get(name)
    }

    /// A part of the path, with its escapes undone exactly once.
    pub fn segment<T: std::str::FromStr<Err: ToString>>(&self, name: &'static str) -> Result<T, Error> {
        let raw = self.raw_segment(name).unwrap_or_default();
        let text = percent_decode_str(raw).decode_utf8().map_err(|problem| Error::invalid(name, problem))?;
        text.parse().map_err(|problem: T::Err| Error::invalid(name, problem))
    }

    pub fn owner_segment(&self) -> Result<Owner, Error> {
        self.segment("owner")
    }

    pub fn policy(&self) -> Result<&'a Policy, Error> {
        policy_named(self.config, self.query("policy").as_deref().filter(|name| !name.is_empty()))
    }

    pub async fn claims(&self) -> Result<Claims, Error> {
        let token = bearer(self.request.headers())
            .ok_or_else(|| Error::Unauthorized("send a JWT as `Authorization: Bearer <token>`".into()))?;
        self.node.verifier.verify(token).await
    }

    pub async fn caller(&self, policy: &Policy) -> Result<Caller, Error> {
        self.claims().await?.caller(self.config, policy)
    }

    /// The IDs that `current` may stand for: the header's, else those in the policies' cookies.
    pub fn current_ids(&self, policy: Option<&Policy>) -> Vec<&'a str> {
        if let Some(id) = self.header("homeward-session") {
            return vec![id.trim()];
        }
        let wanted = |name: &str| {
            let mut policies =
                self.config.policies.values().filter(|other| policy.is_none_or(|policy| policy.tag == other.tag));
            policies.any(|policy| policy.cookie.as_ref().is_some_and(|cookie| cookie.name == name))
        };
        // Other cookies of the site may hold bytes that are not text.
        let lines = self.request.headers().get_all(header::COOKIE);
        let cookies = lines
            .flat_map(|line| line.as_bytes().split(|byte| *byte == b';'))
            .filter_map(|pair| str::from_utf8(pair).ok()?.trim().split_once('='));
        cookies.filter(|(name, _)| wanted(name)).map(|(_, value)| value.trim_matches('"')).collect()
    }

    /// Verifies a session ID, and the owner's token where its policy asks for that too.
    pub async fn session(&self, given: Option<&str>) -> Result<(SessionId, &'a Policy), Error> {
        let (id, policy) = match given.filter(|text| *text != "current") {
            Some(text) => self.node.sessions.verify(self.config, text)?,
            None => self.current_session()?,
        };
        if policy.require_token {
            Box::pin(self.require_token(&id, policy)).await?;
        }
        Ok((id, policy))
    }

    fn current_session(&self) -> Result<(SessionId, &'a Policy), Error> {
        if self.header("homeward-session").is_none() && cors::is_forged(self.config, self.request) {
            return Err(Error::Forbidden("a page of another site cannot use the session's cookie"));
        }
        let policy = self.query("policy").map(|_| self.policy()).transpose()?;
        let mut verdicts =
            self.current_ids(policy).into_iter().map(|text| self.node.sessions.verify(self.config, text));
        let first = verdicts.next().ok_or_else(|| {
            Error::invalid("session_id", "is missing, and there is no Homeward-Session header or cookie")
        })?;
        first.or_else(|error| verdicts.find(Result::is_ok).unwrap_or(Err(error)))
    }

    pub async fn require_token(&self, id: &SessionId, policy: &Policy) -> Result<(), Error> {
        self.node.sessions.check_owner(id, &self.claims().await?.owner(&policy.owner_claim)?)
    }

    pub fn client_address(&self) -> Option<IpAddr> {
        let (peer, trusted) = (self.request.peer_addr?.ip(), &self.config.trusted_proxies);
        if trusted.is_empty() {
            return Some(peer);
        }
        let (name, hop): (_, fn(&str) -> &str) = match self.config.forwarded_header {
            ForwardedHeader::XForwardedFor => ("x-forwarded-for", |hop| hop),
            ForwardedHeader::XRealIp => ("x-real-ip", |hop| hop),
            ForwardedHeader::Forwarded => ("forwarded", forwarded_for),
        };
        // Bytes that are not text, which the client may have put in front, must not hide what a proxy added.
        let lines: Vec<_> =
            self.request.headers().get_all(name).map(|line| String::from_utf8_lossy(line.as_bytes())).collect();
        Some(client_address(peer, lines.iter().rev().flat_map(|line| line.rsplit(',')).map(hop), trusted))
    }
}
