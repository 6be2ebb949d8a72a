//! Clears the directory of owners who have not come back, and of the entries of earlier incarnations.
//!
//! No node relies on an entry past its date, and one that wants to must first extend it. So an entry that is
//! deleted by compare-and-set, well after its date and with no session at its home, is in nobody's use.

use std::{sync::Arc, time::Duration};

use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::chores::Chores;
use crate::{
    config::Home,
    external::{global::Stored, services::Services},
    model::{
        document,
        mirror::Item,
        names::{Digest, Pool, Region},
        operation::Fault,
    },
    part::part,
    routing::{
        Routing,
        directory::{Directory, ENTRIES, Entry, read_entry_name},
    },
    sessions::Enforcer,
};

const LONGEST_ROUND: Duration = Duration::from_secs(60);
/// Between pages, so that a pass is no burden to the store.
const PAUSE: Duration = Duration::from_millis(100);
const AT_ONCE: usize = 64;

/// How far a pass has come. The registry keeps it until the next is due.
#[derive(Default, Serialize, Deserialize)]
struct Pass {
    cursor: Option<String>,
    is_over: bool,
}

part! {
    pub(crate) struct DirectoryCleanup {
        uses { services: Services, routing: Routing, directory: Directory, enforcer: Enforcer, chores: Chores }
    }
}

impl DirectoryCleanup {
    pub(crate) async fn run(self: Arc<Self>) {
        self.routing.for_each_served(|home, _| self.clone().keep_forgetting(home)).await;
    }

    async fn keep_forgetting(self: Arc<Self>, home: Region) {
        let between_passes = self.services.config().global.forget_owners_after / 8;
        loop {
            sleep(LONGEST_ROUND.min(between_passes)).await;
            let name = format!("forgetting:{home}:{}", self.routing.deployment().incarnation);
            let result = self.chores.in_turn(&name, self.pass_through_directory(&home, &name, between_passes)).await;
            self.chores.note_setback(&home, "forgetting owners who have left", result);
        }
    }

    async fn pass_through_directory(&self, home: &Region, note: &str, keep_note: Duration) -> Result<(), Fault> {
        let kept = self.services.registry.note(note).await?;
        let mut pass: Pass = kept.and_then(|bytes| document::decode(&bytes).ok()).unwrap_or_default();
        while !pass.is_over {
            let (entries, next) = self.services.global.documents::<Entry>(ENTRIES, pass.cursor).await?;
            for some in entries.chunks(AT_ONCE) {
                let reviews: Vec<_> = some.iter().map(|(name, stored)| self.review(home, name, stored)).collect();
                try_join_all(reviews).await?;
            }
            pass = Pass { is_over: next.is_none(), cursor: next };
            self.services.registry.keep_note(note, &document::encode(&pass), Some(keep_note)).await?;
            sleep(PAUSE).await;
        }
        Ok(())
    }

    async fn review(&self, home: &Region, name: &str, stored: &Stored<Entry>) -> Result<(), Fault> {
        let entry = &stored.value;
        let current = self.routing.deployment().incarnation;
        let Some((incarnation, owner)) = read_entry_name(name) else { return Ok(()) };
        if incarnation < current {
            return self.services.global.discard(name, stored).await.map(drop);
        }
        let is_due = entry.until.is_none() || self.directory.is_long_past(entry);
        if !is_due || entry.claim.home != *home || incarnation > current {
            return Ok(());
        }
        // An entry from a release without dates may be cached for ever, so its time begins now.
        if entry.until.is_none() || self.lives_at(home, owner).await? {
            self.directory.extend(name, stored).await.map(drop)
        } else {
            self.services.global.discard(name, stored).await.map(drop)
        }
    }

    async fn lives_at(&self, home: &Region, owner: Digest) -> Result<bool, Fault> {
        let config = self.services.settings.load_full();
        let policies: Vec<_> = config.all_policies().collect();
        for policy in policies {
            let pool = Pool { home: home.clone(), policy: policy.tag, owner };
            if policy.home == Home::Owner && self.enforcer.copy(&pool).await?.iter().any(Item::proves_home) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
