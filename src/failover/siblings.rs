//! What a region's nodes tell each other of their troubles, through notes in its registry.
//!
//! A node with a trouble says so, and one that lacks nothing answers. While all is well, they only read.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::{contacts::Contacts, troubles::Troubles};
use crate::{
    external::services::Services,
    model::{admin::Trouble, document, names::Handle},
    part::part,
    routing::Routing,
};

const ROUND: Duration = Duration::from_secs(1);
pub(super) const KEPT: Duration = Duration::from_millis(2500);
/// Each note is kept under all of these tags, which lie in different thirds of a Cluster's slots.
const TAGS: [&str; 3] = ["{b}", "{c}", "{a}"];

part! {
    pub(crate) struct Siblings {
        uses { services: Services, routing: Routing, contacts: Contacts, troubles: Troubles }
        owns {
            theirs: Mutex<Vec<Trouble>>,
        }
    }
}

impl Siblings {
    /// Those of one other node that this one does not have.
    pub(super) fn troubles(&self) -> Vec<Trouble> {
        self.theirs.lock().clone()
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let me = self.services.registry.node();
        loop {
            sleep(ROUND).await;
            if self.routing.registry_id().is_none() {
                continue;
            }
            let (own, is_sound) = (self.troubles.own(), self.contacts.hearsay.lock().is_sound());
            let mut others =
                self.read_notes("troubled").await.into_iter().filter_map(|note| document::decode(&note).ok());
            let other = others.find(|(node, _): &(Handle, Vec<Trouble>)| *node != me);
            if !own.is_empty() || self.contacts.hearsay.lock().is_lacking() {
                let note = document::encode(&(me, &own));
                let (_, answers) = tokio::join!(self.keep_notes("troubled", &note), self.read_notes("sound"));
                self.contacts.hearsay.lock().note_sibling(answers.iter().any(|node| *node != me.bytes()));
            }
            if other.is_some() && is_sound {
                self.keep_notes("sound", &me.bytes()).await;
            }
            let is_news = |its: &Trouble| own.iter().all(|mine| (&mine.home, &mine.cause) != (&its.home, &its.cause));
            let theirs = other.into_iter().flat_map(|(_, troubles)| troubles).filter(is_news);
            *self.theirs.lock() = theirs
                .map(|its| Trouble { detail: format!("on another of its nodes, {}", its.detail), ..its })
                .collect();
        }
    }

    async fn read_notes(&self, name: &str) -> Vec<Vec<u8>> {
        let read = |key: String| async move { self.services.registry.note(&key).await.ok().flatten() };
        join_all(self.names_of(name).into_iter().map(read).collect::<Vec<_>>()).await.into_iter().flatten().collect()
    }

    async fn keep_notes(&self, name: &str, note: &[u8]) {
        let keep = |key: String| async move { self.services.registry.keep_note(&key, note, Some(KEPT)).await };
        let _kept_again_next_round = join_all(self.names_of(name).into_iter().map(keep).collect::<Vec<_>>()).await;
    }

    fn names_of(&self, note: &str) -> Vec<String> {
        let count = if self.services.registry.is_cluster() { TAGS.len() } else { 1 };
        TAGS[..count].iter().map(|tag| format!("{note}{tag}")).collect()
    }
}
