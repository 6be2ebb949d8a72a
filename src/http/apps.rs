//! The HTTP API of the Pusher protocol, at `/apps/{app}/…`.

use actix_web::{HttpResponse, web::Bytes};
use futures_util::future::try_join_all;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::{
    body::{MAX_BODY_BYTES, parse_json},
    exchange::{Answered, Exchange},
};
use crate::{
    channels::{self, Access, Channels, MAX_NAME_BYTES, signatures::check_request, topic_of},
    config::App,
    model::{
        error::Error,
        ledger::{Broadcast, Topic},
    },
};

const MOST_CHANNELS: usize = 100;
const MOST_IN_BATCH: usize = 10;

#[derive(Deserialize)]
struct Trigger {
    name: String,
    data: String,
    channel: Option<String>,
    channels: Option<Vec<String>>,
    socket_id: Option<String>,
    info: Option<String>,
}

#[derive(Deserialize)]
struct Batch {
    batch: Vec<Trigger>,
}

/// The counts that `info` asks for.
#[derive(Clone, Copy)]
struct Wanted {
    subscriptions: bool,
    users: bool,
}

impl Wanted {
    /// `channel` may be a prefix.
    fn of(info: Option<&str>, channel: &str) -> Result<Self, Error> {
        let asks = |name| info.unwrap_or_default().split(',').any(|asked| asked.trim() == name);
        if asks("user_count") && !channel.starts_with("presence-") {
            return Err(Error::invalid("info", "user_count is for presence channels only"));
        }
        Ok(Self { subscriptions: asks("subscription_count"), users: asks("user_count") })
    }

    /// Whether the channel is occupied, and the counts.
    async fn read(self, channels: &Channels, topic: &Topic) -> Result<(bool, Map<String, Value>), Error> {
        let found = channels.occupancy(topic).await?;
        let counts =
            [("subscription_count", self.subscriptions, found.subscriptions), ("user_count", self.users, found.users)];
        let counts =
            counts.into_iter().filter(|(_, wanted, _)| *wanted).map(|(name, _, count)| (name.into(), count.into()));
        Ok((found.subscriptions > 0, counts.collect()))
    }

    async fn counts(self, channels: &Channels, topic: &Topic) -> Result<(String, Value), Error> {
        let counts = if self.subscriptions || self.users { self.read(channels, topic).await?.1 } else { Map::new() };
        Ok((topic.app_and_name().1.into(), counts.into()))
    }
}

impl Trigger {
    fn broadcasts(&self, app: &App) -> Result<Vec<(Broadcast, Wanted)>, Error> {
        let mut names: Vec<_> = self.channels.iter().flatten().chain(&self.channel).collect();
        if names.is_empty() {
            return Err(Error::invalid("channels", "must name a channel"));
        } else if names.len() > MOST_CHANNELS {
            return Err(Error::TooLarge { field: "channels", limit: MOST_CHANNELS, unit: "channels" });
        } else if self.data.len() > app.max_event_bytes {
            return Err(Error::too_many_bytes("data", app.max_event_bytes));
        } else if !(1..=MAX_NAME_BYTES).contains(&self.name.len()) || self.name.starts_with("pusher_internal:") {
            return Err(Error::invalid(
                "name",
                format!("must be 1 to {MAX_NAME_BYTES} bytes, and not one of the protocol's own"),
            ));
        }
        names.sort();
        names.dedup();
        let except = self.socket_id.as_deref().map(channels::tag_of).transpose()?;
        let broadcast = |channel: &String| {
            Access::of(channel)?;
            let text = json!({ "event": self.name, "channel": channel, "data": self.data }).to_string();
            Ok((Broadcast::new(topic_of(app, channel), text, except), Wanted::of(self.info.as_deref(), channel)?))
        };
        names.into_iter().map(broadcast).collect()
    }
}

async fn signed<'a>(exchange: &mut Exchange<'a>) -> Result<(&'a App, Bytes), Error> {
    let app = exchange.config.apps.get(&exchange.segment::<String>("app")?);
    let app = app.ok_or_else(|| Error::NotFound("there is no app with this ID".into()))?;
    // JSON may write a byte of the data as six.
    let body = exchange.body(MAX_BODY_BYTES + 6 * MOST_IN_BATCH * app.max_event_bytes).await?;
    let request = exchange.request;
    check_request(app, request.method.as_str(), request.uri.path(), request.uri.query().unwrap_or_default(), &body)?;
    Ok((app, body))
}

/// Publishes all or nothing, and returns each channel with its counts. Those are read first, so that a
/// failure to read them sends nothing.
async fn publish(channels: &Channels, app: &App, triggers: &[Trigger]) -> Result<Vec<(String, Value)>, Error> {
    let planned = triggers.iter().map(|trigger| trigger.broadcasts(app)).collect::<Result<Vec<_>, _>>()?.concat();
    let counts =
        try_join_all(planned.iter().map(|(broadcast, wanted)| wanted.counts(channels, &broadcast.topic))).await?;
    channels.publish(app, planned.into_iter().map(|(broadcast, _)| broadcast).collect()).await?;
    Ok(counts)
}

pub async fn trigger(exchange: &mut Exchange<'_>) -> Answered {
    let (app, body) = signed(exchange).await?;
    let trigger: [Trigger; 1] = [parse_json(&body)?];
    let counts = Map::from_iter(publish(&exchange.node.channels, app, &trigger).await?);
    Ok(HttpResponse::Ok().json(if trigger[0].info.is_some() { json!({ "channels": counts }) } else { json!({}) }))
}

pub async fn trigger_batch(exchange: &mut Exchange<'_>) -> Answered {
    let (app, body) = signed(exchange).await?;
    let Batch { batch } = parse_json(&body)?;
    if batch.len() > MOST_IN_BATCH {
        return Err(Error::TooLarge { field: "batch", limit: MOST_IN_BATCH, unit: "events" });
    } else if batch.iter().any(|trigger| trigger.channels.is_some()) {
        return Err(Error::invalid("batch", "each event takes one `channel`"));
    }
    let counts: Vec<_> =
        publish(&exchange.node.channels, app, &batch).await?.into_iter().map(|(_, counts)| counts).collect();
    Ok(HttpResponse::Ok().json(if batch.iter().any(|trigger| trigger.info.is_some()) {
        json!({ "batch": counts })
    } else {
        json!({})
    }))
}

pub async fn list(exchange: &mut Exchange<'_>) -> Answered {
    let ((app, _), prefix) = (signed(exchange).await?, exchange.query("filter_by_prefix").unwrap_or_default());
    let (channels, wanted) = (&exchange.node.channels, Wanted::of(exchange.query("info").as_deref(), &prefix)?);
    let mut listed = Map::new();
    for topics in channels.occupied(app, &prefix).await?.chunks(256) {
        listed.extend(try_join_all(topics.iter().map(|topic| wanted.counts(channels, topic))).await?);
    }
    Ok(HttpResponse::Ok().json(json!({ "channels": listed })))
}

pub async fn channel(exchange: &mut Exchange<'_>) -> Answered {
    let ((app, _), name) = (signed(exchange).await?, exchange.segment::<String>("channel")?);
    Access::of(&name)?;
    let wanted = Wanted::of(exchange.query("info").as_deref(), &name)?;
    let (occupied, mut answer) = wanted.read(&exchange.node.channels, &topic_of(app, &name)).await?;
    answer.insert("occupied".into(), occupied.into());
    Ok(HttpResponse::Ok().json(answer))
}

pub async fn users(exchange: &mut Exchange<'_>) -> Answered {
    let ((app, _), name) = (signed(exchange).await?, exchange.segment::<String>("channel")?);
    if Access::of(&name)? != Access::Presence {
        return Err(Error::invalid("channel", "only a presence channel has users"));
    }
    let users = exchange.node.channels.users(&topic_of(app, &name)).await?;
    Ok(HttpResponse::Ok().json(json!({ "users": users.iter().map(|id| json!({ "id": id })).collect::<Vec<_>>() })))
}

pub async fn terminate(exchange: &mut Exchange<'_>) -> Answered {
    let ((app, _), user) = (signed(exchange).await?, exchange.segment::<crate::model::names::Owner>("user")?);
    exchange.node.channels.terminate(app, user.as_str()).await?;
    Ok(HttpResponse::Ok().json(json!({})))
}
