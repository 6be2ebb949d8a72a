//! `[global]`: which store the regions share, and how to reach it.

use std::{path::PathBuf, time::Duration};

use serde::Deserialize;
use url::Url;

use super::{
    Config, RedisUrl, Topology,
    load::list,
    sections::{seconds, section},
    validate::{Problems, YEAR},
};
use crate::model::secret::Secret;

section!(Global {
    redis_url: Option<RedisUrl> = None,
    dynamodb_table: Option<String> = None,
    dynamodb_endpoint: Option<Url> = None,
    #[serde(deserialize_with = "list")]
    etcd_urls: Vec<Url> = Vec::new(),
    etcd_prefix: String = "homeward/".into(),
    etcd_username: Option<String> = None,
    etcd_password: Secret = Secret::default(),
    etcd_cert_file: Option<PathBuf> = None,
    etcd_key_file: Option<PathBuf> = None,
    #[serde(with = "humantime_serde")]
    etcd_keep_history: Duration = seconds(60),
    #[serde(with = "humantime_serde")]
    forget_owners_after: Duration = seconds(180 * 86_400),
    #[serde(with = "humantime_serde")]
    timeout: Duration = seconds(2),
    directory_cache: usize = 1_000_000,
});

impl Global {
    pub fn is_set(&self) -> bool {
        self.stores() > 0
    }

    fn stores(&self) -> usize {
        let named = [self.redis_url.is_some(), self.dynamodb_table.is_some(), !self.etcd_urls.is_empty()];
        named.into_iter().filter(|is_named| *is_named).count()
    }
}

impl Problems {
    pub(super) fn global_store(&mut self, config: &Config) {
        let global = &config.global;
        let at = |key| ["global", key];
        self.require(global.stores() < 2, &["global"], "set only one of etcd_urls, dynamodb_table and redis_url");
        let clustered = global.redis_url.as_ref().is_some_and(|url| url.topology == Topology::Cluster);
        self.require(!clustered, &at("redis_url"), "the global store is one Redis, alone or under Sentinel");
        self.between(&at("timeout"), global.timeout, Duration::from_millis(10), Duration::from_secs(60));
        self.between(&at("forget_owners_after"), global.forget_owners_after, Duration::from_secs(4), 100 * YEAR);
        let keep = global.etcd_keep_history;
        self.require(keep.is_zero() || keep.as_secs() > 0, &at("etcd_keep_history"), "must be 0s, or 1s or more");
        let is_whole = global.etcd_cert_file.is_some() == global.etcd_key_file.is_some();
        self.require(is_whole, &["global"], "etcd_cert_file and etcd_key_file go together");
        self.etcd_urls(&at("etcd_urls"), &global.etcd_urls, config);
        for (name, region) in &config.regions {
            let keys = ["regions", name.as_str(), "etcd_urls"];
            let is_used = region.etcd_urls.is_empty() || !global.etcd_urls.is_empty();
            self.require(is_used, &keys, "needs global.etcd_urls, which lists all members");
            self.etcd_urls(&keys, &region.etcd_urls, config);
        }
    }

    fn etcd_urls(&mut self, keys: &[&str], urls: &[Url], config: &Config) {
        for url in urls {
            self.web_url(keys, Some(url));
            let has_login = !url.username().is_empty() || url.password().is_some();
            self.require(!has_login, keys, "takes no login; set global.etcd_username and global.etcd_password");
            let is_bare = matches!(url.path(), "" | "/") && url.query().is_none();
            self.require(is_bare || !url.has_host(), keys, "takes no path, as in \"https://etcd-a:2379\"");
            let shows_certificate = config.global.etcd_cert_file.is_none() || url.scheme() == "https";
            self.require(shows_certificate, keys, "must start with https://, since global.etcd_cert_file is set");
        }
    }
}
