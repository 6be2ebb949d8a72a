//! The successor's side of the fence: it watches the leases of the homes that it stands behind.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use super::{Failover, lease_name};
use crate::{
    model::{
        fence::Lease,
        names::Region,
        operation::Fault,
        routing::{Action, Logged, Move, Note, Row, Table},
        time::Micros,
    },
    peer::calls::Promise,
};

const ROUND: Duration = Duration::from_millis(250);

/// A term and a beat, and since when this node has seen no other.
type Sighting = ((u64, u64), Instant);

impl Failover {
    pub async fn run_takeovers(self: Arc<Self>) {
        let mut sightings: HashMap<Region, Sighting> = HashMap::new();
        loop {
            let table = self.routing.table();
            for (home, row) in table.rows.iter().filter(|(_, row)| row.successor.as_ref() == Some(&self.site.region)) {
                // Time without the witness does not count: the server may have missed it too.
                match self.watch(home, row, sightings.remove(home)).await {
                    Ok(Some(sighting)) => drop(sightings.insert(home.clone(), sighting)),
                    Ok(None) => {}
                    Err(fault) => tracing::debug!("cannot watch the lease of {home}, because {fault}"),
                }
            }
            tokio::time::sleep(ROUND).await;
        }
    }

    pub async fn promise(&self, call: &Promise) -> bool {
        let table = self.routing.table();
        let stands_behind = |row: &Row| row.term == call.term && row.successor.as_ref() == Some(&self.site.region);
        table.rows.get(&call.home).is_some_and(stands_behind)
            && self.site.registry.promise(&call.home, call.term, call.period).await == Ok(true)
    }

    async fn watch(&self, home: &Region, row: &Row, before: Option<Sighting>) -> Result<Option<Sighting>, Fault> {
        let (name, failover) = (lease_name(home), self.site.config().failover.clone());
        // A home that has never been served has nothing to lose.
        let Some(stored) = self.site.global.get::<Lease>(&name).await? else { return Ok(None) };
        let lease = &stored.value;
        let sighting = before
            .filter(|(seen, _)| *seen == (row.term, lease.beat))
            .unwrap_or(((row.term, lease.beat), Instant::now()));
        if lease.epoch > row.epoch {
            return Ok(None);
        }
        let (period, registry) = (failover.takeover_after.max(lease.period), &self.site.registry);
        let run_out = lease.has_run_out(row.epoch, sighting.1.elapsed(), period);
        let revocation = lease.revocation(row.epoch);
        let wanted = run_out && failover.automatic && self.routing.is_active();
        if !registry.may_take_over(home, row.term, lease.beat, period, wanted, revocation.is_some()).await? || !run_out
        {
            return Ok(Some(sighting));
        }
        match revocation {
            Some(note) => self.take_over(home, row, note.clone()).await?,
            // The next round finds the lease revoked, and asks the registry again: it may have lost its record.
            None => {
                let reason =
                    format!("{} has not renewed its lease for {}", row.served_by, humantime::format_duration(period));
                let note = Note { by: format!("automatic takeover by {}", self.site.region), reason };
                self.site.global.swap(&name, Some(&stored), &lease.revoked(row.epoch, note)).await?;
            }
        }
        Ok(Some(sighting))
    }

    async fn take_over(&self, home: &Region, row: &Row, note: Note) -> Result<(), Fault> {
        let (from, standbys) = (row.served_by.clone(), self.site.config().standbys());
        let moves =
            vec![Move { home: home.clone(), from: from.clone(), to: self.site.region.clone(), epoch: row.epoch }];
        let change = Logged { at: Micros::wall_clock(), action: Action::Fail, region: from, note, moves };
        let same_term = |table: &Table| table.rows.get(home).is_some_and(|stored| stored.term == row.term);
        self.routing.update(|table| (same_term(table) && table.apply(change.clone(), &standbys)).then_some(())).await?;
        self.spread_table().await;
        Ok(())
    }
}
