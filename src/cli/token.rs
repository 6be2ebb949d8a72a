//! `homeward token`

use anyhow::Context;
use serde_json::{Value, json};

use super::Common;
use crate::auth;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  homeward token --sub alice --plan premium
  homeward token --sub bob --claim license=acme --claim 'watch=[\"*\"]'")]
pub struct Options {
    /// The `sub` claim
    #[arg(long, visible_alias = "owner", default_value = "demo")]
    sub: String,
    /// The plan, as a policy's `plans` names it
    #[arg(long)]
    plan: Option<String>,
    /// Another claim. The value is read as JSON if it is JSON, and else as text
    #[arg(long, value_name = "NAME=VALUE")]
    claim: Vec<String>,
    /// How long the token holds
    #[arg(long, default_value = "1h")]
    ttl: humantime::Duration,
}

pub fn run(options: Options, common: &Common) -> anyhow::Result<()> {
    let config = common.source().load()?;
    let mut claims = json!({ "sub": options.sub });
    if let Some(plan) = options.plan {
        claims[&config.auth.plan_claim] = plan.into();
    }
    for claim in &options.claim {
        let (name, value) = claim.split_once('=').with_context(|| format!("--claim {claim:?} is not NAME=VALUE"))?;
        // A number that would not come back as it was written stays text.
        let parsed = serde_json::from_str::<Value>(value).ok().filter(|parsed| !parsed.is_f64());
        claims[name] = parsed.unwrap_or_else(|| value.into());
    }
    let token = auth::mint(&config.auth, claims, *options.ttl)?;
    common.print(&json!({ "token": token.expose() }), token.expose())
}
