//! `homeward store`

use anyhow::Context;
use serde_json::json;

use super::Common;
use crate::{external::services::Services, model::names::Region, routing::empty_store};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make the empty store in the file's [global] ready for the running deployment to move to
    #[command(after_help = "Example:\n  homeward store prepare --config regions.new.toml")]
    Prepare {
        /// The region whose settings reach the store from here [default: the first with a redis_url]
        #[arg(long)]
        region: Option<Region>,
    },
}

pub async fn run(Command::Prepare { region }: Command, common: &Common) -> anyhow::Result<()> {
    let config = common.source().load()?;
    let first = config.regions.iter().find(|(_, region)| region.redis_url.is_some()).map(|(name, _)| name.clone());
    let services = Services::open(config, region.or(first).context("no region has a redis_url")?).await?;
    let warning =
        services.global.examine().await.map_err(|cause| anyhow::anyhow!("the store does not answer: {cause}"))?;
    let is_new = empty_store::prepare(&services).await?;
    let state = if is_new { "is ready" } else { "is this deployment's already" };
    let note = warning.as_ref().map(|warning| format!("\nWarning: {warning}.")).unwrap_or_default();
    common.print(
        &json!({ "prepared": is_new, "warning": warning }),
        format!("The store {state}. Restart every node with this file, one after the other.{note}"),
    )
}
