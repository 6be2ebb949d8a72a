//! The server's side of the fence: it earns the right to admit, a period at a time.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures_util::future::join_all;
use parking_lot::Mutex;

use super::{Failover, lease_name};
use crate::{
    global::Shelf,
    model::{
        document,
        fence::{self, Lease},
        mirror::Content,
        names::Region,
        operation::Fault,
        routing::{Row, Table},
        time::Micros,
    },
    peer::calls::Promise,
    registry::Gate,
};

const ROUND: Duration = Duration::from_millis(250);

/// The last beat that this node wrote for each home.
type Beats = Mutex<HashMap<Region, u64>>;

/// The note by which a region's nodes learn that a term's successor may no longer be asked.
fn retired(home: &Region, term: u64) -> String {
    format!("retired:{home}:{term}")
}

async fn in_time<T>(patience: Duration, work: impl Future<Output = Result<T, Fault>>) -> Result<T, Fault> {
    tokio::time::timeout(patience, work).await.unwrap_or(Err(Fault::GlobalStoreUnavailable))
}

impl Failover {
    pub async fn run_leases(self: Arc<Self>) {
        let beats = Beats::default();
        loop {
            let round = async {
                let served = self.routing.served_here();
                join_all(served.iter().map(|(home, row)| self.keep_serving(home, row, &beats))).await;
            };
            self.tender.renewing.round(ROUND, round).await;
        }
    }

    async fn keep_serving(&self, home: &Region, row: &Row, beats: &Beats) {
        let failover = self.site.config().failover.clone();
        // These times were read before asking, so a deadline can only come too early.
        let state = self.tender.home(home);
        let current = |gate: &Gate| gate.epoch == row.epoch;
        // A registry with a shard down is left to the successor, if there is one to take it.
        let hands_over = failover.automatic && row.successor.is_some();
        if !(state.all(current) || !hands_over && state.present().any(current)) {
            return;
        }
        let (period, grant) = (failover.takeover_after, fence::grant(failover.takeover_after));
        // Whoever finds the lease due renews it, so the region's other nodes need not.
        let due = state.present().any(|gate| gate.deadline < gate.now.plus(grant - period / 8));
        // A store that hangs must leave time to ask for a promise, unless time has run out already.
        let patience = if state.is_fenced() { grant / 2 } else { period / 8 };
        let reachable = self.apply_pending(home, patience).await != Err(Fault::GlobalStoreUnavailable);
        if due {
            let renewed = if reachable {
                in_time(patience, self.renew(home, row, period, beats)).await
            } else {
                Err(Fault::GlobalStoreUnavailable)
            };
            if renewed == Ok(true) || renewed.is_err() && self.is_promised(home, row, period).await {
                let deadline =
                    |gate: &Option<Gate>| gate.as_ref().map_or(Micros::default(), |gate| gate.now.plus(grant));
                self.tender.grant(home, row.epoch, state.gates.iter().map(deadline).collect());
                self.tender.next_round().await;
            }
        }
        if reachable && let Err(fault) = self.name_successor(home, row).await {
            tracing::debug!("{home} keeps its successor for now, because {fault}");
        }
    }

    /// False when the lease has been taken away, or another node of this region was quicker.
    async fn renew(&self, home: &Region, row: &Row, period: Duration, beats: &Beats) -> Result<bool, Fault> {
        let name = lease_name(home);
        let stored = self.site.global.get::<Lease>(&name).await?;
        let current = stored.as_ref().map(|stored| &stored.value);
        let written = beats.lock().remove(home);
        if current.zip(written).is_some_and(|(lease, written)| lease.beat < written) {
            // Only a store that was restored from an older copy counts backwards.
            let change = |deployment: &mut _| {
                self.routing.reincarnate(deployment);
                true
            };
            self.routing.update_deployment(change).await?;
        }
        // A lease that is missing may have been revoked before the store lost it.
        if current.is_none() && !self.routing.is_confirmed() {
            return Err(Fault::GlobalStoreUnavailable);
        }
        let Some(lease) = Lease::renewed(current, row.epoch, period) else {
            self.routing.polling.hurry();
            return Ok(false);
        };
        let renewed = self.site.global.swap(&name, stored.as_ref(), &lease).await?;
        beats.lock().insert(home.clone(), lease.beat - u64::from(!renewed));
        Ok(renewed)
    }

    async fn is_promised(&self, home: &Region, row: &Row, period: Duration) -> bool {
        let promised = match &row.successor {
            Some(successor) => {
                let call = Promise { home: home.clone(), term: row.term, period };
                self.site.peers.probe(successor, &call).await == Ok(true)
            }
            None => true,
        };
        promised && self.site.registry.note(&retired(home, row.term)).await == Ok(None)
    }

    /// Keeps the successor an active region. The old one's promises stop counting here before the
    /// table names the new one, which then waits a full period.
    async fn name_successor(&self, home: &Region, row: &Row) -> Result<(), Fault> {
        let wanted = self.routing.table().successor_of(&self.site.region, &self.site.config().standbys(), |_| true);
        if wanted == row.successor || !self.routing.is_confirmed() {
            return Ok(());
        }
        self.site.registry.keep_note(&retired(home, row.term), b"1", Some(Duration::from_secs(30 * 86_400))).await?;
        let rename = |table: &mut Table| {
            let stored = table.rows.get_mut(home).filter(|stored| stored.term == row.term)?;
            (stored.successor, stored.term) = (wanted.clone(), row.term + 1);
            Some(())
        };
        self.routing.update(rename).await.map(drop)
    }

    /// Carries out the revocations that found this home away.
    async fn apply_pending(&self, home: &Region, patience: Duration) -> Result<(), Fault> {
        let shelf = Shelf::pending(home);
        for items in in_time(patience, self.site.global.items(&shelf, None)).await?.chunks(64) {
            let revocations: Vec<_> = items
                .iter()
                .filter_map(|item| match &item.content {
                    Content::Settings { packed } => document::decode(packed).ok(),
                    _ => None,
                })
                .collect();
            let results = join_all(revocations.iter().map(|revoke| self.enforcer.revoke_pending(revoke))).await;
            results.into_iter().collect::<Result<(), _>>()?;
            self.site.global.remove(&shelf, items).await?;
        }
        Ok(())
    }
}
