//! `homeward init`

use std::{fs::OpenOptions, io::Write, os::unix::fs::OpenOptionsExt, path::PathBuf};

use anyhow::Context;
use serde_json::json;

use super::Common;
use crate::{config, model::secret::Secret};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  homeward init --config /etc/homeward/regions.toml
  homeward init --env > .env")]
pub struct Options {
    /// Only print fresh secrets, as environment variables
    #[arg(long)]
    env: bool,
}

pub fn run(options: &Options, common: &Common) -> anyhow::Result<()> {
    if options.env {
        let names = ["SECRETS__SESSION_KEYS", "SECRETS__PEER_KEYS", "SECRETS__ADMIN_TOKEN", "AUTH__HS256_SECRET"];
        let secrets = indexmap::IndexMap::from(
            names.map(|name| (format!("HOMEWARD__{name}"), Secret::generate().expose().to_owned())),
        );
        return common.print(
            &secrets,
            secrets.iter().map(|(name, secret)| format!("{name}={secret}")).collect::<Vec<_>>().join("\n"),
        );
    }
    let path = common.config.clone().unwrap_or_else(|| PathBuf::from("regions.toml"));
    // A file that is there may hold the keys of live sessions.
    let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path);
    let written = file.and_then(|mut file| file.write_all(config::sample_with_fresh_secrets().as_bytes()));
    written.with_context(|| format!("cannot create {}; name another file with --config", path.display()))?;
    common.print(
        &json!({ "config": path }),
        format!(
            "Wrote {}. Put your addresses in, then run `homeward check`.\n\
             With several regions, give [global] etcd_urls or dynamodb_table in place of redis_url: \
             one Redis is lost with its region, and then nothing takes over.",
            path.display()
        ),
    )
}
