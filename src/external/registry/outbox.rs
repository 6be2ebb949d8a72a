//! Reading the partitions' outboxes.

use std::time::Duration;

use super::{Registry, keys::Key};
use crate::{
    external::transport::{
        redis::{integer, items, pairs},
        script::script,
    },
    model::{names::Region, packing::Writer},
};

script!(TAKE_ENTRIES, "outbox/take_entries");
script!(ACKNOWLEDGE, "outbox/acknowledge");
script!(DROP_CHANGES, "outbox/drop_changes");
script!(SHORTEN, "outbox/shorten");

/// Entries of one partition, in order, held for this node.
pub struct Batch {
    pub partition: u16,
    pub entries: Vec<Entry>,
    era: u32,
    last: u64,
}

pub enum Entry {
    /// A packed [`crate::model::event::Step`].
    Step(Vec<u8>),
    /// A packed [`crate::model::ledger::Transition`].
    Transition(Vec<u8>),
    /// A packed [`crate::model::ledger::Occurrence`].
    AppEvent(Vec<u8>),
    /// A kind from a later release.
    Unknown,
}

impl Registry {
    /// How long a partition stays with a node that neither acknowledges nor extends its lock.
    pub const HOLD: Duration = Duration::from_secs(2);

    /// The consumer's next entries from those of `partitions` that no other node holds.
    /// With `most` at 0, extends this node's locks.
    pub async fn take_entries(&self, home: &Region, consumer: &str, partitions: &[u16], most: u16) -> Vec<Batch> {
        let common =
            Writer::default().sized(1, consumer).raw(&self.node.bytes()).duration(Self::HOLD).uint(2, most).finish();
        let steps = partitions
            .iter()
            .map(|partition| self.layout.partition_step(home, *partition, &[Key::Gate, Key::Outbox], Vec::new()));
        let replies = self.redis.run_all(&TAKE_ENTRIES, &common, steps).await;
        let batches = partitions.iter().zip(replies).filter_map(|(partition, reply)| {
            let mut parts = items(reply.ok()?);
            let era = integer(parts.next()?) as u32;
            let last = integer(parts.next()?) as u64;
            let entries = pairs(parts).map(|(kind, bytes)| match kind.as_slice() {
                b"step" => Entry::Step(bytes),
                b"ledger" => Entry::Transition(bytes),
                b"app" => Entry::AppEvent(bytes),
                _ => Entry::Unknown,
            });
            Some(Batch { partition: *partition, entries: entries.collect(), era, last })
        });
        batches.collect()
    }

    /// Deletes what only the mirror needed, and has had.
    pub(crate) async fn drop_mirrored_changes(&self, home: &Region) {
        let mut partitions: Vec<_> = (0..self.partitions()).collect();
        while !partitions.is_empty() {
            let step =
                |partition: &u16| self.layout.partition_step(home, *partition, &[Key::Gate, Key::Outbox], vec![]);
            let replies = self.redis.run_all(&DROP_CHANGES, b"", partitions.iter().map(step).collect::<Vec<_>>()).await;
            let mut has_more = replies.into_iter().map(|reply| reply.is_ok_and(|reply| integer(reply) == 1));
            partitions.retain(|_| has_more.next() == Some(true));
        }
    }

    /// Leaves each partition so many entries, or with 0 all. Gives its entries and bytes after that.
    pub(crate) async fn shorten_outboxes(
        &self,
        home: &Region,
        kept: impl Iterator<Item = (u16, u32)>,
    ) -> Vec<(u64, u64)> {
        let step = |(partition, kept): (u16, u32)| {
            self.layout.partition_step(home, partition, &[Key::Outbox], kept.to_be_bytes().into())
        };
        let replies = self.redis.run_all(&SHORTEN, b"", kept.map(step).collect::<Vec<_>>()).await;
        let sizes = replies.into_iter().map(|reply| {
            let mut numbers = reply.into_iter().flat_map(items).map(|number| integer(number) as u64);
            numbers.next().zip(numbers.next()).unwrap_or_default()
        });
        sizes.collect()
    }

    /// An acknowledgement that is lost only makes the entries come again.
    pub async fn acknowledge(&self, home: &Region, consumer: &str, batches: &[&Batch]) {
        let steps = batches.iter().map(|batch| {
            let argument = Writer::default().uint(4, batch.era).uint(7, batch.last).finish();
            self.layout.partition_step(home, batch.partition, &[Key::Gate], argument)
        });
        let steps: Vec<_> = steps.collect();
        self.redis
            .run_all(&ACKNOWLEDGE, &Writer::default().sized(1, consumer).raw(&self.node.bytes()).finish(), steps)
            .await;
    }
}
