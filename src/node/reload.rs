//! What SIGHUP changes.

use std::sync::atomic::Ordering::Relaxed;

use super::{Node, consumers};
use crate::config::{Config, Source};

impl Node {
    /// Puts the file's settings in force, or none of them.
    pub fn reload(&self, source: &Source) {
        let old = self.site.settings.load_full();
        let loaded = source.load().map_err(|error| error.0).and_then(|new| {
            let url = |config: &Config| config.regions.get(&self.site.region).map(|region| region.redis_url.clone());
            let fixed = [
                ("this region's redis_url", url(&new) == url(&old)),
                ("[global]", new.global == old.global),
                ("[registry]", new.registry == old.registry),
                ("[events]", new.events == old.events),
                ("[plans]", new.plans == old.plans),
                ("[tls]", new.tls == old.tls),
                ("which apps have a webhook_url", consumers::names(&new) == consumers::names(&old)),
            ];
            fixed
                .iter()
                .find(|(_, same)| !same)
                .map_or(Ok(()), |(name, _)| Err(format!("a change to {name} needs a restart")))?;
            Ok(new)
        });
        self.reload_failed.store(loaded.is_err(), Relaxed);
        match loaded {
            Ok(new) => {
                // A move leaves its refusal only in the pools of the policies that existed then.
                if !new.policies.keys().eq(old.policies.keys()) {
                    self.directory.forget_all();
                }
                self.site.settings.store(new.into());
                self.verifier.reload(&self.site.config().auth);
                tracing::info!("the configuration was reloaded");
            }
            Err(cause) => tracing::error!("the old settings stay in force: {cause}"),
        }
    }
}
