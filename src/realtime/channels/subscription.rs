//! A socket's place in a channel or among an app's signed-in users: granted, counted and given up.

use std::sync::Arc;

use serde_json::value::RawValue;

use super::{
    Access, Channels, MAX_USER_ID_BYTES, SUBSCRIPTIONS, TO_USER, USER,
    audiences::{Counted, Quiet, Roster, SignedIn, Watchlist},
    signatures::check_auth,
    socket_id, topic_of,
};
use crate::{
    auth::Claims,
    config::App,
    model::{
        error::Error,
        ledger::{Kind, Topic},
    },
    realtime::hub::{Audience, Mailbox, Members},
};

const MAX_INFO_BYTES: usize = 2048;
pub const MOST_WATCHED: usize = 100;

pub struct Subscription {
    pub topic: Topic,
    pub access: Access,
    /// Who the socket is, in a presence channel.
    pub user: Option<Box<str>>,
}

pub struct SignIn {
    pub user: String,
    pub(crate) info: Option<Box<RawValue>>,
    /// The watchlist was longer than [`MOST_WATCHED`], and was cut.
    pub is_cut: bool,
    listened: Vec<Topic>,
    counted: Topic,
}

/// Reads what the app's backend signed about a user.
fn user_in(field: &'static str, data: &str, id_key: &str) -> Result<(String, Claims), Error> {
    let fields: Claims = serde_json::from_str(data).map_err(|_| Error::invalid(field, "must be a JSON object"))?;
    let user = fields.text(id_key).filter(|id| (1..=MAX_USER_ID_BYTES).contains(&id.len()));
    Ok((
        user.ok_or_else(|| Error::invalid(field, format!("needs `{id_key}`, of 1 to {MAX_USER_ID_BYTES} bytes")))?,
        fields,
    ))
}

pub(crate) fn signed_user(
    app: &App,
    mailbox: &Mailbox,
    auth: Option<&str>,
    user_data: &str,
) -> Result<(String, Claims), Error> {
    check_auth(app, auth, &format!("{}::user::{user_data}", socket_id(mailbox.tag())))?;
    user_in("user_data", user_data, "id")
}

impl Channels {
    pub async fn subscribe(
        &self,
        app: &App,
        mailbox: &Arc<Mailbox>,
        signed_in: Option<&str>,
        channel: &str,
        auth: Option<&str>,
        channel_data: Option<&str>,
    ) -> Result<Subscription, Error> {
        self.subscribe_as(app, mailbox, signed_in.map(|user| (user, None)), channel, auth, channel_data).await
    }

    /// `signed_in` is the user and the `user_info` of the socket's sign-in.
    pub(crate) async fn subscribe_as(
        &self,
        app: &App,
        mailbox: &Arc<Mailbox>,
        signed_in: Option<(&str, Option<&RawValue>)>,
        channel: &str,
        auth: Option<&str>,
        channel_data: Option<&str>,
    ) -> Result<Subscription, Error> {
        let access = Access::of(channel)?;
        let topic = topic_of(app, channel);
        let signed = [Some(socket_id(mailbox.tag()).as_str()), Some(channel), channel_data]
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join(":");
        match access {
            Access::Public => {}
            Access::ToUser if channel.strip_prefix(TO_USER) == signed_in.map(|(user, _)| user) => {}
            Access::ToUser => return Err(Error::Forbidden("only the user who is signed in hears that channel")),
            Access::Private | Access::Encrypted | Access::Presence => check_auth(app, auth, &signed)?,
        }
        let user = match (access, channel_data, signed_in) {
            (Access::Presence, None, Some((user, info))) => Some((user.to_owned(), info.map(ToOwned::to_owned))),
            (Access::Presence, data, _) => {
                let (user, fields) = user_in("channel_data", data.unwrap_or_default(), "user_id")?;
                Some((user, fields.get::<Box<RawValue>>("user_info")))
            }
            _ => None,
        };
        if let Some((user, info)) = &user {
            self.add_user(app, &topic, user, info.as_deref().map_or("", RawValue::get)).await?;
        } else if access != Access::ToUser {
            self.hub.count(&topic, |members| members.add(SUBSCRIPTIONS, 1));
        }
        let topic = self.hub.listen(topic, audience(app, access), mailbox);
        Ok(Subscription { topic, access, user: user.map(|(user, _)| user.into()) })
    }

    /// Answers a second request for the same channel, which counts nothing.
    pub fn greet_again(&self, app: &App, subscription: &Subscription, mailbox: &Arc<Mailbox>) {
        self.hub.listen(subscription.topic.clone(), audience(app, subscription.access), mailbox);
    }

    async fn add_user(&self, app: &App, topic: &Topic, user: &str, info: &str) -> Result<(), Error> {
        let member = format!("{USER}{user}");
        if info.len() > MAX_INFO_BYTES {
            return Err(Error::too_many_bytes("user_info", MAX_INFO_BYTES));
        }
        let reading = self.hub.services.registry.totals(topic, Some(&[&member])).await.unwrap_or_default();
        if reading.count(&member) == 0 && reading.size > app.max_presence_members {
            return Err(Error::TooLarge {
                field: "the channel",
                limit: app.max_presence_members as usize,
                unit: "members",
            });
        }
        self.hub.count(topic, |members| {
            members.add(SUBSCRIPTIONS, 1);
            members.add(&member, 1);
            members.describe(&member, info);
        });
        Ok(())
    }

    /// With `lingers`, a user stays a member for long enough to come back through another node.
    pub fn unsubscribe(&self, Subscription { topic, access, user }: Subscription, mailbox: &Mailbox, lingers: bool) {
        self.hub.leave(&topic, mailbox);
        let member = user.map(|user| format!("{USER}{user}"));
        let lingers = lingers && member.is_some();
        if access != Access::ToUser {
            self.uncount(topic, lingers, move |members| {
                members.add(SUBSCRIPTIONS, -1);
                member.iter().for_each(|member| members.add(member, -1));
            });
        }
    }

    pub async fn sign_in(
        &self,
        app: &App,
        mailbox: &Arc<Mailbox>,
        auth: Option<&str>,
        user_data: &str,
    ) -> Result<SignIn, Error> {
        let (user, fields) = signed_user(app, mailbox, auth, user_data)?;
        let counted = Topic::in_app(Kind::AppUser, &app.id, &user);
        let watchlist = fields.list("watchlist");
        self.hub.count(&counted, |members| members.add(SUBSCRIPTIONS, 1));
        let mut listened = vec![self.hub.listen(Topic::in_app(Kind::SignIn, &app.id, &user), &SignedIn, mailbox)];
        // From the answer on, an order to close must find this socket.
        self.hub.flushed().await;
        let watched = watchlist.iter().take(MOST_WATCHED).filter(|other| other.len() <= MAX_USER_ID_BYTES);
        listened.extend(
            watched.map(|other| self.hub.listen(Topic::in_app(Kind::AppUser, &app.id, other), &Watchlist, mailbox)),
        );
        Ok(SignIn { user, info: fields.get("user_info"), is_cut: watchlist.len() > MOST_WATCHED, listened, counted })
    }

    pub fn sign_out(&self, sign_in: SignIn, mailbox: &Mailbox, lingers: bool) {
        sign_in.listened.iter().for_each(|topic| self.hub.leave(topic, mailbox));
        self.uncount(sign_in.counted, lingers, |members| members.add(SUBSCRIPTIONS, -1));
    }

    fn uncount(&self, topic: Topic, lingers: bool, change: impl FnOnce(&mut Members) + Send + 'static) {
        if lingers { self.hub.count_later(topic, change) } else { self.hub.count(&topic, change) }
    }
}

fn audience(app: &App, access: Access) -> &'static dyn Audience {
    match access {
        Access::Presence => &Roster,
        Access::Public | Access::Private | Access::Encrypted if app.subscription_count => &Counted,
        _ => &Quiet,
    }
}
