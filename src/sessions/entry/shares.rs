//! Keeps one pool's requests from taking all of a node's room.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::model::{names::Pool, operation::Fault};

/// Pools share a counter by chance, one time in so many.
const COUNTERS: usize = 1 << 14;
const LEAST_SHARE: usize = 100;

pub(super) struct Shares(Box<[AtomicU32]>);

/// Counts a request as its pool's until it is dropped.
pub(super) struct Share<'a>(&'a AtomicU32);

impl Shares {
    pub fn new() -> Self {
        Self((0..COUNTERS).map(|_| AtomicU32::new(0)).collect())
    }

    /// A pool may have a quarter of the room, which is half of that for starts.
    pub fn take(&self, pool: &Pool, room: usize) -> Result<Share<'_>, Fault> {
        let [a, b, ..] = pool.owner.0;
        let share = Share(&self.0[usize::from(u16::from_be_bytes([a, b])) % COUNTERS]);
        let ahead = share.0.fetch_add(1, Relaxed) as usize;
        (ahead < LEAST_SHARE.max(room / 4)).then_some(share).ok_or(Fault::Overloaded)
    }
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
