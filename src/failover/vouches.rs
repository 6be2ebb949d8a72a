//! Takes vouches through the global store, and carries them out for the homes that are served here.
//! Between regions they travel with the pings, and within one as notices.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::contacts::Contacts;
use crate::{
    external::{global::Collection, peer::calls::Notice, services::Services, transport::keyed_tasks::KeyedTasks},
    model::{
        mirror::Item,
        names::{Hex, Pool, Region},
        routing::Row,
        vouch::{Reprieve, Vouch},
    },
    part::part,
    routing::Routing,
    sessions::{Enforcer, Maintainer, Vouches},
};

const ROUND: Duration = Duration::from_millis(500);
/// A server that has not answered a ping for this long may be swallowing heartbeats.
const OVERDUE: Duration = Duration::from_millis(1250);

/// All vouches on a home are items of this one pool, so one call reads them.
fn pool_of_vouches(home: &Region) -> Pool {
    Pool { home: home.clone(), policy: Hex([0; 4]), owner: Hex([0; 12]) }
}

part! {
    pub(crate) struct VouchCarrier {
        uses {
            services: Services,
            routing: Routing,
            maintainer: Maintainer,
            enforcer: Enforcer,
            vouches: Vouches,
            contacts: Contacts,
        }
    }
}

impl VouchCarrier {
    pub(crate) async fn run(self: Arc<Self>) {
        let is_concerned =
            |row: &Row| row.served_by == self.services.region || row.successor.as_ref() == Some(&self.services.region);
        tokio::join!(
            self.clone().place_vouches(),
            self.routing.for_each_home(is_concerned, |home, _| self.clone().read_vouches(home)),
            self.routing.for_each_served(|home, _| self.clone().honour_vouches(home)),
        );
    }

    /// A vouch begins before the first heartbeat has timed out, which gives that heartbeat time to count.
    async fn place_vouches(self: Arc<Self>) {
        let vouches = &self.vouches;
        let mut writing = KeyedTasks::new();
        let mut telling = KeyedTasks::new();
        loop {
            let grace = self.services.config().outage.grace;
            for (home, row) in &self.routing.table().rows {
                let silence = match row.served_by == self.services.region {
                    true => self.maintainer.silence(),
                    false => self.contacts.silence_of(&row.served_by),
                };
                if (OVERDUE..grace).contains(&silence) {
                    vouches.place(home, None);
                }
            }
            for vouch in vouches.renew() {
                // The last renewal is not repeated, so it must not be skipped.
                let key = (vouch.home.clone(), vouch.is_over);
                telling.start(key.clone(), || self.clone().tell_own_region(vouch.clone()));
                writing.start(key, || self.clone().write_vouch(vouch));
            }
            let _either_way = timeout(ROUND, vouches.placed.notified()).await;
        }
    }

    async fn write_vouch(self: Arc<Self>, vouch: Vouch) {
        let sent = Instant::now();
        let item = Item::of_document(pool_of_vouches(&vouch.home), vouch.node, vouch.at, &vouch);
        if self.services.global.put(&Collection::vouches(&vouch.home), &[item]).await.is_ok() {
            self.vouches.note_contact(sent, &[vouch]);
        }
    }

    /// The region's other nodes may reach a server that neither this one nor its peers do.
    async fn tell_own_region(self: Arc<Self>, vouch: Vouch) {
        self.enforcer.notices.spread(&[Notice::Holding(vouch)]).await;
    }

    /// The successor reads them too while the server cannot, and its pings pass them on.
    async fn read_vouches(self: Arc<Self>, home: Region) {
        let vouches = &self.vouches;
        let collection = Collection::vouches(&home);
        let pool = pool_of_vouches(&home);
        loop {
            let sent = Instant::now();
            let is_server = self.routing.serves(&home);
            if (is_server || self.contacts.is_served_without_store(&home))
                && let Ok(mut items) = self.services.global.items(&collection, Some(&pool)).await
            {
                vouches.note_contact(sent, &[]);
                vouches.hear(items.iter().filter_map(Item::document));
                items.retain(|item| is_server && item.document().is_some_and(|vouch| vouches.is_spent(&vouch)));
                let _tried_again_next_round = self.services.global.remove(&collection, &items).await;
            }
            let round = if self.services.registry.is_leader() { ROUND } else { 2 * ROUND };
            sleep(round.saturating_sub(sent.elapsed())).await;
        }
    }

    async fn honour_vouches(self: Arc<Self>, home: Region) {
        loop {
            let (reprieve, heard) = self.vouches.take_demands(&home);
            self.maintainer.reprieve(&home, reprieve);
            let recording = join_all(heard.iter().map(|id| self.enforcer.hear(id, 0, None)));
            if !timeout(ROUND, recording).await.is_ok_and(|answers| answers.iter().all(Result::is_ok)) {
                self.maintainer.reprieve(&home, Reprieve::HearAll);
            }
            sleep(ROUND / 2).await;
        }
    }
}
