//! The beat of a background loop, which others can hurry and wait for.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use tokio::{
    sync::{Notify, watch},
    time::timeout,
};

/// Counts half rounds: odd while a round runs.
#[derive(Default)]
pub struct Ticker {
    hurry: Notify,
    phase: watch::Sender<u64>,
    is_wanted: AtomicBool,
}

impl Ticker {
    /// For the loop: runs a round, then rests until `pause` is over or somebody hurries it.
    pub async fn round<T>(&self, pause: Duration, work: impl Future<Output = T>) -> T {
        self.round_with(|_| async { (work.await, pause) }).await
    }

    /// The same for work that is told whether somebody has hurried it, and chooses its pause.
    pub(crate) async fn round_with<T, F: Future<Output = (T, Duration)>>(&self, work: impl FnOnce(bool) -> F) -> T {
        let mut is_wanted = false;
        // A round that was dropped halfway left the phase odd.
        self.phase.send_modify(|phase| (*phase, is_wanted) = (*phase | 1, self.is_wanted.swap(false, Relaxed)));
        let (result, pause) = work(is_wanted).await;
        self.phase.send_modify(|phase| *phase += 1);
        // However many hurry it, the loop leaves room for other work.
        tokio::time::sleep(Duration::from_millis(5)).await;
        let _ = timeout(pause, self.hurry.notified()).await;
        result
    }

    pub fn hurry(&self) {
        self.is_wanted.store(true, Relaxed);
        self.hurry.notify_one();
    }

    /// Waits for a whole round that begins after this call, or for `patience`.
    pub async fn next_round(&self, patience: Duration) {
        let mut phase = self.phase.subscribe();
        let done = {
            // No round begins while the phase is borrowed, so the one that is waited for knows that it is wanted.
            let now = phase.borrow();
            self.hurry();
            now.next_multiple_of(2) + 2
        };
        let _ = timeout(patience, phase.wait_for(|phase| *phase >= done)).await;
    }
}
