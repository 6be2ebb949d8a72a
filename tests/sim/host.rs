//! One simulated process of `homeward serve`, on a paused runtime of its own.

use std::{cell::OnceCell, rc::Rc, sync::Arc, time::Duration};

use tokio::{
    runtime::{Builder, Runtime},
    sync::mpsc,
    task::LocalSet,
    time::Instant,
};

use super::{
    parts::{NodeId, REGIONS},
    seams::RUNNING,
};
use crate::{
    config::Source,
    model::{names::Region, time::Micros},
    node::Node,
};

/// A runtime whose time passes only when it is told to.
pub struct Stepper {
    pub tasks: LocalSet,
    runtime: Runtime,
    /// Timers count whole milliseconds, so the runtime's own time may be a little ahead of this.
    time: Instant,
}

impl Stepper {
    pub fn new() -> Self {
        let runtime = Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        Self { tasks: LocalSet::new(), time: runtime.block_on(async { Instant::now() }), runtime }
    }

    /// Its tasks sleep through `skipped`, and run for `time`.
    pub fn step(&mut self, skipped: Duration, time: Duration) {
        if !skipped.is_zero() {
            self.runtime.block_on(tokio::time::advance(skipped));
        }
        self.time += skipped + time;
        self.tasks.block_on(&self.runtime, async { tokio::time::sleep_until(self.time).await });
    }
}

pub struct Host {
    id: NodeId,
    stepper: Stepper,
    node: Rc<OnceCell<anyhow::Result<Arc<Node>>>>,
    pub paused_for: Duration,
    /// The `takeover_after` of its file, if that sets one.
    pub period: Option<Duration>,
    pub subscription: Option<mpsc::UnboundedSender<Vec<u8>>>,
}

impl Host {
    pub fn start(id: NodeId, file: String, period: Option<Duration>) -> Self {
        let (stepper, node) = (Stepper::new(), Rc::new(OnceCell::new()));
        let (started, config) = (node.clone(), Source::Text(file).load().unwrap());
        stepper.tasks.spawn_local(async move {
            let result = Node::start(config, REGIONS[id.region()].parse().unwrap()).await;
            let _ = started.set(result.inspect_err(|error| tracing::error!("the node exits: {error}")));
        });
        Self { id, stepper, node, paused_for: Duration::ZERO, period, subscription: None }
    }

    /// `None` while it waits for its stores.
    pub fn node(&self) -> Option<&Arc<Node>> {
        self.node.get()?.as_ref().ok()
    }

    pub fn has_exited(&self) -> bool {
        self.node.get().is_some_and(Result::is_err)
    }

    /// Work that the node does not finish is dropped.
    pub fn spawn<F: Future<Output = ()> + 'static>(&self, work: impl FnOnce(Arc<Node>) -> F + 'static) {
        if let Some(node) = self.node().cloned() {
            self.stepper.tasks.spawn_local(async move { work(node).await });
        }
    }

    /// By its own monotonic clock. One that is paused answers nothing, and its clock runs on before it does again.
    pub fn has_grant(&self, home: &Region) -> bool {
        let _in_its_time = self.stepper.runtime.enter();
        self.paused_for.is_zero() && self.node().is_some_and(|node| node.maintainer.has_grant(home))
    }

    pub fn step(&mut self, time: Duration, wall_clock: Micros) {
        RUNNING.set(Some((self.id, wall_clock)));
        self.stepper.step(std::mem::take(&mut self.paused_for), time);
        RUNNING.set(None);
    }
}
