//! What a `/ws` socket holds once it has shown a token: a device, subscriptions, and typing.

use std::{collections::BTreeSet, sync::Arc, time::Instant};

use super::messages::UserRequest;
use crate::{
    model::{
        error::Error,
        ledger::{Kind, Topic},
        names::Owner,
    },
    realtime::{
        hub::Mailbox,
        presence::{
            self, Device, Presence,
            access::{Sight, Viewer},
            typing,
        },
    },
};

pub struct User {
    pub viewer: Viewer,
    pub device: Device,
    topics: BTreeSet<Topic>,
    /// The conversations that have been told of typing, and when it stops by itself.
    typing: Vec<(Topic, Instant)>,
}

impl User {
    pub fn new(viewer: Viewer, device: Device) -> Self {
        Self { viewer, device, topics: BTreeSet::new(), typing: Vec::new() }
    }

    /// Says whether the request added or ended a subscription.
    pub async fn ask(
        &mut self,
        presence: &Presence,
        mailbox: &Arc<Mailbox>,
        request: UserRequest,
    ) -> Result<bool, Error> {
        let before = self.topics.len();
        match request {
            UserRequest::SubscribePresence(ids) => self.subscribe(presence, mailbox, Sight::Presence, ids).await?,
            UserRequest::SubscribeConversation(id) => {
                self.subscribe(presence, mailbox, Sight::Conversation, vec![id]).await?
            }
            UserRequest::UnsubscribePresence(ids) => {
                self.leave(presence, mailbox, ids.iter().map(presence::topic_of).collect()).await
            }
            UserRequest::UnsubscribeConversation(id) => {
                self.leave(presence, mailbox, vec![typing::topic_of(&id)]).await
            }
            UserRequest::SetOnline(is_online) => self.device.set_online(is_online),
            UserRequest::HideLastSeen(hidden) => presence.set_privacy(&self.viewer.user, hidden).await?,
            UserRequest::Typing(id, is_typing) => self.set_typing(presence, typing::topic_of(&id), is_typing).await?,
        }
        Ok(self.topics.len() != before)
    }

    /// Those of `ids` that are allowed are subscribed even when others are not.
    async fn subscribe(
        &mut self,
        presence: &Presence,
        mailbox: &Arc<Mailbox>,
        sight: Sight,
        mut ids: Vec<Owner>,
    ) -> Result<(), Error> {
        ids.sort();
        ids.dedup();
        let limit = presence.hub.services.config().sockets.max_subscriptions;
        if self.topics.len() + ids.iter().filter(|id| !self.topics.contains(&topic_of(sight, id))).count() > limit {
            return Err(Error::TooLarge { field: "the socket", limit, unit: "subscriptions" });
        }
        let (allowed, refused) = presence.sort_by_access(&self.viewer, sight, ids).await?;
        self.topics.extend(allowed.iter().map(|id| match sight {
            Sight::Presence => presence.watch(id, mailbox),
            Sight::Conversation => presence.converse(id, mailbox),
        }));
        self.leave(presence, mailbox, refused.iter().map(|id| topic_of(sight, id)).collect()).await;
        if refused.is_empty() { Ok(()) } else { Err(Error::Unseen(refused)) }
    }

    /// After a new token, drops what it no longer allows.
    pub async fn review(&mut self, presence: &Presence, mailbox: &Mailbox) -> Result<(), Error> {
        let mut dropped = Vec::new();
        for (sight, kind) in [(Sight::Presence, Kind::User), (Sight::Conversation, Kind::Conversation)] {
            let ids = self.topics.iter().filter(|topic| topic.is(kind)).filter_map(|topic| topic.name().parse().ok());
            let (_, refused) = presence.sort_by_access(&self.viewer, sight, ids.collect()).await?;
            self.leave(presence, mailbox, refused.iter().map(|id| topic_of(sight, id)).collect()).await;
            dropped.extend(refused);
        }
        if dropped.is_empty() { Ok(()) } else { Err(Error::Unseen(dropped)) }
    }

    async fn leave(&mut self, presence: &Presence, mailbox: &Mailbox, topics: Vec<Topic>) {
        for topic in topics {
            if self.topics.remove(&topic) {
                presence.hub.leave(&topic, mailbox);
                self.stop_typing(presence, |typed_in, _| *typed_in == topic).await;
            }
        }
    }

    pub async fn leave_all(&mut self, presence: &Presence, mailbox: &Mailbox) {
        self.leave(presence, mailbox, self.topics.iter().cloned().collect()).await;
    }

    async fn set_typing(&mut self, presence: &Presence, topic: Topic, is_typing: bool) -> Result<(), Error> {
        if !self.topics.contains(&topic) {
            return Err(Error::Forbidden("subscribe to the conversation before typing in it"));
        } else if !is_typing {
            self.stop_typing(presence, |typed_in, _| *typed_in == topic).await;
            return Ok(());
        }
        let was_typing = self.typing.extract_if(.., |(typed_in, _)| *typed_in == topic).count() > 0;
        if presence.start_typing(&self.viewer.user, &topic).await || was_typing {
            self.typing.push((topic, Instant::now() + typing::LASTS));
        }
        Ok(())
    }

    pub fn typing_stops_at(&self) -> Option<Instant> {
        self.typing.first().map(|(_, stops_at)| *stops_at)
    }

    pub async fn stop_typing(&mut self, presence: &Presence, stops: impl Fn(&Topic, Instant) -> bool) {
        for (topic, _) in self.typing.extract_if(.., |(topic, at)| stops(topic, *at)).collect::<Vec<_>>() {
            presence.stop_typing(&self.viewer.user, &topic).await;
        }
    }
}

fn topic_of(sight: Sight, id: &Owner) -> Topic {
    if sight == Sight::Presence { presence::topic_of(id) } else { typing::topic_of(id) }
}
