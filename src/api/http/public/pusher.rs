//! The HTTP API of the Pusher protocol, at `/apps/{app}/…`.

use std::time::Duration;

use actix_web::{HttpResponse, web::Bytes};
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::{
    api::http::{
        body::{MAX_BODY_BYTES, parse_json},
        exchange::{Answered, Exchange},
    },
    config::App,
    external::registry::Recalled,
    model::{
        error::Error,
        ledger::{Broadcast, Caching, Topic},
        time::Micros,
    },
    realtime::channels::{self, Access, Channels, MAX_NAME_BYTES, signatures::check_request, topic_of},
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

/// The channel comes first, which tells it from a client's event.
#[derive(Serialize)]
struct Triggered<'a> {
    channel: &'a str,
    event: &'a str,
    data: &'a str,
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
    cache: bool,
}

impl Wanted {
    /// Those that apply to the channel.
    fn of(info: Option<&str>, channel: &str) -> Self {
        let asks = |name| info.unwrap_or_default().split(',').any(|asked| asked.trim() == name);
        let users = asks("user_count") && channel.starts_with("presence-");
        Self { subscriptions: asks("subscription_count"), users, cache: asks("cache") }
    }

    /// `channel` may be a prefix.
    fn in_query(exchange: &Exchange, channel: &str) -> Result<Self, Error> {
        let info = exchange.query("info")?;
        if Self::of(info.as_deref(), "presence-").users && !channel.starts_with("presence-") {
            return Err(Error::invalid("info", "user_count is for presence channels only"));
        }
        Ok(Self::of(info.as_deref(), channel))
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
    fn broadcasts(&self, app: &App, triggered_at: Micros) -> Result<Vec<(Broadcast, Wanted)>, Error> {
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
        let except = self.socket_id.as_deref().filter(|id| !id.is_empty()).map(channels::tag_of).transpose()?;
        let broadcast = |channel: &String| {
            Access::of(channel)?;
            let text =
                serde_json::to_string(&Triggered { channel, event: &self.name, data: &self.data }).unwrap_or_default();
            let mut broadcast = Broadcast::new(topic_of(app, channel), text, except);
            broadcast.caching = broadcast.topic.is_cached().then_some(Caching { triggered_at, is_repeat: false });
            Ok((broadcast, Wanted::of(self.info.as_deref(), channel)))
        };
        names.into_iter().map(broadcast).collect()
    }
}

async fn signed<'a>(exchange: &mut Exchange<'a>) -> Result<(&'a App, Bytes), Error> {
    let app = match exchange.raw_segment("app") {
        Some(_) => exchange.config.app_with_id(&exchange.segment::<String>("app")?),
        None => exchange.query("auth_key")?.and_then(|key| exchange.config.apps.values().find(|app| app.key == key)),
    };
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
    // Of a batch's events for one cache channel, the last is kept.
    let times = (Micros::wall_clock().0..).map(Micros);
    let planned = triggers
        .iter()
        .zip(times)
        .map(|(trigger, at)| trigger.broadcasts(app, at))
        .collect::<Result<Vec<_>, _>>()?
        .concat();
    let counts =
        try_join_all(planned.iter().map(|(broadcast, wanted)| wanted.counts(channels, &broadcast.topic))).await?;
    channels.publish(app, planned.into_iter().map(|(broadcast, _)| broadcast).collect()).await?;
    Ok(counts)
}

/// Its parameters may also be in the query, with `channels[]` for each channel.
fn trigger_in(exchange: &Exchange, body: &[u8]) -> Result<Trigger, Error> {
    let mut given = Map::new();
    for (key, value) in exchange.query_pairs() {
        match &*key {
            "name" | "data" | "channel" | "socket_id" | "info" => drop(given.insert(key.into(), value.into())),
            "channels[]" => given
                .entry("channels")
                .or_insert(json!([]))
                .as_array_mut()
                .into_iter()
                .for_each(|all| all.push((*value).into())),
            _ => {}
        }
    }
    if given.is_empty() {
        return Ok(parse_json(exchange.request, body)?.0);
    }
    given.extend(parse_json::<Map<_, _>>(exchange.request, body)?.0);
    Ok(parse_json(exchange.request, Value::from(given).to_string().as_bytes())?.0)
}

pub async fn trigger(exchange: &mut Exchange<'_>) -> Answered {
    let (app, body) = signed(exchange).await?;
    let trigger: [Trigger; 1] = [trigger_in(exchange, &body)?];
    let counts = Map::from_iter(publish(&exchange.node.channels, app, &trigger).await?);
    Ok(HttpResponse::Ok().json(if trigger[0].info.is_some() { json!({ "channels": counts }) } else { json!({}) }))
}

pub async fn trigger_batch(exchange: &mut Exchange<'_>) -> Answered {
    let (app, body) = signed(exchange).await?;
    let (Batch { batch }, _) = parse_json(exchange.request, &body)?;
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
    let (app, _) = signed(exchange).await?;
    let prefix = exchange.query("filter_by_prefix")?.unwrap_or_default();
    let channels = &exchange.node.channels;
    let wanted = Wanted::in_query(exchange, &prefix)?;
    let mut listed = Map::new();
    for topics in channels.occupied(app, &prefix).await?.chunks(256) {
        listed.extend(try_join_all(topics.iter().map(|topic| wanted.counts(channels, topic))).await?);
    }
    Ok(HttpResponse::Ok().json(json!({ "channels": listed })))
}

pub async fn channel(exchange: &mut Exchange<'_>) -> Answered {
    let (app, _) = signed(exchange).await?;
    let name = exchange.segment::<String>("channel")?;
    Access::of(&name)?;
    let wanted = Wanted::in_query(exchange, &name)?;
    let topic = topic_of(app, &name);
    let (occupied, mut answer) = wanted.read(&exchange.node.channels, &topic).await?;
    if wanted.cache && topic.is_cached() {
        let cache = match exchange.node.services.registry.recall(&topic, Duration::ZERO).await? {
            Recalled::Message { text, time_left } => {
                json!({ "data": serde_json::from_slice::<Value>(&text).unwrap_or_default()["data"], "ttl": time_left.as_secs() })
            }
            Recalled::Miss { .. } => Value::Null,
        };
        answer.insert("cache".into(), cache);
    }
    answer.insert("occupied".into(), occupied.into());
    Ok(HttpResponse::Ok().json(answer))
}

pub async fn users(exchange: &mut Exchange<'_>) -> Answered {
    let (app, _) = signed(exchange).await?;
    let name = exchange.segment::<String>("channel")?;
    if Access::of(&name)? != Access::Presence {
        return Err(Error::invalid("channel", "only a presence channel has users"));
    }
    let users = exchange.node.channels.users(&topic_of(app, &name)).await?;
    Ok(HttpResponse::Ok().json(json!({ "users": users.iter().map(|id| json!({ "id": id })).collect::<Vec<_>>() })))
}

pub async fn terminate(exchange: &mut Exchange<'_>) -> Answered {
    let (app, _) = signed(exchange).await?;
    let user = exchange.segment::<crate::model::names::Owner>("user")?;
    exchange.node.channels.terminate(app, user.as_str()).await?;
    Ok(HttpResponse::Ok().json(json!({})))
}
