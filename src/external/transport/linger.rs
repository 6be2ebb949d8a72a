//! Decides when a request waits for others to share its call with.
//!
//! A call costs Redis and the node many times what one more request in it does. Waiting pays while requests keep
//! coming by themselves. It only slows clients that send the next request after the answer to the last, and those
//! show by falling silent during the wait.

use std::time::Duration;

use tokio::{
    sync::mpsc::Receiver,
    time::{Instant, timeout_at},
};

/// A request that comes later than this after the last call is a lone one.
const STEADY: Duration = Duration::from_millis(2);
/// So many at one moment show a node that is too busy to need the wait.
const CROWD: usize = 16;
/// After a wait in vain there is none for a while, which doubles up to this.
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

pub(crate) struct Linger {
    /// The timer ends the wait at its next millisecond after this, or an idle thread's a millisecond later.
    patience: Duration,
    crowd: usize,
    /// So many end the wait.
    enough: usize,
    last_call: Option<Instant>,
    pause: Duration,
    paused_until: Instant,
}

impl Linger {
    /// Up to 5 ms. On a Cluster, what is batched is split among the shards.
    pub fn for_heartbeats(is_cluster: bool) -> Self {
        Self::new(Duration::from_millis(3), if is_cluster { 3 * CROWD } else { CROWD }, 64)
    }

    /// Up to 1 ms.
    pub fn for_other_requests() -> Self {
        Self::new(Duration::from_nanos(1), CROWD, 32)
    }

    fn new(patience: Duration, crowd: usize, enough: usize) -> Self {
        Self { patience, crowd, enough, last_call: None, pause: Duration::ZERO, paused_until: Instant::now() }
    }

    /// Adds to `waiting`, up to `most`, until it is time for the call.
    pub async fn wait<T>(&mut self, queue: &mut Receiver<T>, waiting: &mut Vec<T>, most: usize) {
        let began = Instant::now();
        let is_steady = self.last_call.replace(began).is_some_and(|last| began - last < STEADY);
        if !is_steady || began < self.paused_until || waiting.len() >= self.crowd {
            return;
        }
        let enough = self.enough;
        let mut last_arrival = began;
        let gather = async {
            while waiting.len() < enough && queue.recv_many(waiting, most - waiting.len()).await > 0 {
                last_arrival = Instant::now();
            }
        };
        let is_filled = timeout_at(began + self.patience, gather).await.is_ok();
        let now = Instant::now();
        let was_in_vain = !is_filled && now - last_arrival > last_arrival - began;
        self.pause = if was_in_vain { (2 * self.pause).clamp(STEADY, LONGEST_PAUSE) } else { Duration::ZERO };
        (self.last_call, self.paused_until) = (Some(now), now + self.pause);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use futures_util::future::join_all;
    use parking_lot::Mutex;
    use tokio::time::sleep;

    use super::{super::batcher::Batcher, *};

    const MILLISECOND: Duration = Duration::from_millis(1);

    /// Each call takes `round_trip`, and its size is noted.
    fn batcher(round_trip: Duration) -> (Batcher<(), ()>, Arc<Mutex<Vec<usize>>>) {
        let sizes = Arc::new(Mutex::new(Vec::new()));
        let noted = sizes.clone();
        let call = move |inputs: Vec<()>| {
            noted.lock().push(inputs.len());
            async move {
                sleep(round_trip).await;
                inputs
            }
        };
        (Batcher::with_linger(128, 64, Linger::for_heartbeats(false), call), sizes)
    }

    /// How long each request took, in the test's own time.
    async fn one_every(gap: Duration, batcher: &Batcher<(), ()>) -> Vec<Duration> {
        let timed = async |number: u32| {
            sleep(gap * number).await;
            let began = Instant::now();
            batcher.ask(()).await;
            began.elapsed()
        };
        join_all((0..300).map(timed)).await
    }

    #[tokio::test(start_paused = true)]
    async fn a_lone_request_leaves_at_once() {
        assert_eq!(one_every(10 * MILLISECOND, &batcher(Duration::ZERO).0).await, [Duration::ZERO; 300]);
    }

    #[tokio::test(start_paused = true)]
    async fn steady_requests_share_calls_within_five_milliseconds() {
        let (batcher, sizes) = batcher(Duration::ZERO);
        assert!(one_every(MILLISECOND, &batcher).await.iter().all(|took| *took <= 5 * MILLISECOND));
        assert!(sizes.lock().len() <= 110, "{:?}", sizes.lock());
    }

    #[tokio::test(start_paused = true)]
    async fn a_client_that_waits_for_each_answer_is_hardly_slowed() {
        let (batcher, _) = batcher(MILLISECOND);
        let began = Instant::now();
        for _ in 0..2000 {
            batcher.ask(()).await;
        }
        assert!(began.elapsed() < 2100 * MILLISECOND, "{:?}", began.elapsed());
    }
}
