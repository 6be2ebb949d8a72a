//! The server's side of the fence: it earns the right to admit, a period at a time.
//!
//! Each home has a loop of its own, and nothing in it grows with the data.

use std::{pin::pin, sync::Arc, time::Duration};

use tokio::time::{Instant, sleep, timeout};

use super::Failover;
use crate::{
    external::{global::Stored, peer::calls::Promise, registry::Gate},
    model::{
        fence::{self, Lease},
        names::{Epoch, Region},
        operation::Fault,
        routing::{Row, Table},
        time::Micros,
    },
};

/// Between looks at the deadline, which cost no call.
const ROUND: Duration = Duration::from_millis(50);
const RETRY: Duration = Duration::from_millis(250);

/// The lease as this node last wrote it, and when.
type Written = Option<(Stored<Lease>, Instant)>;

/// The note by which a region's nodes learn that a term's successor may no longer be asked.
fn retired(home: &Region, term: u64) -> String {
    format!("retired:{home}:{term}")
}

impl Failover {
    pub async fn run_leases(self: Arc<Self>) {
        tokio::join!(
            self.routing.for_each_served(|home, epoch| self.clone().keep_serving(home, epoch)),
            self.routing.for_each_served(|home, epoch| self.clone().keep_successor(home, epoch)),
            self.routing.for_each_served(|home, epoch| self.clone().keep_asking_for_time(home, epoch)),
        );
    }

    async fn keep_serving(self: Arc<Self>, home: Region, epoch: Epoch) {
        let mut written = None;
        let mut warned = None;
        self.maintainer.next_round().await;
        while let Some(row) = self.routing.row(&home, epoch) {
            // Where nothing takes over by itself, a short period would only fence a node that stalls.
            let config = self.services.settings.load_full();
            let has_standby = config.regions.get(&self.services.region).is_some_and(|region| region.standby.is_some());
            let failover = &config.failover;
            let period =
                if failover.automatic && has_standby { failover.takeover_after } else { failover.recovery_time };
            let Some(deadlines) = self.deadlines_if_due(&home, &row, period) else {
                sleep(ROUND).await;
                continue;
            };
            let began = Instant::now();
            let earned = self.earn(&home, &row, period, &mut written).await;
            self.note_setback(&home, "renewing its lease", Some(earned.map(drop)));
            if earned != Ok(true) {
                sleep(RETRY.min(period / 16)).await;
                continue;
            }
            self.maintainer.grant(&home, epoch, deadlines);
            self.maintainer.next_round().await;
            let took = began.elapsed();
            if !fence::is_steady(period, took) && warned.is_none_or(|at: Instant| at.elapsed().as_secs() >= 60) {
                let millis = took.as_millis();
                let period = humantime::format_duration(period);
                tracing::warn!(
                    "renewing the lease of {home} took {millis} ms, too long for a failover.takeover_after of {period}"
                );
                warned = Some(Instant::now());
            }
        }
    }

    /// What a renewal that begins now would grant each partition. The times were read before asking, so a
    /// deadline can only come too early.
    fn deadlines_if_due(&self, home: &Region, row: &Row, period: Duration) -> Option<Vec<Micros>> {
        let state = self.maintainer.home(home);
        let grant = fence::grant(period);
        let current = |gate: &Gate| gate.epoch == row.epoch;
        // A registry with a shard down is left to the successor, if there is one to take it.
        let hands_over = self.services.config().failover.automatic && row.successor.is_some();
        let is_fit = state.all(current) || !hands_over && state.present().any(current);
        // The leader renews it, and the region's other nodes only when that fails.
        let used = if self.services.registry.is_leader() { period / 8 } else { period * 3 / 8 };
        let is_due = state.present().any(|gate| gate.deadline < gate.now.plus(grant - used));
        let deadline = |gate: &Option<Gate>| gate.as_ref().map_or(Micros::default(), |gate| gate.now.plus(grant));
        (is_fit && is_due && self.routing.registry_id().is_some()).then(|| state.gates.iter().map(deadline).collect())
    }

    /// Renews the lease, or gets the successor's promise if the store fails or is slow.
    /// False when the lease has been taken away, or another node of this region was quicker.
    async fn earn(&self, home: &Region, row: &Row, period: Duration, written: &mut Written) -> Result<bool, Fault> {
        let mut renewal = pin!(self.renew(home, row, period, written));
        let mut promise = pin!(self.is_promised(home, row, period));
        let or_else = |is_promised: bool, fault| if is_promised { Ok(true) } else { Err(fault) };
        let renewed = match timeout(period / 8, &mut renewal).await {
            Ok(renewed) => renewed,
            Err(_) => tokio::select! {
                renewed = &mut renewal => renewed,
                is_promised = &mut promise => return if is_promised { Ok(true) } else { renewal.await },
            },
        };
        match renewed {
            // A successor that hangs must leave time to try the store again.
            Err(fault) => or_else(timeout(period / 4, promise).await.unwrap_or(false), fault),
            renewed => renewed,
        }
    }

    /// One round trip while the lease is as this node last wrote it.
    async fn renew(&self, home: &Region, row: &Row, period: Duration, written: &mut Written) -> Result<bool, Fault> {
        let name = Lease::name(home);
        let (stored, age) = match written.take().filter(|(_, at)| at.elapsed() < period) {
            Some((own, at)) => (Some(own), at.elapsed()),
            None => (self.services.global.get::<Lease>(&name).await?, Duration::ZERO),
        };
        // A lease that is missing may have been revoked before the store lost it.
        if stored.is_none() && !self.routing.is_confirmed() {
            return Err(Fault::GlobalStoreUnavailable);
        }
        let current = stored.as_ref().map(|stored| &stored.value);
        let period = current.map_or(period, |lease| lease.next_period(row.epoch, period, age));
        let Some(lease) = Lease::renewed(current, row.epoch, period) else {
            self.routing.polling.hurry();
            return Ok(false);
        };
        let is_renewed = self.services.global.swap(&name, stored.as_ref(), &lease).await?;
        *written = is_renewed.then(|| (Stored::written(lease), Instant::now()));
        Ok(is_renewed)
    }

    async fn is_promised(&self, home: &Region, row: &Row, period: Duration) -> bool {
        self.ask_for_promise(home, row, period).await
            && self.services.registry.note(&retired(home, row.term)).await == Ok(None)
    }

    pub(super) async fn ask_for_promise(&self, home: &Region, row: &Row, period: Duration) -> bool {
        let Some(successor) = &row.successor else { return true };
        let call = Promise { home: home.clone(), term: row.term, period, registry: self.routing.registry_id() };
        self.services.peers.probe(successor, &call).await == Ok(true)
    }

    async fn keep_successor(self: Arc<Self>, home: Region, epoch: Epoch) {
        while let Some(row) = self.routing.row(&home, epoch) {
            let result = self.name_successor(&home, &row).await;
            self.note_setback(&home, "naming its successor", Some(result));
            sleep(RETRY).await;
        }
    }

    /// Keeps the successor an active region. The old one's promises stop counting here before the
    /// table names the new one, which then waits a full period.
    async fn name_successor(&self, home: &Region, row: &Row) -> Result<(), Fault> {
        let wanted =
            self.routing.table().successor_of(&self.services.region, &self.services.config().standbys(), |_| true);
        if wanted == row.successor || !self.routing.is_confirmed() {
            return Ok(());
        }
        self.services
            .registry
            .keep_note(&retired(home, row.term), b"1", Some(Duration::from_secs(30 * 86_400)))
            .await?;
        let rename = |table: &mut Table| {
            let stored = table.rows.get_mut(home).filter(|stored| stored.term == row.term)?;
            (stored.successor, stored.term) = (wanted.clone(), row.term + 1);
            Some(())
        };
        self.routing.update(rename).await.map(drop)
    }
}
