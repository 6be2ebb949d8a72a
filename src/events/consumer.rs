//! Carries the outbox to one consumer: at least once, and in order within a partition.
//!
//! Each consumer has its own cursor and its own loop, so one that is stuck holds up no other.

use std::{collections::HashSet, pin::pin, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use crate::{
    external::{
        registry::{Batch, Registry},
        services::Services,
    },
    model::names::Region,
    sessions::Maintainer,
};

const REST: Duration = Duration::from_millis(50);
const HELP_AFTER: Duration = Duration::from_millis(400);
/// After so many failures in a row, another node of the region gets to try.
const TRIES_IN_TURN: u32 = 2;
const WARN_EVERY: Duration = Duration::from_secs(60);

/// Programs build it field by field, so the fields keep their released names.
pub struct Consumer {
    pub site: Arc<Services>,
    pub tender: Arc<Maintainer>,
    pub name: String,
    /// How many entries of a partition to take at once.
    pub batch: u16,
    /// The longest wait between tries while the consumer fails.
    pub longest_back_off: Duration,
}

impl Consumer {
    pub async fn run<F>(self, deliver: impl Fn(Region, Arc<Batch>) -> F)
    where
        F: Future<Output = Result<(), String>>,
    {
        self.run_while(|| true, deliver).await;
    }

    /// While `is_able` says no, the entries are left to the region's other nodes.
    pub(crate) async fn run_while<F>(self, is_able: impl Fn() -> bool, deliver: impl Fn(Region, Arc<Batch>) -> F)
    where
        F: Future<Output = Result<(), String>>,
    {
        // Each home has a loop of its own, so that one never waits for another.
        let mut known = HashSet::new();
        let mut homes = FuturesUnordered::new();
        loop {
            for home in self.tender.homes().into_keys().filter(|home| known.insert(home.clone())) {
                homes.push(self.serve(home, &is_able, &deliver));
            }
            tokio::select! {
                Some(()) = homes.next() => {}
                () = sleep(5 * REST) => {}
            }
        }
    }

    /// A partition whose delivery hangs or fails holds up only itself.
    async fn serve<F>(&self, home: Region, is_able: &impl Fn() -> bool, deliver: &impl Fn(Region, Arc<Batch>) -> F)
    where
        F: Future<Output = Result<(), String>>,
    {
        let registry = &self.site.registry;
        let warned_at = Mutex::default();
        let mut partitions = vec![Partition::default(); registry.partitions().into()];
        let mut running = FuturesUnordered::new();
        let mut finished = Vec::new();
        let mut held_at = Instant::now();
        loop {
            let began = Instant::now();
            let busy: Vec<u16> =
                (0..).zip(&partitions).filter(|(_, its)| its.is_busy).map(|(number, _)| number).collect();
            let idle = if is_able() { self.worth_a_look(&home, &partitions) } else { Vec::new() };
            let take = async {
                if held_at.elapsed() >= Registry::HOLD / 4 {
                    held_at = began;
                    registry.take_entries(&home, &self.name, &busy, 0).await;
                }
                registry.take_entries(&home, &self.name, &idle, self.batch).await
            };
            let batches = meanwhile(&mut running, &mut finished, take).await;
            let rest = if batches.is_empty() && busy.is_empty() { 2 * REST } else { REST };
            for batch in batches.into_iter().map(Arc::new) {
                let partition = &mut partitions[usize::from(batch.partition)];
                partition.is_busy = true;
                running.push(self.attempt(deliver(home.clone(), batch.clone()), batch, partition.failures, &warned_at));
            }
            // Those that end together are acknowledged together.
            let all_end = async {
                while let Some(ended) = running.next().await {
                    finished.push(ended);
                }
            };
            let _or_some_go_on = timeout(REST, all_end).await;

            let ended = std::mem::take(&mut finished);
            for (batch, is_delivered) in &ended {
                let partition = &mut partitions[usize::from(batch.partition)];
                let failures = if *is_delivered { 0 } else { partition.failures + 1 };
                let steps_back = failures >= TRIES_IN_TURN && registry.has_other_nodes();
                let left_to_others = steps_back.then(|| Instant::now() + Registry::HOLD + HELP_AFTER);
                *partition = Partition { is_busy: false, failures, left_to_others };
            }
            let done: Vec<_> =
                ended.iter().filter(|(_, is_delivered)| *is_delivered).map(|(batch, _)| &**batch).collect();
            meanwhile(&mut running, &mut finished, registry.acknowledge(&home, &self.name, &done)).await;
            if done.iter().all(|batch| batch.entries.len() < usize::from(self.batch)) {
                meanwhile(&mut running, &mut finished, sleep(rest.saturating_sub(began.elapsed()))).await;
            }
        }
    }

    /// The leader looks at all. The region's other nodes help where entries have been waiting.
    fn worth_a_look(&self, home: &Region, partitions: &[Partition]) -> Vec<u16> {
        let state = self.tender.home(home);
        let is_leader = self.site.registry.is_leader();
        if state.present().next().is_none() {
            return Vec::new();
        }
        let is_behind = |number: u16| {
            let backlog = state.gates.get(usize::from(number)).and_then(|gate| gate.as_ref()?.backlogs.get(&self.name));
            backlog.is_some_and(|backlog| backlog.entries > 0 && backlog.age > HELP_AFTER)
        };
        let is_free = |its: &Partition| !its.is_busy && its.left_to_others.is_none_or(|until| until < Instant::now());
        let free = (0..).zip(partitions).filter(|(_, its)| is_free(its)).map(|(number, _)| number);
        free.filter(|number| is_leader || is_behind(*number)).collect()
    }

    /// The partition stays with this node through the back-off, or another would try it at once.
    async fn attempt(
        &self,
        delivery: impl Future<Output = Result<(), String>>,
        batch: Arc<Batch>,
        failures: u32,
        warned_at: &Mutex<Option<Instant>>,
    ) -> (Arc<Batch>, bool) {
        let Err(cause) = delivery.await else { return (batch, true) };
        if failures == 0 && warned_at.lock().is_none_or(|at| at.elapsed() >= WARN_EVERY) {
            *warned_at.lock() = Some(Instant::now());
            tracing::warn!(consumer = self.name, "events wait in the outbox: {cause}");
        }
        let back_off = (2 * REST * 2_u32.pow(failures.min(12))).min(self.longest_back_off);
        sleep(back_off.mul_f64(rand::random_range(0.5..1.0))).await;
        (batch, false)
    }
}

#[derive(Clone, Default)]
struct Partition {
    is_busy: bool,
    /// In a row.
    failures: u32,
    /// Until this node's hold has lapsed, and another has had time to notice.
    left_to_others: Option<Instant>,
}

/// Keeps the deliveries going while `work` is waited for.
async fn meanwhile<F: Future, T>(
    running: &mut FuturesUnordered<F>,
    finished: &mut Vec<F::Output>,
    work: impl Future<Output = T>,
) -> T {
    let mut work = pin!(work);
    loop {
        tokio::select! {
            result = &mut work => return result,
            Some(ended) = running.next() => finished.push(ended),
        }
    }
}
