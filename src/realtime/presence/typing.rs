//! Typing notices. They are messages and not state, so the ledger never sees them.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use serde_json::json;

use super::Presence;
use crate::{
    model::{
        ledger::{Broadcast, Kind, Topic},
        names::Owner,
    },
    realtime::hub::{Audience, Mailbox, View},
};

/// Typing stops by itself after this long.
pub const LASTS: Duration = Duration::from_secs(5);
const LEAST_PAUSE: Duration = Duration::from_millis(500);

pub fn topic_of(conversation: &Owner) -> Topic {
    Topic::new(Kind::Conversation, conversation.as_str())
}

struct Conversation;

impl Audience for Conversation {
    fn reads(&self) -> bool {
        false
    }

    fn greeting(&self, topic: &Topic, _: Option<&View>) -> Option<Vec<String>> {
        Some(vec![json!({ "type": "subscribed", "conversation_id": topic.name() }).to_string()])
    }
}

impl Presence {
    /// The tag of all of a user's sockets, which keeps the user's own typing from them.
    pub fn tag_of(&self, user: &Owner) -> u64 {
        super::erasing::tag_of(self.routing.digest(user))
    }

    pub fn converse(&self, conversation: &Owner, mailbox: &Arc<Mailbox>) -> Topic {
        self.hub.listen(topic_of(conversation), &Conversation, mailbox)
    }

    /// False when it comes too soon after the last, and is not sent.
    pub async fn start_typing(&self, user: &Owner, conversation: &Topic) -> bool {
        let key = (self.tag_of(user), conversation.clone());
        {
            let mut typed = self.typed.lock();
            if typed.get(&key).is_some_and(|last| last.elapsed() < LEAST_PAUSE) {
                return false;
            }
            typed.insert(key, Instant::now());
        }
        // The user's sockets on the region's other nodes take turns with this one.
        let lock = format!("typing:{}:{}", self.tag_of(user), conversation.name());
        if !self.hub.services.registry.take_lock(&lock, LEAST_PAUSE).await {
            return false;
        }
        self.send_typing("typing_start", user, conversation).await;
        true
    }

    pub async fn stop_typing(&self, user: &Owner, conversation: &Topic) {
        self.send_typing("typing_stop", user, conversation).await;
    }

    async fn send_typing(&self, kind: &str, user: &Owner, conversation: &Topic) {
        let text = json!({ "type": kind, "conversation_id": conversation.name(), "user_id": user }).to_string();
        let broadcast = Broadcast::new(conversation.clone(), text, Some(self.tag_of(user)));
        let _worthless_later = self.hub.broadcast(vec![broadcast]).await;
    }
}
