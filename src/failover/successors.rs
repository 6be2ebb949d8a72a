//! Chooses each served home's successor: the first region along the chain of standbys that is best able to take it.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};

use super::Failover;
use crate::model::{
    fence::TICK,
    names::{Epoch, Region},
    operation::Fault,
    routing::{Row, Table},
};

/// A region that has not said for this long that it is fit is not.
const LATELY: Duration = Duration::from_secs(2);
/// One that has answered no ping for this long is not just far away.
const SILENT: Duration = Duration::from_secs(3);
/// A successor that still stands by makes way only for one that has been the better for this long.
const SETTLED: Duration = Duration::from_secs(4);

/// The note by which a region's nodes learn that a term's promises no longer count.
pub(super) fn retired(home: &Region, term: u64) -> String {
    format!("retired:{home}:{term}")
}

impl Failover {
    /// Whether the region could serve a home well: it can be called, its registry is quick, it reaches the store, and
    /// the store or a peer
    /// is near enough to give it grants in time.
    pub(super) fn is_fit(&self, region: &Region) -> bool {
        if *region != self.services.region {
            return self.fit_at.lock().get(region).is_some_and(|at| at.elapsed() < LATELY);
        }
        let (config, peers) = (self.services.config(), &self.services.peers);
        let to_peers =
            config.regions.keys().filter(|peer| *peer != region).map(|peer| *peers.peer(peer).round_trip.lock());
        let to_store = self.routing.round_trip_to_store().map(|time| 2 * time);
        let is_near = to_peers.chain([to_store]).flatten().any(|time| time < config.failover.takeover_after / 2);
        let is_in_use = self.is_callable() && !self.enforcer.standings.is_replaced();
        is_near && is_in_use && self.routing.is_confirmed() && self.maintainer.is_quick(config.registry.timeout / 2)
    }

    /// What keeps the region from taking any home over.
    pub(super) fn handicap_of(&self, region: &Region) -> Option<&'static str> {
        let answer = self.answered.lock().get(region).copied().filter(|answer| answer.at.elapsed() < SILENT);
        let own = || (self.routing.has_registry(), self.routing.is_confirmed());
        let theirs = answer.map(|answer| (answer.has_registry, answer.has_store));
        match (*region == self.services.region).then(own).or(theirs) {
            None => Some("does not answer"),
            Some((false, _)) => Some("has lost its registry"),
            Some((_, false)) => Some("cannot reach the global store"),
            Some(_) => None,
        }
    }

    /// Whether `region` has the capacity for all that `server` serves, by the last counts.
    pub(super) fn has_room(&self, region: &Region, server: &Region) -> bool {
        let Some(capacity) = self.services.config().regions.get(region).and_then(|its| its.capacity) else {
            return true;
        };
        let (table, counted) = (self.routing.table(), self.counted.lock());
        let homes = table.served_by(region).chain(table.served_by(server));
        homes.filter_map(|(home, _)| counted.get(home)).sum::<u64>() <= capacity
    }

    /// A region that was taken over stands by again once it is fit. One that an operator has taken out does not.
    fn stands_by(&self, table: &Table, region: &Region) -> bool {
        table.is_active(region)
            || table.was_taken_over(region) && (self.is_fit(region) || self.began.elapsed() < LATELY)
    }

    fn best_successor(&self, table: &Table) -> Option<Region> {
        let (me, standbys) = (&self.services.region, self.services.config().standbys());
        let is_slow = |region| self.answered.lock().get(region).is_some_and(|answer| answer.is_fit == Some(false));
        let faults = |region| (self.handicap_of(region).is_some(), !self.has_room(region, me), is_slow(region));
        Table::candidates(me, &standbys)
            .filter(|region| self.stands_by(table, region))
            .min_by_key(|region| faults(*region))
            .cloned()
    }

    pub(super) async fn keep_successors(self: Arc<Self>) {
        self.routing.for_each_served(|home, epoch| self.clone().keep_successor(home, epoch)).await;
    }

    async fn keep_successor(self: Arc<Self>, home: Region, epoch: Epoch) {
        let mut best = (None, Instant::now());
        // Once a term is retired it must end, even if its successor is the best again.
        let mut retiring = None;
        let mut logged = (self.routing.table().log.last().cloned(), None);
        while let Some(row) = self.routing.row(&home, epoch) {
            let table = self.routing.table();
            let wanted = self.best_successor(&table);
            if wanted != best.0 {
                best = (wanted, Instant::now());
            }
            if table.log.last() != logged.0.as_ref() {
                logged = (table.log.last().cloned(), Some(Instant::now()));
            }
            // A standby that has just been restored is expected in its place at once.
            let is_restored = |region: &Region| {
                let is_of_it = logged.0.as_ref().is_some_and(|last| last.region == *region) && table.is_active(region);
                is_of_it && logged.1.is_some_and(|at: Instant| at.elapsed() < SETTLED)
            };
            let is_urgent = match &row.successor {
                Some(successor) => !self.stands_by(&table, successor) || best.0.as_ref().is_some_and(is_restored),
                None => self.began.elapsed() >= LATELY || best.0.as_ref().is_some_and(|region| table.is_active(region)),
            };
            let is_due = best.0 != row.successor && (is_urgent || best.1.elapsed() >= SETTLED);
            if is_due && self.services.registry.is_leader() && self.routing.is_confirmed() || retiring == Some(row.term)
            {
                let result = self.name_successor(&home, &row, &best.0, &mut retiring).await;
                self.note_setback(&home, "naming its successor", Some(result));
            }
            sleep(TICK).await;
        }
    }

    /// The old successor's promises stop counting here before the table names the new one, which then waits a period.
    async fn name_successor(
        &self,
        home: &Region,
        row: &Row,
        wanted: &Option<Region>,
        retiring: &mut Option<u64>,
    ) -> Result<(), Fault> {
        // A store that takes no write now would leave the home without promises, when it may need them most.
        self.routing.update(|_| Some(())).await?;
        *retiring = Some(row.term);
        let keep = Some(Duration::from_secs(30 * 86_400));
        self.services.registry.keep_note(&retired(home, row.term), b"1", keep).await?;
        let rename = |table: &mut Table| {
            let stored = table.rows.get_mut(home).filter(|stored| stored.term == row.term)?;
            (stored.successor, stored.term) = (wanted.clone(), row.term + 1);
            Some(())
        };
        self.routing.update_at_once(rename).await.map(drop)
    }
}
