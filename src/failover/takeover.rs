//! The successor's side of the fence: it watches the leases of the homes that it stands behind.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::Failover;
use crate::{
    model::{
        fence::Lease,
        names::{Epoch, Region},
        operation::Fault,
        routing::{Action, Logged, Move, Note, Row, State, Table},
        time::Micros,
    },
    peer::calls::Promise,
};

const ROUND: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
struct Sighting {
    term_and_beat: (u64, u64),
    /// Since when this node has seen no other.
    since: Instant,
    last_look: Instant,
}

impl Failover {
    pub async fn run_takeovers(self: Arc<Self>) {
        let stands_behind = |row: &Row| row.successor.as_ref() == Some(&self.site.region);
        self.routing.for_each_home(stands_behind, |home, epoch| self.clone().keep_watching(home, epoch)).await;
    }

    async fn keep_watching(self: Arc<Self>, home: Region, epoch: Epoch) {
        let mut sighting = None;
        while let Some(row) =
            self.routing.row(&home, epoch).filter(|row| row.successor.as_ref() == Some(&self.site.region))
        {
            let watched = self.watch(&home, &row, sighting).await;
            self.note_setback(&home, "watching its lease as successor", Some(watched.map(drop)));
            // Time without the witness does not count: the server may have missed it too.
            sighting = watched.ok().flatten();
            tokio::time::sleep(ROUND).await;
        }
    }

    pub async fn promise(&self, call: &Promise) -> bool {
        let table = self.routing.table();
        let stands_behind = |row: &&Row| row.term == call.term && row.successor.as_ref() == Some(&self.site.region);
        let Some(row) = table.rows.get(&call.home).filter(stands_behind) else { return false };
        let is_former =
            call.registry.zip(self.routing.registry_of(&row.served_by)).is_some_and(|(asks, named)| asks != named);
        !is_former && self.site.registry.promise(&call.home, call.term, call.period).await == Ok(true)
    }

    async fn watch(
        self: &Arc<Self>,
        home: &Region,
        row: &Row,
        before: Option<Sighting>,
    ) -> Result<Option<Sighting>, Fault> {
        let (name, failover) = (Lease::name(home), self.site.config().failover.clone());
        // A home that has never been served has nothing to lose.
        let Some(stored) = self.site.global.get::<Lease>(&name).await? else { return Ok(None) };
        let lease = &stored.value;
        // Time in which this node was not looking does not count: the whole machine may have stood still.
        let (term_and_beat, now, longest_gap) =
            ((row.term, lease.beat), Instant::now(), (failover.takeover_after / 2).max(3 * ROUND));
        let before =
            before.filter(|before| before.term_and_beat == term_and_beat && now - before.last_look < longest_gap);
        let sighting = Sighting { term_and_beat, since: before.map_or(now, |before| before.since), last_look: now };
        if lease.epoch > row.epoch {
            return Ok(None);
        }
        let (period, registry) = (failover.takeover_after.max(lease.period), &self.site.registry);
        let run_out = lease.has_run_out(row.epoch, sighting.since.elapsed(), period);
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

    async fn take_over(self: &Arc<Self>, home: &Region, row: &Row, note: Note) -> Result<(), Fault> {
        let (from, standbys) = (row.served_by.clone(), self.site.config().standbys());
        let moves =
            vec![Move { home: home.clone(), from: from.clone(), to: self.site.region.clone(), epoch: row.epoch }];
        let change = Logged { at: Micros::wall_clock(), action: Action::Fail, region: from, note, moves };
        let same_term = |table: &Table| table.rows.get(home).is_some_and(|stored| stored.term == row.term);
        let make = |table: &mut Table| {
            (same_term(table) && table.apply(change.clone(), &standbys)).then_some(())?;
            // Two regions that took each other over must not leave DNS with none.
            if !table.rows.keys().any(|region| table.is_active(region)) {
                table.rows.get_mut(&self.site.region)?.state = State::Active;
            }
            Some(())
        };
        self.routing.update(make).await?;
        // This task ends with the epoch that it watched.
        let this = self.clone();
        tokio::spawn(async move { this.spread_table().await });
        Ok(())
    }
}
