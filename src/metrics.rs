//! The counters that requests add to. Gauges are read from the node's state at each scrape.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use prometheus_client::{
    metrics::{counter::Counter, family::Family, histogram::Histogram},
    registry::Registry,
};

use crate::model::{names::Region, operation::Fault};

type Fixed<const N: usize> = [(&'static str, &'static str); N];
pub type Labels = Vec<(&'static str, String)>;

const SECONDS: [f64; 13] = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0];

/// Labels come from fixed lists and from the configuration, never from a request.
pub struct Metrics {
    operations: Family<Fixed<2>, Counter>,
    latency: Family<Fixed<1>, Histogram>,
    degraded: Family<Fixed<1>, Counter>,
    shed: Family<Fixed<1>, Counter>,
    held: Family<Fixed<1>, Counter>,
    peer_calls: Family<Labels, Counter>,
    forwards: Family<Labels, Counter>,
    unknown_plans: Family<Labels, Counter>,
    set_aside: Family<Labels, Counter>,
    sweeps: Family<Labels, Counter>,
    forwarded: Mutex<BTreeMap<Region, u64>>,
    requests: AtomicU64,
    pub(crate) slowed: Counter,
    pub registry_failovers: Counter,
    pub socket_deliveries: Counter,
    pub broadcasts_lost: Counter,
}

impl Default for Metrics {
    fn default() -> Self {
        Self {
            operations: Family::default(),
            latency: Family::new_with_constructor(|| Histogram::new(SECONDS)),
            degraded: Family::default(),
            shed: Family::default(),
            held: Family::default(),
            peer_calls: Family::default(),
            forwards: Family::default(),
            unknown_plans: Family::default(),
            set_aside: Family::default(),
            sweeps: Family::default(),
            forwarded: Mutex::default(),
            requests: AtomicU64::new(0),
            slowed: Counter::default(),
            registry_failovers: Counter::default(),
            socket_deliveries: Counter::default(),
            broadcasts_lost: Counter::default(),
        }
    }
}

impl Metrics {
    pub fn operation(&self, operation: &'static str, result: &'static str, took: Duration) {
        self.operations.get_or_create(&[("operation", operation), ("result", result)]).inc();
        self.latency.get_or_create(&[("operation", operation)]).observe(took.as_secs_f64());
        self.requests.fetch_add(1, Relaxed);
    }

    pub fn degraded(&self, cause: Fault) {
        self.degraded.get_or_create(&[("cause", cause.as_str())]).inc();
    }

    pub fn shed(&self, operation: &'static str) {
        self.shed.get_or_create(&[("operation", operation)]).inc();
    }

    pub(crate) fn held(&self, result: &'static str) {
        self.held.get_or_create(&[("result", result)]).inc();
    }

    pub(crate) fn unknown_plan(&self, policy: &str) {
        self.unknown_plans.get_or_create(&vec![("policy", policy.into())]).inc();
    }

    pub(crate) fn sweep(&self, policy: &str) {
        self.sweeps.get_or_create(&vec![("policy", policy.into())]).inc();
    }

    pub(crate) fn set_aside_by(&self, consumer: &str) -> Counter {
        self.set_aside.get_or_create(&vec![("consumer", consumer.into())]).clone()
    }

    pub fn peer_call(&self, peer: &Region) {
        self.peer_calls.get_or_create(&vec![("peer", peer.to_string())]).inc();
    }

    pub fn forwards(&self, peer: &Region, answered: bool, count: usize) {
        let result = if answered { "ok" } else { "failed" };
        self.forwards.get_or_create(&vec![("peer", peer.to_string()), ("result", result.into())]).inc_by(count as u64);
        *self.forwarded.lock().entry(peer.clone()).or_default() += if answered { count as u64 } else { 0 };
    }

    pub(crate) fn requests(&self) -> u64 {
        self.requests.load(Relaxed)
    }

    /// All requests so far, and those forwarded to each peer.
    pub fn traffic(&self) -> (u64, BTreeMap<Region, u64>) {
        (self.requests(), self.forwarded.lock().clone())
    }

    pub fn register(&self, registry: &mut Registry) {
        registry.register("operations", "Requests by operation and result", self.operations.clone());
        registry.register("operation_seconds", "Time to answer a request", self.latency.clone());
        registry.register("degraded", "Answers that could not be confirmed or made durable", self.degraded.clone());
        registry.register("socket_deliveries", "Messages written to sockets", self.socket_deliveries.clone());
        registry.register(
            "broadcasts_lost",
            "Messages for sockets that did not reach another region, or this node",
            self.broadcasts_lost.clone(),
        );
        registry.register("unknown_plans", "Look-ups of a plan that the policy lacks", self.unknown_plans.clone());
        registry.register("events_set_aside", "Events that a sink kept refusing", self.set_aside.clone());
        registry.register("sweeps", "Visits to pools that had lapsed sessions, or may have", self.sweeps.clone());
        registry.register("shed", "Requests refused because the node was overloaded", self.shed.clone());
        registry.register("slowed", "Writes that were held back because the mirror was behind", self.slowed.clone());
        registry.register("held", "Requests that waited for a takeover, or found no room to", self.held.clone());
        registry.register("peer_calls", "Calls to each peer, other than pings", self.peer_calls.clone());
        registry.register("forwards", "Requests forwarded to each peer", self.forwards.clone());
        registry.register(
            "registry_failovers",
            "Times that another Redis process took over",
            self.registry_failovers.clone(),
        );
    }
}
