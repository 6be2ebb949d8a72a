//! Carries the outbox to one consumer: at least once, and in order within a partition.
//!
//! Each consumer has its own cursor and its own loop, so one that is stuck holds up no other.

use std::{
    collections::HashSet,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};

use crate::{
    model::names::Region,
    registry::{Batch, Registry},
    sessions::Tender,
    site::Site,
};

const REST: Duration = Duration::from_millis(50);

pub struct Consumer {
    pub site: Arc<Site>,
    pub tender: Arc<Tender>,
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
        let (mut known, mut homes) = (HashSet::new(), FuturesUnordered::new());
        loop {
            for home in self.tender.homes().into_keys().filter(|home| known.insert(home.clone())) {
                homes.push(self.serve(home, &is_able, &deliver));
            }
            tokio::select! {
                Some(()) = homes.next() => {}
                () = tokio::time::sleep(5 * REST) => {}
            }
        }
    }

    async fn serve<F>(&self, home: Region, is_able: &impl Fn() -> bool, deliver: &impl Fn(Region, Arc<Batch>) -> F)
    where
        F: Future<Output = Result<(), String>>,
    {
        let (registry, mut failures) = (&self.site.registry, 0_u32);
        let partitions: Vec<_> = (0..registry.partitions()).collect();
        loop {
            let began = Instant::now();
            let has_work = self.tender.home(&home).present().next().is_some() && is_able();
            let batches = if has_work {
                registry.take_entries(&home, &self.name, &partitions, self.batch).await
            } else {
                Vec::new()
            };
            let batches: Vec<_> = batches.into_iter().map(Arc::new).collect();
            let deliveries = join_all(batches.iter().map(|batch| deliver(home.clone(), batch.clone())));
            let results = self.holding(&home, &batches, deliveries).await;
            let done: Vec<_> =
                batches.iter().zip(&results).filter(|(_, result)| result.is_ok()).map(|(batch, _)| &**batch).collect();
            registry.acknowledge(&home, &self.name, &done).await;
            let rest = match results.into_iter().find_map(Result::err).filter(|_| done.is_empty()) {
                Some(cause) => {
                    if failures == 0 {
                        tracing::warn!(consumer = self.name, "events wait in the outbox: {cause}");
                    }
                    failures += 1;
                    let back_off = (REST * 2_u32.pow(failures.min(12))).min(self.longest_back_off);
                    back_off.mul_f64(rand::random_range(0.5..1.0))
                }
                None => {
                    failures = 0;
                    if done.iter().any(|batch| batch.entries.len() == usize::from(self.batch)) {
                        continue;
                    }
                    (if done.is_empty() { 2 * REST } else { REST }).saturating_sub(began.elapsed())
                }
            };
            tokio::time::sleep(rest).await;
        }
    }

    /// Keeps the partitions with this node for as long as their delivery takes.
    async fn holding<T>(&self, home: &Region, batches: &[Arc<Batch>], delivery: impl Future<Output = T>) -> T {
        let held: Vec<_> = batches.iter().map(|batch| batch.partition).collect();
        let hold = async {
            loop {
                tokio::time::sleep(Registry::HOLD / 4).await;
                self.site.registry.take_entries(home, &self.name, &held, 0).await;
            }
        };
        tokio::select! {
            result = delivery => result,
            never = hold => never,
        }
    }
}
