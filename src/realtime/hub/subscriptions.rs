//! The topics that this node's sockets listen to, and what they have been told of each.
//!
//! Redis says only that a topic has changed. The node then reads it, once for all its listeners, and
//! tells them the difference. Changes that come faster are merged, and the last state always arrives.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;

use super::{Closing, Mailbox};
use crate::{
    external::registry::{Reading, Recalled, Registry},
    model::{
        ledger::{Count, Topic},
        operation::Fault,
        time::Micros,
    },
};

/// From this many listeners on, a topic's news leaves a millisecond apart for each, up to a second.
const CROWD: usize = 100;
const RETRY: Duration = Duration::from_millis(500);
/// How long, and how many, messages wait for their sender to be seen as a member.
const EARLY: Duration = Duration::from_secs(2);
const MOST_EARLY: usize = 1000;

/// How a kind of topic is told to its listeners.
pub trait Audience: Sync {
    /// Whether it looks at the ledger at all.
    fn reads(&self) -> bool {
        true
    }

    /// Whether the greeting must wait for a reading, because it lists the newcomer.
    fn lists_newcomers(&self) -> bool {
        false
    }

    /// `view` is `None` while the ledger has not been read. Returning `None` puts the greeting off.
    fn greeting(&self, topic: &Topic, view: Option<&View>) -> Option<Vec<String>>;

    /// The member who sent a message, which must not come before the news of that member.
    fn sender_of(&self, _message: &[u8]) -> Option<String> {
        None
    }

    /// For a newcomer to a topic that keeps its last message, and has none.
    fn cache_miss(&self, _topic: &Topic) -> Option<String> {
        None
    }

    /// Whether a message is of the kind that such a topic keeps.
    fn is_kept(&self, _message: &[u8]) -> bool {
        false
    }

    /// `changed` has each member whose count or info is different now, with the count before.
    fn news(&self, _topic: &Topic, _view: &View, _changed: &[(String, u32)]) -> Vec<String> {
        Vec::new()
    }
}

#[derive(Default)]
pub struct View {
    /// Sorted by member.
    pub counts: Vec<Count>,
    pub last_seen: Option<Micros>,
}

impl View {
    pub fn get(&self, member: &str) -> Option<&Count> {
        self.place(member).ok().map(|place| &self.counts[place])
    }

    fn place(&self, member: &str) -> Result<usize, usize> {
        self.counts.binary_search_by(|count| count.member.as_str().cmp(member))
    }

    fn merge(&mut self, mut reading: Reading, is_whole: bool) -> Vec<(String, u32)> {
        if is_whole {
            let read: HashSet<_> = reading.counts.iter().map(|count| count.member.clone()).collect();
            let gone = self.counts.iter().filter(|count| !read.contains(&count.member));
            reading.counts.extend(gone.map(|count| Count { member: count.member.clone(), ..Count::default() }));
        }
        let mut changed = Vec::new();
        for count in reading.counts {
            let before = self.get(&count.member).map_or(0, |known| known.count);
            let is_same = count.count == before && self.get(&count.member).is_none_or(|known| known.info == count.info);
            if is_same || count.count < before && reading.settling {
                continue;
            }
            changed.push((count.member.clone(), before));
            match self.place(&count.member) {
                Ok(place) if count.count == 0 => drop(self.counts.remove(place)),
                Ok(place) => self.counts[place] = count,
                Err(place) => self.counts.insert(place, count),
            }
        }
        self.last_seen = reading.last_seen;
        changed
    }
}

struct Followed {
    audience: &'static dyn Audience,
    /// By [`Mailbox::key`], each with whether it has been greeted.
    listeners: HashMap<usize, (Arc<Mailbox>, bool)>,
    newcomers: Vec<usize>,
    view: Option<View>,
    /// The members to read again; `None` for all.
    doubted: Option<BTreeSet<String>>,
    is_new: bool,
    is_cached: bool,
    not_before: Instant,
    early: Vec<Early>,
    /// A message to keep that came after the look began, and so may be later than the one it recalls.
    latest: Option<Bytes>,
}

/// Messages and counts take different ways, and this message was the quicker.
struct Early {
    sender: String,
    text: Bytes,
    except: Option<u64>,
    since: Instant,
}

#[derive(Default)]
pub struct Subscriptions {
    topics: HashMap<Topic, Box<Followed>>,
    due: HashSet<Topic>,
}

/// One round's work on a topic.
pub struct Refresh {
    pub topic: Topic,
    /// Redis may not have confirmed the subscription yet.
    pub is_first: bool,
    reads: bool,
    members: Option<BTreeSet<String>>,
    newcomers: Vec<usize>,
    pub(super) recalled: Option<Recalled>,
}

impl Refresh {
    pub(super) fn has_newcomers(&self) -> bool {
        !self.newcomers.is_empty()
    }

    pub fn is_whole(&self) -> bool {
        self.members.is_none()
    }

    pub async fn read(&self, registry: &Registry) -> Option<Result<Reading, Fault>> {
        let members: Option<Vec<&str>> =
            self.members.as_ref().map(|members| members.iter().map(String::as_str).collect());
        if self.reads { Some(registry.totals(&self.topic, members.as_deref()).await) } else { None }
    }
}

impl Subscriptions {
    /// Also says whether the topic is new to this node.
    pub fn add(&mut self, topic: Topic, audience: &'static dyn Audience, mailbox: &Arc<Mailbox>) -> (Topic, bool) {
        let known = self.topics.get_key_value(&topic).map(|(known, _)| known.clone());
        let is_new = known.is_none();
        let topic = known.unwrap_or(topic);
        let followed = self.topics.entry(topic.clone()).or_insert_with(|| {
            Box::new(Followed {
                audience,
                listeners: Default::default(),
                newcomers: Default::default(),
                view: Default::default(),
                doubted: Default::default(),
                is_new,
                is_cached: topic.is_cached(),
                not_before: Instant::now(),
                early: Default::default(),
                latest: Default::default(),
            })
        });
        // Its own change may be announced later than the next round begins.
        if audience.lists_newcomers() || followed.view.as_ref().is_none_or(|view| view.counts.len() < CROWD) {
            followed.doubted = None;
        }
        followed.listeners.entry(mailbox.key()).or_insert_with(|| (mailbox.clone(), false));
        followed.newcomers.push(mailbox.key());
        self.due.insert(topic.clone());
        (topic, is_new)
    }

    /// Says whether that was the topic's last listener.
    pub fn remove(&mut self, topic: &Topic, mailbox: &Mailbox) -> bool {
        let Some(followed) = self.topics.get_mut(topic) else { return false };
        followed.listeners.remove(&mailbox.key());
        followed.listeners.is_empty() && self.topics.remove(topic).is_some()
    }

    pub fn doubt(&mut self, topic: &str, members: Vec<&str>) {
        let Some(followed) = self.topics.get_mut(topic).filter(|followed| followed.audience.reads()) else { return };
        if let Some(doubted) = &mut followed.doubted {
            doubted.extend(members.into_iter().map(String::from));
        }
        self.due.insert(Topic::from_text(topic));
    }

    pub fn doubt_all(&mut self) {
        self.topics.values_mut().for_each(|followed| followed.doubted = None);
        self.due.extend(self.topics.keys().cloned());
    }

    pub fn topics(&self) -> Vec<Topic> {
        self.topics.keys().cloned().collect()
    }

    pub fn send(&mut self, topic: &str, text: &[u8], except: Option<u64>, close: Option<u16>) {
        let Some(followed) = self.topics.get_mut(topic) else { return };
        let text = Bytes::copy_from_slice(text);
        if followed.is_cached && followed.audience.is_kept(&text) {
            followed.latest = Some(text.clone());
        }
        let Some(sender) = followed.audience.sender_of(&text).filter(|sender| !followed.knows(sender)) else {
            return followed.deliver(&text, except, close);
        };
        followed.early.push(Early { sender, text, except, since: Instant::now() });
        if followed.early.len() >= MOST_EARLY {
            followed.release_early();
        }
        self.due.insert(Topic::from_text(topic));
    }

    pub fn take_due(&mut self) -> Vec<Refresh> {
        let now = Instant::now();
        let mut refreshes = Vec::new();
        self.due.retain(|topic| {
            let Some(followed) = self.topics.get_mut(topic) else { return false };
            let newcomers = std::mem::take(&mut followed.newcomers);
            followed.latest = None;
            let is_time = now >= followed.not_before || followed.audience.lists_newcomers() && !newcomers.is_empty();
            if is_time || !newcomers.is_empty() {
                let members = if is_time { followed.doubted.replace(BTreeSet::new()) } else { None };
                let is_first = std::mem::take(&mut followed.is_new);
                let reads = is_time && followed.audience.reads();
                refreshes.push(Refresh { topic: topic.clone(), is_first, reads, members, newcomers, recalled: None });
            }
            !is_time
        });
        refreshes
    }

    pub fn update(&mut self, refresh: &mut Refresh, reading: Option<Result<Reading, Fault>>) {
        let Some(followed) = self.topics.get_mut(&refresh.topic).filter(|followed| !followed.is_new) else { return };
        let has_failed = matches!(reading, Some(Err(_)));
        let is_unsure = has_failed || matches!(reading, Some(Ok(Reading { settling: true, .. })));
        // A first view of a settling ledger would call people offline who are not.
        let is_usable = |reading: &Reading| {
            followed.view.is_some() || refresh.is_whole() && (!reading.settling || reading.size > 0)
        };
        if let Some(reading) = reading.and_then(Result::ok).filter(is_usable) {
            followed.tell(refresh, reading);
        }
        followed.release_early();
        if !followed.early.is_empty() {
            self.due.insert(refresh.topic.clone());
        }
        if is_unsure {
            (followed.doubted, followed.not_before) = (None, Instant::now() + RETRY);
            self.due.insert(refresh.topic.clone());
        }
        if refresh.newcomers.is_empty() {
            return;
        }
        let view = followed.view.as_ref().filter(|_| !(has_failed && followed.audience.lists_newcomers()));
        let Some(greeting) = followed.audience.greeting(&refresh.topic, view) else {
            followed.newcomers.append(&mut refresh.newcomers);
            self.due.insert(refresh.topic.clone());
            return;
        };
        let recalled = followed.latest.take().or_else(|| match refresh.recalled.take()? {
            Recalled::Message { text, .. } => Some(text.into()),
            Recalled::Miss { .. } => followed.audience.cache_miss(&refresh.topic).map(Bytes::from),
        });
        let greeting: Vec<Bytes> = greeting.into_iter().map(Bytes::from).chain(recalled).collect();
        for key in &refresh.newcomers {
            if let Some((mailbox, greeted)) = followed.listeners.get_mut(key) {
                greeting.iter().for_each(|text| mailbox.send(text.clone()));
                *greeted = true;
            }
        }
    }
}

impl Followed {
    fn deliver(&self, text: &Bytes, except: Option<u64>, close: Option<u16>) {
        for (mailbox, greeted) in self.listeners.values().filter(|(mailbox, _)| Some(mailbox.tag()) != except) {
            if *greeted || close.is_some() {
                mailbox.send(text.clone());
            }
            if let Some(code) = close {
                mailbox.close(Closing::Code(code, "closed by the app"));
            }
        }
    }

    fn knows(&self, member: &str) -> bool {
        self.view.as_ref().is_none_or(|view| view.get(member).is_some())
    }

    /// A sender who left at once is never seen.
    fn release_early(&mut self) {
        let is_full = self.early.len() >= MOST_EARLY;
        for early in std::mem::take(&mut self.early) {
            if is_full || self.knows(&early.sender) || early.since.elapsed() >= EARLY {
                self.deliver(&early.text, early.except, None);
            } else {
                self.early.push(early);
            }
        }
    }

    fn tell(&mut self, refresh: &Refresh, reading: Reading) {
        let view = self.view.get_or_insert_default();
        let changed = view.merge(reading, refresh.is_whole());
        if changed.is_empty() {
            return;
        }
        for text in self.audience.news(&refresh.topic, view, &changed).into_iter().map(Bytes::from) {
            self.listeners.values().filter(|(_, greeted)| *greeted).for_each(|(mailbox, _)| mailbox.send(text.clone()));
        }
        if self.listeners.len() >= CROWD {
            self.not_before = Instant::now() + Duration::from_millis(self.listeners.len().min(1000) as u64);
        }
    }
}
