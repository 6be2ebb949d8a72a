//! The commands of a few lines: `token`, `inspect`, `migrate` and `probe`.

use std::time::Duration;

use anyhow::{Context, ensure};
use serde_json::{Value, json};
use url::Url;

use super::Common;
use crate::{
    auth,
    config::Tls,
    database::Database,
    model::{
        secret::Secret,
        session_id::{FORMAT, SessionId},
    },
    transport::tls::Trust,
};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  homeward token --sub alice --plan premium
  homeward token --sub bob --claim license=acme --claim 'watch=[\"*\"]'")]
pub struct Token {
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

pub fn token(options: Token, common: &Common) -> anyhow::Result<()> {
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

pub fn inspect(mut text: String, common: &Common) -> anyhow::Result<()> {
    if text == "-" {
        text = std::io::read_to_string(std::io::stdin())?;
    }
    let config = common.source().load()?;
    let id = SessionId::decode_unverified(text.trim()).context("this is not a session ID, or it is cut short")?;
    let valid = SessionId::verify(text.trim(), &config.session_keys).is_some();
    let policy = config
        .policy_tagged(id.pool.policy)
        .map_or_else(|| format!("unknown ({})", id.pool.policy), |policy| policy.name.clone());
    let fields = [
        ("valid", json!(valid)),
        ("format", json!(FORMAT)),
        ("home_region", json!(id.pool.home)),
        ("policy", json!(policy)),
        ("owner_digest", json!(id.pool.owner)),
        ("handle", json!(id.handle)),
        ("generation", json!(id.generation)),
        ("minted_at", json!(id.handle.minted_at().rfc3339())),
    ];
    let lines: Vec<_> =
        fields.iter().map(|(name, value)| format!("{name:<13} {}", value.to_string().trim_matches('"'))).collect();
    common.print(&indexmap::IndexMap::from(fields), lines.join("\n"))?;
    ensure!(valid, "none of secrets.session_keys signed this ID");
    Ok(())
}

#[derive(clap::Args)]
pub struct Migrate {
    /// The database, instead of those in the configuration
    #[arg(long, env = "HOMEWARD_POSTGRES_URL", hide_env_values = true)]
    postgres_url: Option<String>,
}

pub async fn migrate(options: Migrate, common: &Common) -> anyhow::Result<()> {
    let (urls, tls) = match options.postgres_url {
        Some(url) => {
            let tls = common
                .source()
                .load_without_secrets()
                .map_or_else(|_| super::tls_from_environment(), |config| config.tls);
            (vec![Secret::new(url)], tls)
        }
        None => {
            let config = common.source().load()?;
            // With a query of its own, the database of plans is the customer's, and is left alone.
            let plans = config.plans.postgres_url.filter(|_| config.plans.query.is_none());
            (plans.into_iter().chain(config.events.history.map(|history| history.postgres_url)).collect(), config.tls)
        }
    };
    ensure!(!urls.is_empty(), "no database needs tables: set plans.postgres_url or events.history.postgres_url");
    let mut applied = Vec::new();
    for url in &urls {
        applied
            .extend(Database::open(url, "migrations", Duration::from_secs(10), &Trust::load(&tls)?)?.migrate().await?);
    }
    let text = if applied.is_empty() {
        "The tables are up to date.".into()
    } else {
        format!("Applied: {}", applied.join(", "))
    };
    common.print(&json!({ "applied": applied }), text)
}

pub async fn probe(url: Url) -> anyhow::Result<()> {
    let client = Trust::load(&Tls::default())?.http().no_proxy().timeout(Duration::from_secs(3)).build()?;
    let status = client.get(url).send().await?.status();
    ensure!(status.is_success(), "it answered {status}");
    Ok(())
}
