//! When the registry's copy of a plan may be from before a change.
//!
//! A node deletes that copy when it hears of a change. But the deletion may not reach its shard, or a write that was on
//! its way may undo it. So the node also passes the copy by, for as long as an old one can last.

use std::{collections::HashMap, time::Duration};

use tokio::time::Instant;

use crate::model::names::Digest;

/// With more changes than this, all copies are doubted.
const MOST: usize = 100_000;
/// A shard that wakes from a hang carries out the writes that waited for it, unless it has been replaced by then.
const LATE_WRITES: Duration = Duration::from_secs(30);

pub(super) struct Doubts {
    lasts: Duration,
    /// Each until when.
    owners: HashMap<Digest, Instant>,
    all: Option<Instant>,
}

impl Doubts {
    pub fn new(copies_last: Duration) -> Self {
        Self { lasts: copies_last + LATE_WRITES, owners: HashMap::new(), all: None }
    }

    pub fn add(&mut self, owner: Digest) {
        let now = Instant::now();
        if self.owners.len() == self.owners.capacity() {
            self.owners.retain(|_, until| *until > now);
        }
        self.owners.insert(owner, now + self.lasts);
        if self.owners.len() > MOST {
            self.add_all();
        }
    }

    pub fn add_all(&mut self) {
        (self.owners, self.all) = (HashMap::new(), Some(Instant::now() + self.lasts));
    }

    pub fn has(&self, owner: Digest) -> bool {
        self.owners.get(&owner).copied().max(self.all) > Some(Instant::now())
    }
}
