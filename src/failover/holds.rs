//! Takes holds through the global store, and carries them out for the homes that are served here.
//! Between regions they travel with the pings, and within one as notices.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::Failover;
use crate::{
    external::{global::Collection, peer::calls::Notice, transport::keyed_tasks::KeyedTasks},
    model::{
        hold::{Hold, Reprieve},
        mirror::Item,
        names::{Hex, Pool, Region},
        routing::Row,
    },
};

const ROUND: Duration = Duration::from_millis(500);
/// A server that has not answered a ping for this long may be swallowing heartbeats.
const OVERDUE: Duration = Duration::from_millis(1250);

/// All holds on a home are items of this one pool, so one call reads them.
fn pool_of_holds(home: &Region) -> Pool {
    Pool { home: home.clone(), policy: Hex([0; 4]), owner: Hex([0; 12]) }
}

impl Failover {
    pub(crate) async fn run_holds(self: Arc<Self>) {
        let is_concerned =
            |row: &Row| row.served_by == self.services.region || row.successor.as_ref() == Some(&self.services.region);
        tokio::join!(
            self.clone().place_holds(),
            self.routing.for_each_home(is_concerned, |home, _| self.clone().read_holds(home)),
            self.routing.for_each_served(|home, _| self.clone().honour_holds(home)),
        );
    }

    /// A hold begins before the first heartbeat has timed out, which gives that heartbeat time to count.
    async fn place_holds(self: Arc<Self>) {
        let holds = &self.sessions.holds;
        let mut writing = KeyedTasks::new();
        let mut telling = KeyedTasks::new();
        loop {
            let grace = self.services.config().outage.grace;
            for (home, row) in &self.routing.table().rows {
                let silence = match row.served_by == self.services.region {
                    true => self.maintainer.silence(),
                    false => self.silence_of(&row.served_by),
                };
                if (OVERDUE..grace).contains(&silence) {
                    holds.place(home, None);
                }
            }
            for hold in holds.renew() {
                // The last renewal is not repeated, so it must not be skipped.
                let key = (hold.home.clone(), hold.is_over);
                telling.start(key.clone(), || self.clone().tell_own_region(hold.clone()));
                writing.start(key, || self.clone().write_hold(hold));
            }
            let _either_way = timeout(ROUND, holds.placed.notified()).await;
        }
    }

    async fn write_hold(self: Arc<Self>, hold: Hold) {
        let sent = Instant::now();
        let item = Item::of_document(pool_of_holds(&hold.home), hold.node, hold.at, &hold);
        if self.services.global.put(&Collection::holds(&hold.home), &[item]).await.is_ok() {
            self.sessions.holds.note_contact(sent, &[hold]);
        }
    }

    /// The region's other nodes may reach a server that neither this one nor its peers do.
    async fn tell_own_region(self: Arc<Self>, hold: Hold) {
        self.enforcer.notices.spread(&[Notice::Holding(hold)]).await;
    }

    /// The successor reads them too while the server cannot, and its pings pass them on.
    async fn read_holds(self: Arc<Self>, home: Region) {
        let holds = &self.sessions.holds;
        let collection = Collection::holds(&home);
        let pool = pool_of_holds(&home);
        loop {
            let sent = Instant::now();
            let is_server = self.routing.serves(&home);
            if (is_server || self.is_served_without_store(&home))
                && let Ok(mut items) = self.services.global.items(&collection, Some(&pool)).await
            {
                holds.note_contact(sent, &[]);
                holds.hear(items.iter().filter_map(Item::document));
                items.retain(|item| is_server && item.document().is_some_and(|hold| holds.is_spent(&hold)));
                let _tried_again_next_round = self.services.global.remove(&collection, &items).await;
            }
            let round = if self.services.registry.is_leader() { ROUND } else { 2 * ROUND };
            sleep(round.saturating_sub(sent.elapsed())).await;
        }
    }

    async fn honour_holds(self: Arc<Self>, home: Region) {
        loop {
            let (reprieve, heard) = self.sessions.holds.take_demands(&home);
            self.maintainer.reprieve(&home, reprieve);
            let recording = join_all(heard.iter().map(|id| self.enforcer.hear(id, 0, None)));
            if !timeout(ROUND, recording).await.is_ok_and(|answers| answers.iter().all(Result::is_ok)) {
                self.maintainer.reprieve(&home, Reprieve::HearAll);
            }
            sleep(ROUND / 2).await;
        }
    }
}
