//! Asks other regions for their promises, and gives this region's.

use std::time::Duration;

use futures_util::future::join_all;

use crate::{
    external::{
        peer::calls::{Abstain, Plea, Promise},
        registry::{FenceStep, TURN},
        services::Services,
    },
    model::{fence::Reply, names::Region, operation::Fault, routing::Row},
    part::part,
    routing::Routing,
    sessions::{Enforcer, Maintainer},
};

part! {
    pub(crate) struct Promises {
        uses { services: Services, routing: Routing, maintainer: Maintainer, enforcer: Enforcer }
    }
}

impl Promises {
    pub(super) fn promise_for(&self, home: &Region, row: &Row, period: Duration) -> Promise {
        Promise { home: home.clone(), term: row.term, period, registry: self.routing.registry_id() }
    }

    /// Nobody can take a home over that has no successor.
    pub(super) async fn ask_successor(
        &self,
        home: &Region,
        row: &Row,
        period: Duration,
        is_overdue: bool,
    ) -> Result<bool, Fault> {
        let Some(successor) = &row.successor else { return Ok(true) };
        let call = Plea { promise: self.promise_for(home, row, period), is_overdue };
        self.services.peers.probe(successor, &call).await.map_err(|_| Fault::HomeUnreachable)
    }

    /// For a node that has stepped down. If it is the leader all the same, no other stays, and it may be about to restart.
    pub(crate) async fn ask_for_time_to_restart(&self) {
        let (failover, registry) = (self.services.config().failover.clone(), &self.services.registry);
        if registry.has_followers() {
            tokio::time::sleep(TURN).await;
        }
        self.maintainer.next_round().await;
        let served = self.routing.served_here();
        let has_registry = self.maintainer.away_for().is_some_and(|away| away < failover.takeover_after);
        if registry.is_leader() && has_registry && failover.recovery_time > failover.takeover_after {
            join_all(served.iter().map(|(home, row)| self.ask_successor(home, row, failover.recovery_time, false)))
                .await;
        }
    }

    pub(crate) async fn answer_plea(&self, Plea { promise: call, is_overdue }: &Plea) -> bool {
        let stands_behind = |row: &Row| row.successor.as_ref() == Some(&self.services.region);
        self.give(call, stands_behind, FenceStep::promise(&call.home, call.term, call.period, *is_overdue)).await
    }

    pub(crate) async fn abstain(&self, Abstain(Plea { promise: call, is_overdue }): &Abstain) -> bool {
        self.give(call, |_| true, FenceStep::abstain(&call.home, call.term, *is_overdue)).await
    }

    async fn give(&self, call: &Promise, is_concerned: impl Fn(&Row) -> bool, step: FenceStep) -> bool {
        let table = self.routing.table();
        let Some(row) = table.rows.get(&call.home).filter(|row| row.term == call.term && is_concerned(row)) else {
            return false;
        };
        let is_former =
            call.registry.zip(self.routing.registry_of(&row.served_by)).is_some_and(|(asks, named)| asks != named);
        !is_former
            && !self.enforcer.standings.is_replaced()
            && self.routing.registry_id().is_some()
            && self.services.registry.run_for_fence(step).await == Ok(Reply::Yes)
    }
}
