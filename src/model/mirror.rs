//! The mirror's items, and the rules that make the order of their writes harmless.
//!
//! An item is replaced only by one of the same or a higher rank. A deliberate ending outranks
//! everything; then the later epoch wins; then an ending; then the later revision. So a replayed
//! start revives nothing, and an old epoch's late eviction ends nothing.

use std::{cmp::Reverse, collections::HashSet};

use serde::{Serialize, de::DeserializeOwned};

use super::{
    document,
    event::{Event, Kind, Step},
    names::{Epoch, Handle, Pool},
    packing::{Malformed, Reader, Writer},
    session::{Ending, Reason, Record},
    time::Micros,
};

const FORMAT: u8 = 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Item {
    pub pool: Pool,
    /// [`Handle::NONE`] for the pool's settings.
    pub handle: Handle,
    pub epoch: Epoch,
    pub at: Micros,
    pub owner: String,
    pub content: Content,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    Live { capacity: u32, record: Vec<u8>, data: Vec<u8>, group: Vec<u8> },
    Ended { ending: Vec<u8> },
    Settings { packed: Vec<u8> },
}

impl Item {
    /// What the mirror keeps of a step, endings first.
    pub fn all_of<'a>(step: &'a Step) -> impl Iterator<Item = Self> + 'a {
        Self::of_step(step, false)
    }

    /// `with_limit` raises each capacity to the plan's limit, for a next server that may be unable to look that up.
    pub(crate) fn of_step<'a>(step: &'a Step, with_limit: bool) -> impl Iterator<Item = Self> + 'a {
        step.events.iter().filter(|_| step.mirrored).filter_map(move |event| Self::of(step, event, with_limit))
    }

    fn of(step: &Step, event: &Event, with_limit: bool) -> Option<Self> {
        let content = match event.kind {
            Kind::Started | Kind::Changed => Content::Live {
                capacity: step.capacity.max(event.limit().filter(|_| with_limit).unwrap_or(0)),
                record: event.record.into(),
                data: event.data.into(),
                group: event.group.into(),
            },
            Kind::Ended | Kind::Closed => Content::Ended { ending: event.ending.into() },
            // The host's handle is also the slot's, which lives on without the host.
            Kind::Left if event.slot() != event.handle => Content::Ended { ending: event.ending.into() },
            Kind::Settings => Content::Settings { packed: event.data.into() },
            Kind::Refused | Kind::Joined | Kind::Left | Kind::Shared | Kind::Borrowed => return None,
        };
        let pool = step.pool.clone();
        let owner = step.owner.into();
        Some(Self { pool, handle: event.handle, epoch: step.epoch, at: step.at, owner, content })
    }

    /// About how many bytes it takes in a call.
    pub(crate) fn weight(&self) -> usize {
        let content = match &self.content {
            Content::Live { record, data, group, .. } => record.len() + data.len() + group.len(),
            Content::Ended { ending: bytes } | Content::Settings { packed: bytes } => bytes.len(),
        };
        100 + self.owner.len() + content
    }

    /// An item of a collection other than the mirror, which holds a document.
    pub(crate) fn of_document(pool: Pool, handle: Handle, at: Micros, value: &impl Serialize) -> Self {
        let content = Content::Settings { packed: document::encode(value) };
        Self { pool, handle, epoch: Epoch(0), at, owner: String::new(), content }
    }

    pub(crate) fn document<T: DeserializeOwned>(&self) -> Option<T> {
        let Content::Settings { packed } = &self.content else { return None };
        document::decode(packed).ok()
    }

    pub fn is_live(&self) -> bool {
        matches!(self.content, Content::Live { .. })
    }

    pub fn is_ended(&self) -> bool {
        matches!(self.content, Content::Ended { .. })
    }

    pub fn is_deliberate(&self) -> bool {
        let Content::Ended { ending } = &self.content else { return false };
        ending.first().and_then(|code| Reason::from_code(*code).ok()).is_some_and(Reason::is_deliberate)
    }

    /// A session, or an override that no move has left behind, shows that the owner lives at this home.
    pub fn proves_home(&self) -> bool {
        match &self.content {
            Content::Live { .. } => !self.pool.is_for_visitors(),
            Content::Ended { .. } => false,
            Content::Settings { packed } => packed.get(3..).is_some_and(|refused_claim| refused_claim == [0; 6]),
        }
    }

    /// Digits of one width, so that every store compares ranks as text.
    pub fn rank(&self) -> String {
        let revision = match &self.content {
            Content::Live { record, .. } => Record::unpack(record).map_or(0, |record| record.revision.into()),
            Content::Ended { .. } | Content::Settings { .. } => self.at.0,
        };
        let deliberate = u8::from(self.is_deliberate());
        let ended = u8::from(self.is_ended());
        format!("{deliberate}{:010}{ended}{revision:016}", self.epoch.0)
    }

    pub fn pack(&self) -> Vec<u8> {
        let mut bytes = Writer::with_capacity(128);
        bytes.byte(FORMAT).uint(4, self.epoch.0).uint(7, self.at.0).sized(1, &self.owner);
        match &self.content {
            Content::Live { capacity, record, data, group } => {
                bytes.byte(1).uint(3, *capacity).sized(2, record).sized(4, data).sized(4, group)
            }
            Content::Ended { ending } => bytes.byte(2).raw(ending),
            Content::Settings { packed } => bytes.byte(3).raw(packed),
        };
        bytes.finish()
    }

    pub fn unpack(pool: Pool, handle: Handle, bytes: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(bytes);
        reader.version(FORMAT)?;
        let epoch = Epoch(reader.small(4)?);
        let at = reader.time()?;
        let owner = reader.text(1)?.into();
        let content = match reader.byte()? {
            1 => Content::Live {
                capacity: reader.small(3)?,
                record: reader.sized(2)?.into(),
                data: reader.sized(4)?.into(),
                group: reader.sized(4)?.into(),
            },
            2 => Content::Ended { ending: reader.0.into() },
            3 => Content::Settings { packed: reader.0.into() },
            _ => return Err(Malformed),
        };
        Ok(Self { pool, handle, epoch, at, owner, content })
    }

    /// Epoch `settled` wrote again all that it served, so what is older came too late to count.
    pub fn is_superseded(&self, settled: Epoch) -> bool {
        self.epoch < settled && !self.is_ended()
    }
}

/// Endings for the sessions that are live in `mirrored` and not among `live`.
pub fn end_missing<'a>(mirrored: &'a [Item], live: &[Item], reason: Reason) -> impl Iterator<Item = Item> + use<'a> {
    let live: HashSet<Handle> = live.iter().map(|item| item.handle).collect();
    let missing = mirrored.iter().filter(move |item| item.is_live() && !live.contains(&item.handle));
    missing.map(move |item| Item { content: Content::Ended { ending: Ending::new(reason).pack() }, ..item.clone() })
}

/// The capacity that was written last.
pub(crate) fn last_limit(items: &[Item]) -> Option<u32> {
    let dated = items.iter().filter_map(|item| match item.content {
        Content::Live { capacity, .. } => Some((item.epoch, item.at, capacity)),
        _ => None,
    });
    dated.max().map(|(.., capacity)| capacity)
}

/// Puts one pool's items in the order to load them, and says how many slots they may fill.
///
/// Endings come first, then borrowed seats and then the newest sessions, so that if the mirror holds more sessions than
/// the pool had room for, the ones left out are the ones that were evicted.
pub fn plan_load(items: &mut Vec<Item>, settled: Epoch) -> u32 {
    items.retain(|item| !item.is_superseded(settled));
    items.sort_by_cached_key(|item| match &item.content {
        Content::Live { record, .. } => {
            let record = Record::unpack(record).ok();
            let is_borrowed = record.as_ref().is_some_and(|record| record.borrowed_until > Some(Micros::wall_clock()));
            Some(Reverse((is_borrowed, item.epoch, record.map(|record| record.started_at))))
        }
        _ => None,
    });
    // Each start notes how many sessions it found, so the latest notes no fewer than are left, whatever its date.
    let capacities = items.iter().filter_map(|item| match item.content {
        Content::Live { capacity, .. } => Some((item.epoch, capacity)),
        _ => None,
    });
    capacities.max().map_or(0, |(_, capacity)| capacity)
}
