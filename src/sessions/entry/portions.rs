//! Keeps one pool's requests from taking all of a node's room.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::model::operation::{Fault, Operation};

/// Each pool has two, which it shares with others by chance.
const COUNTERS: usize = 1 << 15;
const LEAST_PORTION: usize = 100;

pub(super) struct Portions(Box<[AtomicU32]>);

/// Counts a request as its pool's until it is dropped.
pub(super) struct Portion<'a>(&'a AtomicU32);

impl Portions {
    pub fn new() -> Self {
        Self((0..COUNTERS).map(|_| AtomicU32::new(0)).collect())
    }

    /// A pool may have a quarter of the room for its starts, and as much for those who have a session.
    pub fn take(&self, operation: &Operation, room: usize) -> Result<Portion<'_>, Fault> {
        let [a, b, ..] = operation.pool().owner.0;
        let counter =
            2 * usize::from(u16::from_be_bytes([a, b])) + usize::from(matches!(operation, Operation::Start(_)));
        let portion = Portion(&self.0[counter % COUNTERS]);
        let ahead = portion.0.fetch_add(1, Relaxed) as usize;
        (ahead < LEAST_PORTION.max(room / 4)).then_some(portion).ok_or(Fault::Overloaded)
    }
}

impl Drop for Portion<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{model::session_id::SessionId, sessions::samples};

    #[test]
    fn a_pools_starts_get_a_quarter_of_the_room_and_leave_its_sessions_theirs() {
        let (portions, start) = (Portions::new(), samples::start());
        let read = Operation::Read(SessionId { pool: start.pool.clone(), ..samples::id() });
        let start = Operation::Start(start.into());
        let mut taken: Vec<_> = std::iter::from_fn(|| portions.take(&start, 1_000).ok()).take(1_000).collect();
        assert_eq!(taken.len(), 250);
        assert!(portions.take(&read, 1_000).is_ok());
        taken.pop();
        assert!(portions.take(&start, 1_000).is_ok());
    }
}
