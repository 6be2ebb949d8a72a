//! Tells a global store that has lost its data from one that this node was given by mistake.
//!
//! A node that fills an empty store makes it the newest, and all others then stop using theirs. So it does that
//! only when no other node has one that works. `homeward store prepare` is the way to mean it.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::{DEPLOYMENT, TABLE, bootstrap, rollback::high_water_note};
use crate::{
    external::{peer::calls::Ping, services::Services},
    model::routing::{Deployment, Table},
};

/// Nodes that use this very store have refilled it by then.
const WATCH: Duration = Duration::from_secs(5);
/// A region whose store works raises its serial within this.
const LOOK: Duration = Duration::from_millis(1200);

/// Fails if the store is empty while the deployment uses another.
pub(crate) async fn refuse_if_stray(services: &Services) -> Result<(), String> {
    let began = Instant::now();
    while matches!(services.global.get::<Deployment>(DEPLOYMENT).await, Ok(None)) {
        let Some(user) = user_of_another_store(services).await else { break };
        if began.elapsed() > WATCH {
            let own = if services.config().global.is_set() {
                "[global] names an empty store"
            } else {
                "there is no [global]"
            };
            return Err(format!(
                "{own}, while {user} another global store; to move there, run `homeward store prepare` first"
            ));
        }
        sleep(LOOK / 4).await;
    }
    Ok(())
}

async fn user_of_another_store(services: &Services) -> Option<String> {
    let config = services.settings.load_full();
    if !config.global.is_set() {
        let (_, table) = bootstrap::kept(services).await.ok()??;
        let other = table.rows.keys().find(|region| **region != services.region && table.is_active(region))?;
        return Some(format!("this registry's deployment has the active region {other}, and so"));
    }
    let ping = Ping { table_version: u64::MAX, ..Ping::default() };
    let pings = config.regions.keys().map(async |region| {
        let status = timeout(LOOK, services.peers.send(region, &ping)).await.ok()?.ok()?;
        status.global_store_up.then(|| format!("a node of {region} uses"))
    });
    let serial_moves = async {
        let note = high_water_note(&services.region);
        let before = services.registry.note(&note).await.ok()??;
        sleep(LOOK).await;
        (services.registry.note(&note).await.ok()?? != before)
            .then(|| format!("other nodes of {} use", services.region))
    };
    let (peers, own) = tokio::join!(join_all(pings.collect::<Vec<_>>()), serial_moves);
    peers.into_iter().flatten().next().or(own)
}

/// Makes an empty store this deployment's. The first node to start with it finds all else missing, and has the
/// regions refill it. False if it was this deployment's already.
pub(crate) async fn prepare(services: &Services) -> anyhow::Result<bool> {
    let known = match bootstrap::ask_regions(services).await {
        Some(known) => Some(known),
        None => bootstrap::kept(services).await?,
    };
    let (deployment, table): (Deployment, Table) =
        known.ok_or_else(|| anyhow::anyhow!("no region answers, and the registry of {} is empty", services.region))?;
    if let Some(stored) = services.global.get::<Deployment>(DEPLOYMENT).await? {
        anyhow::ensure!(stored.value.salt == deployment.salt, "the store belongs to another deployment");
        return Ok(false);
    }
    services.global.swap(TABLE, None, &table).await?;
    // Behind every node's, so that each takes the store for one that has lost data.
    let behind = Deployment { incarnation: 0, ..deployment };
    Ok(services.global.swap(DEPLOYMENT, None, &behind).await?)
}
