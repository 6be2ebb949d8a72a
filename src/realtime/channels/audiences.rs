//! What a Pusher client is told of each kind of topic.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::{Value, json};

use super::{SUBSCRIPTIONS, USER, message};
use crate::{
    model::ledger::{Count, Topic},
    realtime::hub::{Audience, View},
};

/// How a client's event begins. A backend's begins with its channel.
const CLIENT_EVENT: &[u8] = br#"{"event":"client-"#;

#[derive(Deserialize)]
struct Sent {
    user_id: String,
}

fn on_channel(event: &str, topic: &Topic, data: &Value) -> String {
    message(&format!("pusher_internal:{event}"), Some(topic.app_and_name().1), data)
}

/// A channel that carries events and nothing else.
pub struct Quiet;

impl Audience for Quiet {
    fn reads(&self) -> bool {
        false
    }

    fn greeting(&self, topic: &Topic, _: Option<&View>) -> Option<Vec<String>> {
        Some(vec![on_channel("subscription_succeeded", topic, &json!({}))])
    }

    fn cache_miss(&self, topic: &Topic) -> Option<String> {
        Some(message("pusher:cache_miss", Some(topic.app_and_name().1), &json!({})))
    }

    fn is_kept(&self, message: &[u8]) -> bool {
        !message.starts_with(CLIENT_EVENT)
    }
}

/// A channel whose subscribers hear how many they are.
pub struct Counted;

impl Audience for Counted {
    fn greeting(&self, topic: &Topic, view: Option<&View>) -> Option<Vec<String>> {
        let mut greeting = Quiet.greeting(topic, view)?;
        greeting.extend(view.into_iter().flat_map(|view| self.news(topic, view, &[])));
        Some(greeting)
    }

    fn cache_miss(&self, topic: &Topic) -> Option<String> {
        Quiet.cache_miss(topic)
    }

    fn is_kept(&self, message: &[u8]) -> bool {
        Quiet.is_kept(message)
    }

    fn news(&self, topic: &Topic, view: &View, _: &[(String, u32)]) -> Vec<String> {
        let count =
            |total: &Count| on_channel("subscription_count", topic, &json!({ "subscription_count": total.count }));
        view.get(SUBSCRIPTIONS).map(count).into_iter().collect()
    }
}

/// A presence channel.
pub struct Roster;

fn info_of(count: &Count) -> Value {
    serde_json::from_str(&count.info).unwrap_or_default()
}

impl Audience for Roster {
    fn lists_newcomers(&self) -> bool {
        true
    }

    fn sender_of(&self, message: &[u8]) -> Option<String> {
        let sent: Sent =
            serde_json::from_slice(Some(message).filter(|message| message.starts_with(CLIENT_EVENT))?).ok()?;
        Some(format!("{USER}{}", sent.user_id))
    }

    fn cache_miss(&self, topic: &Topic) -> Option<String> {
        Quiet.cache_miss(topic)
    }

    fn is_kept(&self, message: &[u8]) -> bool {
        Quiet.is_kept(message)
    }

    fn greeting(&self, topic: &Topic, view: Option<&View>) -> Option<Vec<String>> {
        let users = view?.counts.iter().filter_map(|count| Some((count.member.strip_prefix(USER)?, info_of(count))));
        let users: BTreeMap<_, _> = users.collect();
        let presence = json!({ "count": users.len(), "ids": users.keys().collect::<Vec<_>>(), "hash": users });
        Some(vec![on_channel("subscription_succeeded", topic, &json!({ "presence": presence }))])
    }

    fn news(&self, topic: &Topic, view: &View, changed: &[(String, u32)]) -> Vec<String> {
        let mut news = Vec::new();
        for (member, before) in changed {
            let (Some(user), now) = (member.strip_prefix(USER), view.get(member)) else { continue };
            // Other info with as many sockets: the user has left and come back since the last look.
            let has_rejoined = now.is_some_and(|now| now.count == *before);
            if now.is_none() || has_rejoined {
                news.push(on_channel("member_removed", topic, &json!({ "user_id": user })));
            }
            if let Some(now) = now.filter(|_| *before == 0 || has_rejoined) {
                news.push(on_channel("member_added", topic, &json!({ "user_id": user, "user_info": info_of(now) })));
            }
        }
        news
    }
}

/// Those who have a user on their watchlist.
pub struct Watchlist;

impl Audience for Watchlist {
    fn greeting(&self, topic: &Topic, view: Option<&View>) -> Option<Vec<String>> {
        let name = if view?.counts.is_empty() { "offline" } else { "online" };
        let events = json!({ "events": [{ "name": name, "user_ids": [topic.app_and_name().1] }] });
        Some(vec![message("pusher_internal:watchlist_events", None, &events)])
    }

    fn news(&self, topic: &Topic, view: &View, changed: &[(String, u32)]) -> Vec<String> {
        let has_changed = view.counts.is_empty() || changed.iter().any(|(_, before)| *before == 0);
        has_changed.then(|| self.greeting(topic, Some(view))).flatten().unwrap_or_default()
    }
}

/// A user's own sockets, which hear nothing but the order to close.
pub struct SignedIn;

impl Audience for SignedIn {
    fn reads(&self) -> bool {
        false
    }

    fn greeting(&self, _: &Topic, _: Option<&View>) -> Option<Vec<String>> {
        Some(Vec::new())
    }
}
