//! How a starting node learns the deployment's salt and routing table.

use std::time::Duration;

use anyhow::ensure;
use futures_util::future::join_all;
use tokio::time::Instant;

use super::DEPLOYMENT;
use crate::{
    external::{peer::calls::Hello, services::Services},
    model::{
        document,
        names::Hex,
        operation::Fault,
        routing::{Deployment, Table},
    },
};

/// The registry's note that holds a copy of both.
pub const COPY: &str = "deployment";

/// A peer that is starting too has bound its port and does not answer yet.
const HELLO_PATIENCE: Duration = Duration::from_secs(1);

pub async fn find(services: &Services) -> anyhow::Result<(Deployment, Table)> {
    let mut warned: Option<Instant> = None;
    loop {
        let kept = kept(services).await;
        let stored =
            services.global.get::<Deployment>(DEPLOYMENT).await.map(|stored| stored.map(|stored| stored.value));
        let found: Result<Option<(Deployment, Table)>, Fault> = match (kept, stored) {
            (Ok(Some((kept, table))), stored) => {
                ensure!(
                    stored.ok().flatten().is_none_or(|stored| stored.salt == kept.salt),
                    "this region's registry and the global store belong to different deployments: check both redis_url settings"
                );
                Ok(Some((kept, table)))
            }
            // A store that was only prepared does not know the incarnation.
            (_, Ok(Some(stored))) if stored.incarnation == 0 => {
                let known = ask_regions(services).await.filter(|(known, _)| known.salt == stored.salt);
                Ok(Some(known.unwrap_or((Deployment { incarnation: 1, ..stored }, Table::default()))))
            }
            (_, Ok(Some(stored))) => Ok(Some((stored, Table::default()))),
            (Ok(None), Ok(None)) => found_or_ask(services).await,
            (Err(fault), _) | (_, Err(fault)) => Err(fault),
        };
        match found {
            Ok(Some((deployment, table))) => {
                let (stored, configured) = (deployment.partitions, services.registry.partitions());
                ensure!(
                    stored == configured,
                    "registry.partitions is {configured}, but this deployment was founded with {stored}, which never changes"
                );
                return Ok((deployment, table));
            }
            Err(fault) if warned.is_none_or(|at| at.elapsed().as_secs() >= 10) => {
                let cause = match fault {
                    Fault::GlobalStoreUnavailable if services.global.is_full() => "the global store is full".into(),
                    Fault::GlobalStoreUnavailable => services.global.breaker().complaint(),
                    _ => fault.to_string(),
                };
                tracing::warn!("waiting to start, because {cause}");
                warned = Some(Instant::now());
            }
            _ => {}
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

pub async fn kept(services: &Services) -> Result<Option<(Deployment, Table)>, Fault> {
    services.registry.note(COPY).await?.map(|bytes| document::decode(&bytes)).transpose()
}

/// This region is asked too, since its other nodes may be running.
pub async fn ask_regions(services: &Services) -> Option<(Deployment, Table)> {
    let regions: Vec<_> = services.config().regions.keys().cloned().collect();
    let hellos =
        regions.iter().map(|region| tokio::time::timeout(HELLO_PATIENCE, services.peers.send(region, &Hello {})));
    join_all(hellos).await.into_iter().flatten().flatten().max_by_key(|(_, table)| table.version)
}

/// Both stores are empty: this is a first start, unless another node remembers otherwise.
async fn found_or_ask(services: &Services) -> Result<Option<(Deployment, Table)>, Fault> {
    if let Some(known) = ask_regions(services).await {
        return Ok(Some(known));
    }
    let partitions = services.registry.partitions();
    let deployment =
        Deployment { salt: Hex(rand::random()), partitions, incarnation: 1, rebuilding: Default::default() };
    Ok(services.global.swap(DEPLOYMENT, None, &deployment).await?.then(|| (deployment, Table::default())))
}
