//! Other ways to the store, for a node whose own is down: another replica of a DynamoDB table, or a peer's way.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use futures_util::{FutureExt, future::select_ok};
use tokio::time::{sleep, timeout};

use super::{Attempt, Backend, GlobalStore, errands::Lender, on_way};
use crate::external::services::Services;

const ROUND: Duration = Duration::from_millis(250);
/// Each kind of way has this much of a start on the next.
const HEAD_START: Duration = Duration::from_millis(200);
/// The node's own way must answer so many times in a row before it is taken again.
const STEADY: u32 = 8;
/// Any document will do.
const PROBED: &str = "deployment";

pub(super) enum Way {
    #[cfg_attr(not(feature = "dynamodb"), expect(dead_code, reason = "only DynamoDB has replicas"))]
    Replica(Backend),
    Peer(Lender),
}

pub(super) struct Detour {
    pub way: Way,
    /// For an operator.
    name: String,
}

impl GlobalStore {
    /// What the calls go through, while that is not this node's own way.
    pub(crate) fn detour(&self) -> Option<String> {
        self.detour.load().as_ref().map(|detour| detour.name.clone())
    }

    /// `incarnation` is the deployment's. A peer lends only a store of the same, and so never one that the other has left.
    pub(crate) async fn keep_a_way(&self, services: Weak<Services>, incarnation: impl Fn() -> u64) {
        let mut answers = 0;
        loop {
            sleep(ROUND).await;
            if self.breaker.is_open() && !self.breaker.is_barred() {
                answers = 0;
                if let Some(found) = self.first_to_answer(self.detours(&services, incarnation())).await {
                    self.take(found);
                }
            } else if self.detour.load().is_some() {
                // The detour may fail meanwhile, and must not wait for this.
                let is_broken = async {
                    while !self.breaker.is_open() {
                        sleep(ROUND).await;
                    }
                };
                answers = tokio::select! {
                    result = self.probe(None) => if result.is_ok() { answers + 1 } else { 0 },
                    () = is_broken => 0,
                };
                if answers >= STEADY {
                    self.take(None);
                }
            }
        }
    }

    fn detours(&self, services: &Weak<Services>, incarnation: u64) -> Vec<Detour> {
        let Some(own) = services.upgrade() else { return Vec::new() };
        let mut detours = Vec::new();
        #[cfg(feature = "dynamodb")]
        if let Backend::Dynamo(store) = &self.backend {
            let config = own.config();
            let names: std::collections::BTreeSet<_> =
                config.regions.values().flat_map(|its| &its.aws_region).collect();
            detours.extend(names.into_iter().filter_map(|name| {
                let way = Way::Replica(Backend::Dynamo(store.in_other_region(name)?));
                Some(Detour { way, name: format!("its replica in {name}") })
            }));
        }
        detours.extend(own.peers.names().into_iter().map(|region| Detour {
            name: format!("the region {region}"),
            way: Way::Peer(Lender::new(services.clone(), region, incarnation)),
        }));
        detours
    }

    /// `Some(None)` stands for the node's own way.
    async fn first_to_answer(&self, detours: Vec<Detour>) -> Option<Option<Detour>> {
        let tries = detours.into_iter().map(Some).chain([None]).map(|detour| {
            async move {
                let rank = detour.as_ref().map_or(0, |detour| if matches!(detour.way, Way::Peer(_)) { 2 } else { 1 });
                sleep(rank * HEAD_START).await;
                self.probe(detour.as_ref()).await.map(|()| detour)
            }
            .boxed()
        });
        select_ok(tries.collect::<Vec<_>>()).await.ok().map(|(found, _)| found)
    }

    async fn probe(&self, detour: Option<&Detour>) -> Attempt<()> {
        let read = async { on_way!(self, detour, store => store.get(PROBED)) };
        timeout(self.timeout, read).await.map_err(|_| "timed out")?.map(drop)
    }

    fn take(&self, detour: Option<Detour>) {
        match (&detour, self.detour()) {
            (Some(new), old) if old.as_ref() != Some(&new.name) => {
                tracing::warn!("this node's own way to the global store is down, so it goes through {}", new.name);
            }
            (None, Some(_)) => tracing::info!("this node's own way to the global store is back"),
            _ => {}
        }
        self.detour.store(detour.map(Arc::new));
        self.breaker.succeeded();
    }
}
