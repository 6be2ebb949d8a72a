//! Drives the fence of `model/fence`: it tells that the time and what the node knows, and makes its calls.
//!
//! Each home has a loop of its own, and nothing in it grows with the data.

mod calls;
mod deadlines;
pub(super) mod promises;

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use self::{calls::Caller, promises::Promises};
use super::{chores::Chores, contacts::Contacts, pings::Pings};
use crate::{
    external::services::Services,
    model::{
        fence::{Event, Fence, Lease, Server, Successor, View},
        names::{Epoch, Region},
        routing::{Note, Row},
    },
    part::part,
    routing::Routing,
    sessions::{Enforcer, Maintainer},
};

part! {
    pub(crate) struct Fences {
        uses {
            services: Services,
            routing: Routing,
            maintainer: Maintainer,
            enforcer: Enforcer,
            chores: Chores,
            contacts: Contacts,
            pings: Pings,
            promises: Promises,
        }
        owns {
            /// The leases of the homes that this region is taking over.
            claims: Mutex<HashMap<Region, Lease>>,
        }
    }
}

impl Fences {
    pub async fn run_leases(self: Arc<Self>) {
        self.routing.for_each_served(|home, epoch| self.clone().keep_serving(home, epoch)).await;
    }

    pub async fn run_takeovers(self: Arc<Self>) {
        let stands_behind = |row: &Row| row.successor.as_ref() == Some(&self.services.region);
        self.routing.for_each_home(stands_behind, |home, epoch| self.clone().keep_watching(home, epoch)).await;
    }

    async fn keep_serving(self: Arc<Self>, home: Region, epoch: Epoch) {
        // That round makes the gates.
        self.maintainer.next_round().await;
        let claim = self.claims.lock().remove(&home).filter(|lease| lease.epoch.0 + 1 == epoch.0);
        self.drive(&home, epoch, Fence::Server(Server::new(claim)), |_| true).await;
    }

    async fn keep_watching(self: Arc<Self>, home: Region, epoch: Epoch) {
        let me = &self.services.region;
        while let Some(first) = self.routing.row(&home, epoch).filter(|row| row.successor.as_ref() == Some(me)) {
            let lease = if first.served_by == home { "its lease".into() } else { format!("the lease of {home}") };
            let reason = format!("{} has not renewed {lease} for", first.served_by);
            let fence = Fence::Successor(Successor::new(Note::of_takeover(me, reason)));
            self.drive(&home, epoch, fence, |row| row.term == first.term).await;
        }
    }

    /// Returns when the home's row is no longer one that the fence was made for.
    async fn drive(self: &Arc<Self>, home: &Region, epoch: Epoch, mut fence: Fence, is_current: impl Fn(&Row) -> bool) {
        let began = Instant::now();
        let caller = &Caller::new(self, home, began);
        let mut calls = FuturesUnordered::new();
        loop {
            let event = tokio::select! {
                biased;
                Some(answer) = calls.next() => answer,
                () = sleep_until(began + fence.next_tick()) => Event::Tick,
            };
            let Some(row) = self.routing.row(home, epoch).filter(&is_current) else { return };
            let (now, granted_until) = (began.elapsed(), fence.granted_until());
            for call in fence.step(now, &self.view(home, &row), event) {
                let row = row.clone();
                calls.push(async move { Event::Answer { reply: caller.call(&call, &row).await, call, sent: now } });
            }
            if fence.granted_until() > granted_until {
                self.maintainer.note_grant(home, began + fence.granted_until());
            }
        }
    }

    /// Where nothing takes over by itself, a short period would only fence a node that stalls.
    fn period_of(&self, row: &Row) -> Duration {
        let config = self.services.config();
        let has_standby = config.regions.get(&row.served_by).is_some_and(|region| region.standby.is_some());
        let failover = &config.failover;
        if failover.automatic && has_standby { failover.takeover_after } else { failover.recovery_time }
    }

    fn view(&self, home: &Region, row: &Row) -> View {
        let (config, me) = (self.services.config(), &self.services.region);
        let is_server = row.served_by == *me;
        let may_take_over = !is_server && config.failover.automatic;
        View {
            epoch: row.epoch,
            period: if is_server { self.period_of(row) } else { config.failover.takeover_after },
            recovery_time: config.failover.recovery_time,
            is_leader: self.services.registry.is_leader(),
            has_store: self.routing.is_confirmed(),
            is_changing: self.routing.table().may_close(home),
            registry_age: self.maintainer.registry_age(),
            quick: config.registry.timeout / 2,
            is_callable: self.contacts.is_callable(),
            is_successor_fit: config.failover.automatic
                && row.successor.as_ref().is_some_and(|region| self.contacts.is_fit(region)),
            may_take_over: may_take_over
                && !self.enforcer.standings.is_replaced()
                && self.contacts.has_room(me, &row.served_by),
            has_run: row.settled.0 > 0,
        }
    }
}
