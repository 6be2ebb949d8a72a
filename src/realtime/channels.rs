//! Channels in the Pusher protocol: their names, their counts, and each app's limits.
//!
//! A channel's topic counts its subscriptions under the empty member, and each user of a presence
//! channel under `@` and the user's ID.

pub mod audiences;
pub mod signatures;
pub mod subscription;
pub mod webhooks;

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::hub::Hub;
use crate::{
    config::App,
    model::{
        bucket::Bucket,
        error::Error,
        ledger::{Broadcast, Kind, Topic},
        operation::Fault,
    },
};

pub const MAX_NAME_BYTES: usize = 200;
pub const MAX_USER_ID_BYTES: usize = 255;
/// The most channels that one listing names.
pub const MOST_LISTED: usize = 100_000;
/// Stands before a user's ID in the name of the channel that only this user hears.
pub const TO_USER: &str = "#server-to-user-";
const SUBSCRIPTIONS: &str = "";
const USER: char = '@';

pub struct Channels {
    pub hub: Arc<Hub>,
    usage: Mutex<HashMap<String, Usage>>,
}

/// What an app uses of this node.
#[derive(Default)]
struct Usage {
    sockets: usize,
    events: Bucket,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Public,
    Private,
    /// Its messages are sealed by the app, so clients cannot send any.
    Encrypted,
    Presence,
    ToUser,
}

impl Access {
    pub fn of(channel: &str) -> Result<Self, Error> {
        let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"_-=@,.;".contains(&byte);
        if channel.strip_prefix(TO_USER).is_some_and(|user| (1..=MAX_USER_ID_BYTES).contains(&user.len())) {
            return Ok(Self::ToUser);
        } else if !(1..=MAX_NAME_BYTES).contains(&channel.len()) || !channel.bytes().all(plain) {
            return Err(Error::invalid(
                "channel",
                format!("a name takes 1 to {MAX_NAME_BYTES} letters, digits and _-=@,.;"),
            ));
        }
        let kinds =
            [("private-encrypted-", Self::Encrypted), ("private-", Self::Private), ("presence-", Self::Presence)];
        Ok(kinds.into_iter().find(|(prefix, _)| channel.starts_with(prefix)).map_or(Self::Public, |(_, kind)| kind))
    }
}

pub struct Occupancy {
    pub subscriptions: u32,
    pub users: u32,
}

pub fn topic_of(app: &App, channel: &str) -> Topic {
    Topic::in_app(Kind::Channel, &app.id, channel)
}

/// A message from the server, whose `data` is JSON inside a string.
pub fn message(event: &str, channel: Option<&str>, data: &Value) -> String {
    let mut message = json!({ "event": event, "data": data.to_string() });
    if let Some(channel) = channel {
        message["channel"] = channel.into();
    }
    message.to_string()
}

pub fn error_message(code: u16, text: &str) -> String {
    error_with(Some(code), text)
}

pub(crate) fn error_with(code: Option<u16>, text: &str) -> String {
    json!({ "event": "pusher:error", "data": { "code": code, "message": text } }).to_string()
}

/// A socket's ID is its line's tag, written in two halves.
pub fn socket_id(tag: u64) -> String {
    format!("{}.{}", tag >> 32, tag as u32)
}

pub fn tag_of(socket_id: &str) -> Result<u64, Error> {
    let is_number = |half: &str| !half.is_empty() && half.bytes().all(|byte| byte.is_ascii_digit());
    let halves = socket_id.split_once('.').filter(|(high, low)| is_number(high) && is_number(low));
    let (high, low) =
        halves.ok_or_else(|| Error::invalid("socket_id", "must be two numbers with a dot between them"))?;
    // An ID too large for a tag is of no socket here, and neither is 0.
    Ok(high
        .parse::<u32>()
        .ok()
        .zip(low.parse::<u32>().ok())
        .map_or(0, |(high, low)| u64::from(high) << 32 | u64::from(low)))
}

impl Channels {
    pub fn new(hub: Arc<Hub>) -> Arc<Self> {
        Arc::new(Self { hub, usage: Mutex::default() })
    }

    /// A socket that is admitted must be given back to [`Self::release`].
    pub fn admit(&self, app: &App) -> bool {
        let mut usage = self.usage.lock();
        let sockets = &mut usage.entry(app.id.clone()).or_default().sockets;
        let has_room = *sockets < app.max_connections;
        *sockets += usize::from(has_room);
        has_room
    }

    pub fn release(&self, app_id: &str) {
        if let Some(usage) = self.usage.lock().get_mut(app_id) {
            usage.sockets -= 1;
        }
    }

    pub async fn publish(&self, app: &App, broadcasts: Vec<Broadcast>) -> Result<(), Error> {
        if !self
            .usage
            .lock()
            .entry(app.id.clone())
            .or_default()
            .events
            .take(broadcasts.len() as u32, app.events_per_second)
        {
            return Err(Error::TooFast("events for this app in a second"));
        }
        Ok(self.hub.broadcast(broadcasts).await?)
    }

    pub async fn terminate(&self, app: &App, user: &str) -> Result<(), Error> {
        let text = error_message(4009, "the app has ended this user's connections");
        let topic = Topic::in_app(Kind::SignIn, &app.id, user);
        self.publish(app, vec![Broadcast { topic, text, except: None, close: Some(4009), caching: None }]).await
    }

    /// One read of one hash, whatever the channel's size.
    pub async fn occupancy(&self, topic: &Topic) -> Result<Occupancy, Fault> {
        let reading = self.hub.services.registry.totals(topic, Some(&[SUBSCRIPTIONS])).await?;
        Ok(Occupancy { subscriptions: reading.count(SUBSCRIPTIONS), users: reading.size.saturating_sub(1) })
    }

    pub async fn users(&self, topic: &Topic) -> Result<Vec<String>, Fault> {
        let counts = self.hub.services.registry.totals(topic, None).await?.counts;
        Ok(counts.iter().filter_map(|count| count.member.strip_prefix(USER)).map(String::from).collect())
    }

    pub async fn occupied(&self, app: &App, prefix: &str) -> Result<Vec<Topic>, Error> {
        let topics = self.hub.services.registry.occupied(&topic_of(app, prefix), MOST_LISTED / 8).await?;
        if topics.len() > MOST_LISTED {
            return Err(Error::TooLarge {
                field: "the listing (narrow it with filter_by_prefix)",
                limit: MOST_LISTED,
                unit: "channels",
            });
        }
        Ok(topics)
    }
}
