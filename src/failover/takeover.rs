//! The successor's side of the fence: it watches the leases of the homes that it stands behind.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

use super::Failover;
use crate::{
    external::peer::calls::Promise,
    model::{
        fence::Lease,
        names::{Epoch, Region},
        operation::Fault,
        routing::{Action, Logged, Move, Note, Row, State, Table},
        time::Micros,
    },
};

const ROUND: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
struct Sighting {
    term_and_beat: (u64, u64),
    /// Since when this node has seen no other.
    since: Instant,
    last_look: Instant,
    period: Duration,
}

impl Failover {
    pub async fn run_takeovers(self: Arc<Self>) {
        let stands_behind = |row: &Row| row.successor.as_ref() == Some(&self.services.region);
        self.routing.for_each_home(stands_behind, |home, epoch| self.clone().keep_watching(home, epoch)).await;
    }

    async fn keep_watching(self: Arc<Self>, home: Region, epoch: Epoch) {
        let mut sighting = None;
        while let Some(row) =
            self.routing.row(&home, epoch).filter(|row| row.successor.as_ref() == Some(&self.services.region))
        {
            let began = Instant::now();
            let watched = self.watch(&home, &row, sighting).await;
            self.note_setback(&home, "watching its lease as successor", Some(watched.map(drop)));
            // Time without the witness does not count: the server may have missed it too.
            sighting = watched.ok().flatten();
            // The look that finds the period over should not come a round late.
            let left = sighting.and_then(|seen| seen.period.checked_sub(seen.since.elapsed())).unwrap_or(ROUND);
            // A node that is not the leader only keeps an eye on a lease that is being renewed.
            let is_renewed = sighting.is_some_and(|seen| seen.since == seen.last_look);
            let is_relaxed = is_renewed && !self.services.registry.is_leader();
            let round = if is_relaxed {
                (self.services.config().failover.takeover_after / 3).clamp(ROUND, 8 * ROUND)
            } else {
                ROUND
            };
            tokio::time::sleep(left.min(round).saturating_sub(began.elapsed()).max(ROUND / 10)).await;
        }
    }

    pub async fn promise(&self, call: &Promise) -> bool {
        let table = self.routing.table();
        let stands_behind = |row: &&Row| row.term == call.term && row.successor.as_ref() == Some(&self.services.region);
        let Some(row) = table.rows.get(&call.home).filter(stands_behind) else { return false };
        let is_former =
            call.registry.zip(self.routing.registry_of(&row.served_by)).is_some_and(|(asks, named)| asks != named);
        !is_former && self.services.registry.promise(&call.home, call.term, call.period).await == Ok(true)
    }

    async fn watch(
        self: &Arc<Self>,
        home: &Region,
        row: &Row,
        before: Option<Sighting>,
    ) -> Result<Option<Sighting>, Fault> {
        let name = Lease::name(home);
        let failover = self.services.config().failover.clone();
        let Some(stored) = self.services.global.get::<Lease>(&name).await? else {
            return self.replace_lost_lease(home, row).await.map(|()| None);
        };
        let lease = &stored.value;
        let period = failover.takeover_after.max(stored.value.period);
        // Time in which this node was not looking does not count: the whole machine may have stood still.
        let term_and_beat = (row.term, lease.beat);
        let now = Instant::now();
        let longest_gap = (failover.takeover_after / 2).max(3 * ROUND);
        let before =
            before.filter(|before| before.term_and_beat == term_and_beat && now - before.last_look < longest_gap);
        let since = before.map_or(now, |before| before.since);
        let sighting = Sighting { term_and_beat, since, last_look: now, period };
        if lease.epoch > row.epoch {
            return Ok(None);
        }
        let run_out = lease.has_run_out(row.epoch, since.elapsed(), period);
        let wanted = run_out && failover.automatic && self.routing.is_active();
        let is_free =
            |is_revoked| self.services.registry.may_take_over(home, row.term, lease.beat, period, wanted, is_revoked);
        let revocation = lease.revocation(row.epoch);
        if !is_free(revocation.is_some()).await? || !run_out {
            return Ok(Some(sighting));
        }
        let note = match revocation {
            Some(note) => note.clone(),
            None => {
                let reason =
                    format!("{} has not renewed its lease for {}", row.served_by, humantime::format_duration(period));
                let note = Note { by: format!("automatic takeover by {}", self.services.region), reason };
                let revoked = lease.revoked(row.epoch, note.clone());
                // The registry is asked again, since it may have lost its record meanwhile.
                if !self.services.global.swap(&name, Some(&stored), &revoked).await? || !is_free(true).await? {
                    return Ok(Some(sighting));
                }
                note
            }
        };
        self.take_over(home, row, note).await.map(|()| Some(sighting))
    }

    /// A home that has never been served has nothing to lose. Any other's lease went with the store's data,
    /// and its server may have too. The period was lost with it, so the new lease has the longer one.
    async fn replace_lost_lease(&self, home: &Region, row: &Row) -> Result<(), Fault> {
        if row.settled.0 > 0 && self.routing.is_confirmed() {
            let period = self.services.config().failover.recovery_time;
            let lease = Lease { epoch: row.epoch, beat: 0, period, revoked: None };
            self.services.global.swap(&Lease::name(home), None, &lease).await?;
        }
        Ok(())
    }

    async fn take_over(self: &Arc<Self>, home: &Region, row: &Row, note: Note) -> Result<(), Fault> {
        let from = row.served_by.clone();
        let standbys = self.services.config().standbys();
        let moves =
            vec![Move { home: home.clone(), from: from.clone(), to: self.services.region.clone(), epoch: row.epoch }];
        let change = Logged { at: Micros::wall_clock(), action: Action::Fail, region: from, note, moves };
        let same_term = |table: &Table| table.rows.get(home).is_some_and(|stored| stored.term == row.term);
        let make = |table: &mut Table| {
            (same_term(table) && table.apply(change.clone(), &standbys)).then_some(())?;
            // Two regions that took each other over must not leave DNS with none.
            if !table.rows.keys().any(|region| table.is_active(region)) {
                table.rows.get_mut(&self.services.region)?.state = State::Active;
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
