//! Chooses each served home's successor: the first region along the chain of standbys that is best able to take it.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};

use super::{chores::Chores, contacts::Contacts};
use crate::{
    external::services::Services,
    model::{
        fence::TICK,
        names::{Epoch, Region},
        operation::Fault,
        routing::{Row, Table},
    },
    part::part,
    routing::Routing,
};

/// A successor that still stands by makes way only for one that has been the better for this long.
const SETTLED: Duration = Duration::from_secs(4);

/// The note by which a region's nodes learn that a term's promises no longer count.
pub(super) fn retired(home: &Region, term: u64) -> String {
    format!("retired:{home}:{term}")
}

part! {
    pub(crate) struct Successors {
        uses { services: Services, routing: Routing, chores: Chores, contacts: Contacts }
    }
}

impl Successors {
    /// A region that was taken over stands by again once it is fit. One that an operator has taken out does not.
    fn stands_by(&self, table: &Table, region: &Region) -> bool {
        table.is_active(region)
            || table.was_taken_over(region) && (self.contacts.is_fit(region) || self.contacts.is_new())
    }

    fn best_successor(&self, table: &Table) -> Option<Region> {
        let (me, standbys) = (&self.services.region, self.services.config().standbys());
        let is_slow = |region| self.contacts.says_it_is_unfit(region);
        let faults = |region| {
            (self.contacts.handicap_of(region).is_some(), !self.contacts.has_room(region, me), is_slow(region))
        };
        Table::candidates(me, &standbys)
            .filter(|region| self.stands_by(table, region))
            .min_by_key(|region| faults(*region))
            .cloned()
    }

    pub async fn run(self: Arc<Self>) {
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
                None => !self.contacts.is_new() || best.0.as_ref().is_some_and(|region| table.is_active(region)),
            };
            let is_due = best.0 != row.successor && (is_urgent || best.1.elapsed() >= SETTLED);
            if is_due && self.services.registry.is_leader() && self.routing.is_confirmed() || retiring == Some(row.term)
            {
                let result = self.name_successor(&home, &row, &best.0, &mut retiring).await;
                self.chores.note_setback(&home, "naming its successor", Some(result));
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
