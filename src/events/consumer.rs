//! Carries the outbox to one consumer: at least once, and in order within a partition.
//!
//! Each consumer has its own cursor and its own loop, so one that is stuck holds up no other.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::future::join_all;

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
        let partitions: Vec<_> = (0..self.site.registry.partitions()).collect();
        let mut failures = 0_u32;
        loop {
            let began = Instant::now();
            let (mut failure, mut delivered, mut more) = (None, false, false);
            for (home, _) in self.tender.homes().into_iter().filter(|(_, state)| state.present().next().is_some()) {
                let batches = self.site.registry.take_entries(&home, &self.name, &partitions, self.batch).await;
                let batches: Vec<_> = batches.into_iter().map(Arc::new).collect();
                let deliveries = join_all(batches.iter().map(|batch| deliver(home.clone(), batch.clone())));
                let results = self.holding(&home, &batches, deliveries).await;
                let done: Vec<_> = batches
                    .iter()
                    .zip(&results)
                    .filter(|(_, result)| result.is_ok())
                    .map(|(batch, _)| &**batch)
                    .collect();
                self.site.registry.acknowledge(&home, &self.name, &done).await;
                delivered |= !done.is_empty();
                more |= done.iter().any(|batch| batch.entries.len() == usize::from(self.batch));
                failure = failure.or(results.into_iter().find_map(Result::err));
            }
            match failure.filter(|_| !delivered) {
                Some(cause) => {
                    if failures == 0 {
                        tracing::warn!(consumer = self.name, "events wait in the outbox: {cause}");
                    }
                    failures += 1;
                    let back_off = (REST * 2_u32.pow(failures.min(12))).min(self.longest_back_off);
                    tokio::time::sleep(back_off.mul_f64(rand::random_range(0.5..1.0))).await;
                }
                None if more => failures = 0,
                None => {
                    failures = 0;
                    tokio::time::sleep((if delivered { REST } else { 2 * REST }).saturating_sub(began.elapsed())).await;
                }
            }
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
