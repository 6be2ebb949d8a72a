//! The beat of a background loop, which others can hurry and wait for.

use std::time::Duration;

use tokio::{
    sync::{Notify, watch},
    time::timeout,
};

/// Counts half rounds: odd while a round runs.
#[derive(Default)]
pub struct Pulse {
    hurry: Notify,
    phase: watch::Sender<u64>,
}

impl Pulse {
    /// For the loop: runs a round, then rests until `pause` is over or somebody hurries it.
    pub async fn round<T>(&self, pause: Duration, work: impl Future<Output = T>) -> T {
        // A round that was dropped halfway left the phase odd.
        self.phase.send_modify(|phase| *phase |= 1);
        let result = work.await;
        self.phase.send_modify(|phase| *phase += 1);
        // However many hurry it, the loop leaves room for other work.
        tokio::time::sleep(Duration::from_millis(5)).await;
        let _ = timeout(pause, self.hurry.notified()).await;
        result
    }

    pub fn hurry(&self) {
        self.hurry.notify_one();
    }

    /// Waits for a whole round that begins after this call, or for `patience`.
    pub async fn next_round(&self, patience: Duration) {
        let mut phase = self.phase.subscribe();
        let done = phase.borrow().next_multiple_of(2) + 2;
        self.hurry();
        let _ = timeout(patience, phase.wait_for(|phase| *phase >= done)).await;
    }
}
