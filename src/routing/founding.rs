//! How a starting node learns the deployment's salt and routing table.

use std::time::{Duration, Instant};

use anyhow::ensure;
use futures_util::future::join_all;

use super::DEPLOYMENT;
use crate::{
    model::{
        document,
        names::Hex,
        operation::Fault,
        routing::{Deployment, Table},
    },
    peer::calls::Hello,
    site::Site,
};

/// The registry's note that holds a copy of both.
pub const COPY: &str = "deployment";

/// A peer that is starting too has bound its port and does not answer yet.
const HELLO_PATIENCE: Duration = Duration::from_secs(1);

pub async fn find(site: &Site) -> anyhow::Result<(Deployment, Table)> {
    let mut warned: Option<Instant> = None;
    loop {
        let kept = site
            .registry
            .note(COPY)
            .await
            .and_then(|kept| kept.map(|bytes| document::decode::<(Deployment, Table)>(&bytes)).transpose());
        let stored = site.global.get::<Deployment>(DEPLOYMENT).await.map(|stored| stored.map(|stored| stored.value));
        let found: Result<Option<(Deployment, Table)>, Fault> = match (kept, stored) {
            (Ok(Some((kept, table))), stored) => {
                ensure!(
                    stored.ok().flatten().is_none_or(|stored| stored.salt == kept.salt),
                    "this region's registry and the global store belong to different deployments: check both redis_url settings"
                );
                Ok(Some((kept, table)))
            }
            (_, Ok(Some(stored))) => Ok(Some((stored, Table::default()))),
            (Ok(None), Ok(None)) => found_or_ask(site).await,
            (Err(fault), _) | (_, Err(fault)) => Err(fault),
        };
        match found {
            Ok(Some((deployment, table))) => {
                let (stored, configured) = (deployment.partitions, site.registry.partitions());
                ensure!(
                    stored == configured,
                    "registry.partitions is {configured}, but this deployment was founded with {stored}, which never changes"
                );
                return Ok((deployment, table));
            }
            Err(fault) if warned.is_none_or(|at| at.elapsed().as_secs() >= 10) => {
                tracing::warn!("waiting to start, because {fault}");
                warned = Some(Instant::now());
            }
            _ => {}
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

/// Both stores are empty: this is a first start, unless a peer remembers otherwise.
async fn found_or_ask(site: &Site) -> Result<Option<(Deployment, Table)>, Fault> {
    let peers = site.peers.names();
    let answers =
        join_all(peers.iter().map(|peer| tokio::time::timeout(HELLO_PATIENCE, site.peers.probe(peer, &Hello {}))))
            .await;
    if let Some(known) = answers.into_iter().flatten().flatten().max_by_key(|(_, table)| table.version) {
        return Ok(Some(known));
    }
    let partitions = site.registry.partitions();
    let deployment =
        Deployment { salt: Hex(rand::random()), partitions, incarnation: 1, rebuilding: Default::default() };
    Ok(site.global.swap(DEPLOYMENT, None, &deployment).await?.then(|| (deployment, Table::default())))
}
