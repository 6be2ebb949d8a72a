//! `[admins.*]`: admin tokens that say whose they are.

use serde::Deserialize;

use super::{
    Config,
    load::list,
    sections::section,
    validate::{Problems, is_plain},
};
use crate::model::secret::Secret;

section!(Admin {
    /// Several while a key is rotated.
    #[serde(deserialize_with = "list")]
    key: Vec<Secret> = Vec::new(),
    read_only: bool = false,
});

impl Config {
    pub(crate) fn admin_with_key(&self, key: &str) -> Option<(&String, &Admin)> {
        self.admins.iter().find(|(_, admin)| admin.key.iter().any(|own| own.matches(key)))
    }
}

impl Problems {
    pub(super) fn admins(&mut self, config: &Config, with_secrets: bool) {
        let mut taken = vec![&config.secrets.admin_token];
        taken.extend(&config.auth.hs256_secret);
        taken.extend(
            config.secrets.session_keys.iter().chain(&config.secrets.peer_keys).chain(&config.secrets.certificate_keys),
        );
        taken.extend(config.backends.values().flat_map(|backend| &backend.key));
        for (name, admin) in &config.admins {
            self.require(is_plain(name), &["admins", name], "a name takes letters, digits, - and _");
            if with_secrets {
                let at = ["admins", name, "key"];
                self.bearer_keys(&at, &admin.key);
                let is_own = admin.key.iter().all(|key| !taken.contains(&key));
                self.require(is_own, &at, "is also another admin's key, or another secret of this file");
                taken.extend(&admin.key);
            }
        }
    }
}
