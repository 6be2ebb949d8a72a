//! `homeward migrate`

use std::time::Duration;

use anyhow::ensure;
use serde_json::json;

use super::Common;
use crate::{
    external::{database::Database, transport::tls::Trust},
    model::secret::Secret,
};

#[derive(clap::Args)]
pub struct Options {
    /// The database, instead of those in the configuration
    #[arg(long, env = "HOMEWARD_POSTGRES_URL", hide_env_values = true)]
    postgres_url: Option<String>,
}

pub async fn run(options: Options, common: &Common) -> anyhow::Result<()> {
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
