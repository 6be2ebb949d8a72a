//! Keeps this node on the agreed terms of the policies, and changes them.

use super::Routing;
use crate::{
    config::{Agreed, Config},
    external::global::Stored,
    model::{document, operation::Fault},
};

/// The document in the global store, and the registry's copy of it.
pub(crate) const POLICIES: &str = "policies";

impl Routing {
    /// Changes the agreed terms by compare-and-set, and puts the result in force on this node.
    pub(crate) async fn update_policies(&self, mut change: impl FnMut(&mut Agreed)) -> Result<(), Fault> {
        for _ in 0..20 {
            let known = self.services.config().agreed.clone();
            let stored: Option<Stored<Agreed>> = self.services.global.get(POLICIES).await?;
            let in_store = stored.as_ref().map(|stored| stored.value.clone()).unwrap_or_default();
            // A store that is behind this node has lost data, and gets the newer terms back.
            let mut agreed = if in_store.version < known.version { known } else { in_store.clone() };
            change(&mut agreed);
            if agreed != in_store {
                agreed.version += 1;
                if !self.services.global.swap(POLICIES, stored.as_ref(), &agreed).await? {
                    continue;
                }
            }
            self.adopt_policies(agreed);
            return Ok(());
        }
        Err(Fault::GlobalStoreUnavailable)
    }

    /// Through the registry, a node that cannot reach the global store learns what its region knows.
    pub(super) async fn share_policies(&self) {
        let Ok(kept) = self.services.registry.note(POLICIES).await else { return };
        let kept: Agreed = kept.and_then(|bytes| document::decode(&bytes).ok()).unwrap_or_default();
        let known = self.services.config().agreed.clone();
        if kept.version < known.version {
            let _retried_next_round = self.services.registry.keep_note(POLICIES, &document::encode(&known), None).await;
        }
        self.adopt_policies(kept);
    }

    /// Replaces the settings by a file's. Its policies keep the terms that are agreed.
    pub(crate) fn put_in_force(&self, file: &Config) {
        self.services.settings.rcu(|old| following(file, &old.agreed));
    }

    pub(crate) fn adopt_policies(&self, agreed: Agreed) {
        if agreed.version <= self.services.config().agreed.version {
            return;
        }
        let newest =
            |old: &Config| following(old, if old.agreed.version > agreed.version { &old.agreed } else { &agreed });
        self.services.settings.rcu(|old| newest(old));
    }
}

fn following(config: &Config, agreed: &Agreed) -> Config {
    let mut config = config.clone();
    config.follow(agreed.clone());
    config
}
