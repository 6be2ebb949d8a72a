//! The Pusher Channels protocol, version 7, at `/app/{key}`.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use serde_json::{json, value::RawValue};

use super::{Protocol, wire::Wire};
use crate::{
    channels::{
        Access, MAX_NAME_BYTES, error_message, message, socket_id,
        subscription::{MOST_WATCHED, SignIn, Subscription},
    },
    config::App,
    hub::{Closing, Line, OpenLine},
    model::{bucket::Bucket, error::Error, ledger::Broadcast},
    node::Node,
};

struct Socket {
    node: Arc<Node>,
    line: Arc<Line>,
    /// `None` for a socket that was turned away.
    app_id: Option<String>,
    subscriptions: Vec<Subscription>,
    sign_in: Option<Box<SignIn>>,
    client_events: Bucket,
    leaves_at: Option<Instant>,
}

#[derive(Serialize, Deserialize)]
struct Message {
    event: String,
    channel: Option<String>,
    data: Option<Box<RawValue>>,
    /// Set by the server alone.
    #[serde(skip_deserializing, skip_serializing_if = "Option::is_none")]
    user_id: Option<Box<str>>,
}

/// The `data` of the protocol's own messages.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Control {
    channel: String,
    auth: Option<String>,
    channel_data: Option<String>,
    user_data: String,
}

impl Message {
    /// Clients send an object, or one inside a string.
    fn control(&self) -> Result<Control, Error> {
        let text = self.data.as_ref().map_or("", |data| data.get());
        let inner = serde_json::from_str::<String>(text);
        serde_json::from_str(inner.as_deref().unwrap_or(text))
            .map_err(|_| Error::invalid("data", "must be an object of strings"))
    }
}

pub async fn run(node: Arc<Node>, mut wire: Wire, open: OpenLine, key: String) {
    let (line, app_id) = (open.line.clone(), welcome(&node, &open.line, key));
    let (subscriptions, sign_in, client_events, leaves_at) = Default::default();
    let mut socket = Socket { node: node.clone(), line, app_id, subscriptions, sign_in, client_events, leaves_at };
    super::serve(&node, &mut wire, &open.line, &mut socket).await;
}

fn welcome(node: &Node, line: &Line, key: String) -> Option<String> {
    let config = node.site.config();
    let (code, reason) = match config.apps.values().find(|app| app.key == key) {
        Some(app) if node.channels.admit(app) => {
            let about = json!({ "socket_id": socket_id(line.tag()), "activity_timeout": config.sockets.silence_timeout.as_secs() });
            line.send(message("pusher:connection_established", None, &about));
            return Some(app.id.clone());
        }
        Some(_) => (4100, "the app has all the connections that it may"),
        None => (4001, "there is no app with this key"),
    };
    line.send(error_message(code, reason));
    line.close(Closing::Code(code, reason));
    None
}

impl Socket {
    fn place(&self, channel: &str) -> Option<usize> {
        self.subscriptions.iter().position(|subscription| subscription.topic.app_and_name().1 == channel)
    }

    async fn answer(&mut self, app: &App, text: &str) -> Result<(), Error> {
        let asked: Message =
            serde_json::from_str(text).map_err(|_| Error::invalid("message", "must be a JSON object with `event`"))?;
        match asked.event.as_str() {
            "pusher:ping" => self.line.send(message("pusher:pong", None, &json!({}))),
            "pusher:pong" => {}
            "pusher:signin" => self.sign_in(app, asked.control()?).await?,
            "pusher:subscribe" => {
                let control = asked.control()?;
                if let Err(error) = self.subscribe(app, &control).await {
                    let (kind, status) = match error {
                        Error::Unauthorized(_) | Error::Forbidden(_) => ("AuthError", 401),
                        Error::TooLarge { .. } => ("LimitReached", 413),
                        _ => ("InvalidRequest", 400),
                    };
                    let data = json!({ "type": kind, "error": error.to_string(), "status": status });
                    self.line.send(message("pusher:subscription_error", Some(&control.channel), &data));
                }
            }
            "pusher:unsubscribe" => {
                if let Some(place) = self.place(&asked.control()?.channel) {
                    self.node.channels.unsubscribe(self.subscriptions.swap_remove(place), &self.line, false);
                }
            }
            name if name.starts_with("client-") => self.client_event(app, asked).await?,
            _ => return Err(Error::invalid("event", "a client's own events begin with `client-`")),
        }
        Ok(())
    }

    async fn subscribe(&mut self, app: &App, control: &Control) -> Result<(), Error> {
        let (channels, limit) = (&self.node.channels, self.node.site.config().sockets.max_subscriptions);
        if let Some(place) = self.place(&control.channel) {
            channels.greet_again(app, &self.subscriptions[place], &self.line);
            return Ok(());
        } else if self.subscriptions.len() >= limit {
            return Err(Error::TooLarge { field: "the socket", limit, unit: "subscriptions" });
        }
        let user = self.sign_in.as_ref().map(|sign_in| sign_in.user.as_str());
        let (auth, data) = (control.auth.as_deref(), control.channel_data.as_deref().filter(|data| !data.is_empty()));
        self.subscriptions.push(channels.subscribe(app, &self.line, user, &control.channel, auth, data).await?);
        Ok(())
    }

    async fn sign_in(&mut self, app: &App, control: Control) -> Result<(), Error> {
        if self.sign_in.is_some() {
            return Err(Error::Unauthorized("this socket is signed in already".into()));
        }
        let sign_in = self.node.channels.sign_in(app, &self.line, control.auth.as_deref(), &control.user_data).await?;
        self.line.send(message("pusher:signin_success", None, &json!({ "user_data": control.user_data })));
        if sign_in.is_cut {
            self.line
                .send(error_message(4302, &format!("only the first {MOST_WATCHED} users of a watchlist are watched")));
        }
        self.sign_in = Some(sign_in.into());
        Ok(())
    }

    async fn client_event(&mut self, app: &App, mut event: Message) -> Result<(), Error> {
        let joined =
            event.channel.as_deref().and_then(|channel| self.place(channel)).map(|place| &self.subscriptions[place]);
        let Some(subscription) = joined.filter(|joined| matches!(joined.access, Access::Private | Access::Presence))
        else {
            return Err(Error::Forbidden("client events need a subscription to a private or presence channel"));
        };
        if !app.client_events {
            return Err(Error::Forbidden("this app has client events turned off"));
        } else if event.event.len() > MAX_NAME_BYTES {
            return Err(Error::too_many_bytes("event", MAX_NAME_BYTES));
        } else if event.data.as_ref().is_some_and(|data| data.get().len() > app.max_event_bytes) {
            return Err(Error::too_many_bytes("data", app.max_event_bytes));
        } else if !self.client_events.take(1, app.client_events_per_second) {
            return Err(Error::TooFast("client events"));
        }
        event.user_id.clone_from(&subscription.user);
        let text = serde_json::to_string(&event).unwrap_or_default();
        self.node
            .channels
            .publish(app, vec![Broadcast::new(subscription.topic.clone(), text, Some(self.line.tag()))])
            .await
    }
}

impl Protocol for Socket {
    async fn hear(&mut self, text: &str) -> bool {
        let (config, before) = (self.node.site.settings.load_full(), self.subscriptions.len());
        match self.app_id.as_ref().and_then(|id| config.apps.get(id)) {
            None => self.line.close(Closing::Code(4001, "the app has been removed")),
            Some(app) => {
                if let Err(error) = self.answer(app, text).await {
                    let code = if matches!(error, Error::Unauthorized(_)) { 4009 } else { 4301 };
                    self.line.send(error_message(code, &error.to_string()));
                }
            }
        }
        self.subscriptions.len() > before
    }

    fn alarm(&self) -> Option<Instant> {
        self.leaves_at
    }

    async fn wake(&mut self) {
        self.line.close(Closing::Leaving);
    }

    /// The protocol has no hint, but a close code that means "reconnect at once".
    fn hint(&mut self, delay: Duration, _: &'static str) {
        self.leaves_at = Some(Instant::now() + delay);
    }

    async fn end(&mut self, why: Closing) -> (u16, &'static str) {
        let (channels, lingers) = (&self.node.channels, self.leaves_at.is_some());
        for subscription in std::mem::take(&mut self.subscriptions) {
            channels.unsubscribe(subscription, &self.line, lingers);
        }
        if let Some(sign_in) = self.sign_in.take() {
            channels.sign_out(*sign_in, &self.line, lingers);
        }
        self.app_id.take().inspect(|id| channels.release(id));
        match why {
            Closing::Code(code, reason) => (code, reason),
            Closing::Leaving => (4200, "reconnect, to reach another node"),
            Closing::Flooding => (4100, "too many messages"),
            Closing::Stalled => (4100, "the client reads too slowly"),
            Closing::Silent => (4201, "the client has been silent for too long"),
            Closing::Gone => (1000, ""),
        }
    }
}
