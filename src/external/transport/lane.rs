//! Bounds the work that is on its way to one target, so that a crowd waits here and not there.
//!
//! A lane widens while work waits and the target keeps its pace, and narrows when answers come late. Time in the queue
//! counts towards no timeout, so a target that is merely busy is not taken for a dead one.

use std::{
    ops::RangeInclusive,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::{Instant, timeout},
};

use crate::model::operation::Fault;

const LONGEST_QUEUE: usize = 10_000;
/// An answer is late when it takes this much longer than the quickest. Leases wait at the same target.
const SLACK: Duration = Duration::from_millis(250);
const ALWAYS_LATE: Duration = Duration::from_secs(1);
/// A lane that has had no late answer for this long can be expected to widen.
const CALM: Duration = Duration::from_secs(5);

pub(crate) struct Lane {
    places: Semaphore,
    widths: RangeInclusive<f64>,
    patience: Option<Duration>,
    waiting: AtomicUsize,
    inside: AtomicUsize,
    pace: Mutex<Pace>,
}

struct Pace {
    width: f64,
    usual: Duration,
    /// With when it was seen. It rises by a millisecond a second, since a target may move away.
    quickest: (Duration, Instant),
    late_at: Option<Instant>,
}

struct Counted<'a>(&'a AtomicUsize);

impl<'a> Counted<'a> {
    fn among(count: &'a AtomicUsize) -> Self {
        count.fetch_add(1, Relaxed);
        Self(count)
    }
}

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Lane {
    /// No work waits for longer than `patience`, and what would wait for most of it is refused at once.
    /// Without one, nothing is refused.
    pub fn new(widths: RangeInclusive<u32>, patience: Option<Duration>) -> Self {
        let (least, most) = widths.into_inner();
        let pace =
            Pace { width: least.into(), usual: Duration::ZERO, quickest: (ALWAYS_LATE, Instant::now()), late_at: None };
        Self {
            places: Semaphore::new(least as usize),
            widths: least.into()..=most.into(),
            patience,
            waiting: AtomicUsize::new(0),
            inside: AtomicUsize::new(0),
            pace: Mutex::new(pace),
        }
    }

    /// How many wait or are under way.
    pub fn count(&self) -> usize {
        self.inside.load(Relaxed)
    }

    pub fn run<T>(&self, work: impl Future<Output = Result<T, Fault>>) -> impl Future<Output = Result<T, Fault>> {
        self.run_wide(1, work)
    }

    /// For work that takes several places, which are no more than the lane's least width.
    pub fn run_wide<T>(
        &self,
        places: u32,
        work: impl Future<Output = Result<T, Fault>>,
    ) -> impl Future<Output = Result<T, Fault>> {
        self.run_timed(places, work.map(|result| (result, None)))
    }

    /// For work that knows how long its target took. The rest of its time is this node's own, and narrows nothing.
    pub async fn run_timed<T>(
        &self,
        places: u32,
        work: impl Future<Output = (Result<T, Fault>, Option<Duration>)>,
    ) -> Result<T, Fault> {
        let _inside = Counted::among(&self.inside);
        let turn = match self.places.try_acquire_many(places) {
            Ok(turn) => turn,
            Err(_) => Box::pin(self.wait_for(places)).await.ok_or(Fault::Overloaded)?,
        };
        let began = Instant::now();
        let (result, took) = work.await;
        self.learn(turn, began, took, result.is_ok());
        result
    }

    async fn wait_for(&self, places: u32) -> Option<SemaphorePermit<'_>> {
        let ahead = self.waiting.load(Relaxed);
        let _waiting = Counted::among(&self.waiting);
        let turn = self.places.acquire_many(places);
        match self.patience {
            None => turn.await.ok(),
            Some(patience) if ahead >= LONGEST_QUEUE || self.time_for(ahead) > patience * 2 / 3 => None,
            Some(patience) => timeout(patience, turn).await.ok()?.ok(),
        }
    }

    fn time_for(&self, count: usize) -> Duration {
        let pace = self.pace.lock();
        let width = if pace.late_at.is_some_and(|at| at.elapsed() < CALM) { pace.width } else { *self.widths.end() };
        pace.usual.mul_f64(count as f64 / width)
    }

    /// In one round trip, the width grows by half or is halved.
    fn learn(&self, mut turn: SemaphorePermit, began: Instant, took: Option<Duration>, has_succeeded: bool) {
        let now = Instant::now();
        let (took, mut pace) = (took.unwrap_or(now - began), self.pace.lock());
        let quickest = pace.quickest.0 + now.saturating_duration_since(pace.quickest.1) / 1_000;
        if has_succeeded {
            pace.usual = (15 * pace.usual + (now - began)) / 16;
            pace.quickest = (quickest.min(took), now);
        }
        let step = turn.num_permits() as f64 / 2.0;
        let before = pace.width;
        if took > ALWAYS_LATE.min(quickest + SLACK) {
            (pace.width, pace.late_at) = (self.widths.start().max(before - step), Some(now));
            turn.split(before as usize - pace.width as usize).into_iter().for_each(SemaphorePermit::forget);
        } else if has_succeeded && self.waiting.load(Relaxed) > 0 {
            pace.width = self.widths.end().min(before + step);
            self.places.add_permits(pace.width as usize - before as usize);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;
    use tokio::time::{sleep, sleep_until};

    use super::*;

    const DISTANCE: Duration = Duration::from_millis(70);

    /// Works its calls off in order, whether or not their callers still wait. They give up after 2 s.
    struct Target {
        each: Duration,
        free_at: Mutex<Instant>,
        slowest: Mutex<Duration>,
    }

    impl Target {
        fn doing(per_second: u32) -> Self {
            Self {
                each: Duration::from_secs(1) / per_second,
                free_at: Instant::now().into(),
                slowest: Mutex::default(),
            }
        }

        async fn call(&self) -> Result<(), Fault> {
            let done_at = {
                let (mut free_at, mut slowest) = (self.free_at.lock(), self.slowest.lock());
                *free_at = Instant::now().max(*free_at) + self.each;
                *slowest = (*free_at - Instant::now()).max(*slowest);
                *free_at + DISTANCE
            };
            timeout(Duration::from_secs(2), sleep_until(done_at)).await.map_err(|_| Fault::GlobalStoreUnavailable)
        }
    }

    /// For each client: how often it was served in 20 s, and its longest wait for any answer.
    async fn crowd(clients: usize, target: &Target) -> Vec<(u32, Duration)> {
        let lane = &Lane::new(50..=4_000, Some(Duration::from_secs(8)));
        let end = Instant::now() + Duration::from_secs(20);
        let client = async |_| {
            let (mut served, mut longest) = (0, Duration::ZERO);
            while Instant::now() < end {
                let asked = Instant::now();
                let result = lane.run(target.call()).await;
                longest = longest.max(asked.elapsed());
                match result {
                    Ok(()) => served += u32::from(Instant::now() < end),
                    Err(Fault::Overloaded) => sleep(Duration::from_secs(1)).await,
                    Err(fault) => panic!("{fault}"),
                }
            }
            (served, longest)
        };
        join_all((0..clients).map(client)).await
    }

    #[tokio::test(start_paused = true)]
    async fn a_target_does_as_much_for_a_crowd_as_it_can_and_is_never_kept_long() {
        for (per_second, clients) in [(300, 600), (300, 8_000), (3_000, 8_000)] {
            let target = Target::doing(per_second);
            let results = crowd(clients, &target).await;
            let served: u32 = results.iter().map(|(served, _)| served).sum();
            assert!(served > 18 * per_second, "{served} of {per_second} a second, for {clients}");
            assert!(results.iter().all(|(_, longest)| *longest < Duration::from_secs(9)));
            assert!(*target.slowest.lock() < Duration::from_millis(600), "{:?}", target.slowest);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn what_would_wait_too_long_is_refused_at_once() {
        let lane = Lane::new(1..=1, Some(Duration::from_secs(3)));
        let work = async || {
            let asked = Instant::now();
            let result = lane.run(async { sleep(Duration::from_millis(100)).map(Ok).await }).await;
            (result, asked.elapsed())
        };
        for _ in 0..100 {
            work().await.0.unwrap();
        }
        let results = join_all((0..30).map(|_| work())).await;
        assert!(results[..21].iter().all(|(result, _)| result.is_ok()));
        assert_eq!(results[23..], [(Err(Fault::Overloaded), Duration::ZERO); 7]);
        assert_eq!(lane.count(), 0);
    }
}
