//! Watches the inboxes of waiting revocations, and works them off a page at a time.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream};
use tokio::time::{Instant, sleep};

use super::{chores::Chores, contacts::Contacts};
use crate::{
    external::{
        global::{Collection, PoolItems},
        services::Services,
    },
    model::{
        mirror::Item,
        names::Region,
        operation::{Fault, Operation},
        revocation::Revocation,
        routing::Row,
    },
    part::part,
    routing::Routing,
    sessions::{Dispatcher, Enforcer, InboxState, Job, Maintainer, RequestContext},
};

const ROUND: Duration = Duration::from_millis(250);
/// Each pool takes several round trips to the store, so many must be under way.
const POOLS_AT_ONCE: usize = 500;
const LOOKS_AT_ONCE: usize = 8;

/// The note by which a node without the store knows that the inbox is not empty.
fn waiting(home: &Region) -> String {
    format!("revocations:{home}")
}

part! {
    pub(crate) struct InboxWorker {
        uses {
            services: Services,
            routing: Routing,
            maintainer: Maintainer,
            enforcer: Enforcer,
            dispatcher: Dispatcher,
            chores: Chores,
            contacts: Contacts,
        }
    }
}

impl InboxWorker {
    pub(crate) async fn watch_all(self: Arc<Self>) {
        self.routing.for_each_served(|home, _| self.clone().watch_inbox(home)).await;
    }

    async fn watch_inbox(self: Arc<Self>, home: Region) {
        let inboxes = &self.enforcer.inboxes;
        let registry = &self.services.registry;
        inboxes.note_awake(&home, true);
        let stay_awake = async {
            loop {
                inboxes.note_awake(&home, self.maintainer.is_fenced(&home));
                sleep(ROUND / 2).await;
            }
        };
        let look = async {
            let collection = &Collection::pending(&home);
            let mut cleared_at = None::<Instant>;
            let mut latest = None;
            // A distant store takes longer than a round, and the next look must not wait for it.
            let rounds = stream::iter([()]).chain(stream::repeat(()).then(|()| sleep(ROUND)));
            let global = &self.services.global;
            let looks = rounds.map(|()| async move { (Instant::now(), global.is_empty(collection).await) });
            let mut looks = std::pin::pin!(looks.buffer_unordered(LOOKS_AT_ONCE));
            while let Some((began, found)) = looks.next().await {
                if Some(began) < latest {
                    continue;
                }
                latest = Some(began);
                match found {
                    Ok(is_empty) => {
                        inboxes.note_look(&home, began, is_empty);
                        // The registry may lose the note, or come back with an old one, so it is written again and again.
                        if !is_empty || cleared_at.is_none_or(|at| at.elapsed() > 10 * ROUND) {
                            let note: &[u8] = if is_empty { b"" } else { b"1" };
                            let written = registry.keep_note(&waiting(&home), note, None).await;
                            cleared_at = (is_empty && written.is_ok()).then(Instant::now);
                        }
                    }
                    Err(_) => {
                        if let Ok(note) = registry.note(&waiting(&home)).await {
                            inboxes.note_look(&home, began, note.is_none());
                        }
                    }
                }
            }
        };
        tokio::join!(stay_awake, look);
    }

    pub(crate) async fn work_off_all(self: Arc<Self>) {
        let stands_behind = |row: &Row| row.successor.as_ref() == Some(&self.services.region);
        tokio::join!(
            self.routing.for_each_served(|home, _| self.clone().work_off_inbox(home)),
            self.routing.for_each_home(stands_behind, |home, _| self.clone().pass_inbox_on(home)),
        );
    }

    async fn work_off_inbox(self: Arc<Self>, home: Region) {
        let mut cursor = None;
        loop {
            let can_decide = self.maintainer.home(&home).present().any(|gate| gate.open && gate.deadline > gate.now);
            let mut is_getting_on = false;
            if self.enforcer.inboxes.of(&home) == InboxState::Waiting && can_decide {
                let page = self.work_off_page(&home, &mut cursor);
                let result = self.chores.in_turn(&format!("revocations:{home}"), page).await;
                is_getting_on = result == Some(Ok(())) && cursor.is_some();
                self.chores.note_setback(&home, "carrying out waiting revocations", result);
            }
            if !is_getting_on {
                sleep(ROUND).await;
            }
        }
    }

    /// A pool that fails keeps its revocations for the next pass, and holds up no other.
    async fn work_off_page(&self, home: &Region, cursor: &mut Option<String>) -> Result<(), Fault> {
        let collection = Collection::pending(home);
        let (pools, next) = self.services.global.pools(&collection, cursor.clone()).await?;
        *cursor = next;
        let work: Vec<_> = pools.into_iter().map(|found| self.work_off_pool(&collection, found)).collect();
        let results: Vec<_> = stream::iter(work).buffer_unordered(POOLS_AT_ONCE).collect().await;
        let failure = results.iter().find_map(|result| result.as_ref().err().copied());
        self.services.global.remove(&collection, &results.into_iter().flatten().flatten().collect::<Vec<_>>()).await?;
        failure.map_or(Ok(()), Err)
    }

    async fn work_off_pool(&self, collection: &Collection, found: PoolItems) -> Result<Vec<Item>, Fault> {
        let pool = found.pool.clone();
        let items = self.services.global.read_rest(collection, found).await?;
        self.enforcer.carry_out(&pool, &items).await?;
        Ok(items)
    }

    /// A server that lives by its successor's promises cannot read its inbox, so the successor reads it out.
    /// The revocations stay in it until the server can get them to the mirror.
    async fn pass_inbox_on(self: Arc<Self>, home: Region) {
        let collection = Collection::pending(&home);
        let passed = quick_cache::sync::Cache::new(100_000);
        loop {
            sleep(2 * ROUND).await;
            if !self.contacts.is_served_without_store(&home) {
                passed.clear();
                continue;
            }
            let pass_on = async |item: Item| {
                let Some(Revocation { revoke, once }) = item.document().filter(|_| passed.get(&item.handle).is_none())
                else {
                    return;
                };
                let mut job = Job::new(Operation::Revoke(revoke)).acting(once);
                if self.dispatcher.send(&mut job, &mut RequestContext::default()).await.is_ok() {
                    passed.insert(item.handle, ());
                }
            };
            let items =
                self.services.global.pages(&collection, None).flat_map(|page| stream::iter(page.unwrap_or_default()));
            self.chores.in_turn(&format!("revocations:{home}"), items.for_each_concurrent(32, pass_on)).await;
        }
    }
}
