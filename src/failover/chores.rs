//! What the loops that look after a home have in common: taking turns, giving way, and saying what fails.

use std::{collections::HashMap, pin::pin, time::Duration};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use crate::{
    external::services::Services,
    model::{names::Region, operation::Fault},
    part::part,
    routing::Routing,
};

const LOCK: Duration = Duration::from_secs(3);
/// Work that fails for less than this is only tried again.
const BRIEF: Duration = Duration::from_secs(2);
/// A node that answers this many requests a second is busy.
const BUSY: f64 = 1_000.0;
/// It then rests this many times as long as a step took.
const REST: u32 = 4;
/// A step that takes longer is waiting for the store, and lets the next one begin.
const LONGEST_STEP: Duration = Duration::from_millis(25);

/// Work that has failed at every try for a while.
struct Setback {
    since: Instant,
    is_logged: bool,
}

part! {
    pub(crate) struct Chores {
        uses { services: Services, routing: Routing }
        owns {
            setbacks: Mutex<HashMap<(Region, &'static str), Setback>>,
            stepping: tokio::sync::Mutex<()>,
        }
    }
}

impl Chores {
    /// Does work with the global store unless another node of the region is at it. A node that has lost the
    /// store leaves the work to those that have not.
    pub(super) async fn in_turn<T>(&self, name: &str, work: impl Future<Output = T>) -> Option<T> {
        let has_store = self.routing.is_confirmed() || !self.services.config().global.is_set();
        if !has_store || !self.services.registry.take_lock(name, LOCK).await {
            return None;
        }
        let keep_lock = async {
            loop {
                sleep(LOCK / 3).await;
                self.services.registry.take_lock(name, LOCK).await;
            }
        };
        tokio::select! {
            result = work => Some(result),
            never = keep_lock => never,
        }
    }

    /// Does a step of work that no request waits for, so that it takes only a fifth of a busy node's time.
    pub(super) async fn giving_way<T>(&self, step: impl Future<Output = T>) -> T {
        let turn = self.stepping.lock().await;
        let mut step = pin!(step);
        let began = Instant::now();
        let requests = self.services.metrics.requests();
        let done = timeout(LONGEST_STEP, &mut step).await;
        let took = began.elapsed();
        let answered = self.services.metrics.requests() - requests;
        let rest = async move {
            if answered as f64 > BUSY * took.as_secs_f64() {
                sleep(REST * took.min(LONGEST_STEP)).await;
            }
            drop(turn);
        };
        let finished = async {
            match done {
                Ok(result) => result,
                Err(_) => step.await,
            }
        };
        tokio::join!(finished, rest).0
    }

    /// Warns once when work keeps failing. `None` stands for work that was not tried.
    pub(super) fn note_setback(&self, home: &Region, work: &'static str, result: Option<Result<(), Fault>>) {
        let mut setbacks = self.setbacks.lock();
        let key = (home.clone(), work);
        match result {
            Some(Ok(())) => drop(setbacks.remove(&key)),
            Some(Err(fault)) => {
                let setback = setbacks.entry(key).or_insert(Setback { since: Instant::now(), is_logged: false });
                if setback.since.elapsed() > BRIEF && !std::mem::replace(&mut setback.is_logged, true) {
                    tracing::warn!("{home}: {work} keeps failing, because {}", self.explain(fault));
                }
            }
            None => {}
        }
    }

    /// A fault with what this node knows of its cause.
    pub(crate) fn explain(&self, fault: Fault) -> String {
        let global = &self.services.global;
        match fault {
            Fault::RegistryUnavailable if self.services.registry.is_down() => {
                match self.routing.objection_to_registry() {
                    Some(objection) => objection,
                    None if self.routing.is_watching_rival() => {
                        "its Redis is new, and waits until the one before it shows no sign of life".into()
                    }
                    None => self.services.registry.complaint(),
                }
            }
            Fault::GlobalStoreUnavailable => match self.routing.objection_to_store() {
                Some(objection) => objection.into(),
                None if global.breaker().is_open() => global.breaker().complaint(),
                None if global.is_full() => "the global store is full".into(),
                None => fault.to_string(),
            },
            _ => fault.to_string(),
        }
    }
}
