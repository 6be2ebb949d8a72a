//! Erases an owner: ends its sessions, and takes its name out of every store and region.
//!
//! Each step can be repeated. Endings carry the name into the mirror and the history, so those are cleared last.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::Instant;

use super::Node;
use crate::{
    external::peer::calls::{Erase, Notice},
    model::{
        error::Error,
        names::{Owner, Region},
        operation::{Fault, Selection},
    },
    sessions::{Caller, MIRROR, RequestContext},
};

/// How long Homeward's own stores get to catch up with the outbox, and how long the other sinks.
const OWN_STORES: Duration = Duration::from_secs(20);
const OTHER_SINKS: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(100);

impl Node {
    /// If it fails, all that could be reached is done.
    pub(crate) async fn erase(&self, owner: &Owner) -> Result<(), Error> {
        let config = self.services.settings.load_full();
        let caller = Caller::operator(owner.clone());
        let policies: Vec<_> = config.all_policies().collect();
        let revocations = policies.into_iter().map(async |policy| {
            let all = Selection::All { except: None, started_before: None };
            let unreached =
                self.sessions.owners.revoke(&config, policy, &caller, all, &mut RequestContext::default()).await?;
            if unreached.unwrap_or_default().is_empty() { Ok(()) } else { Err(Error::from(Fault::HomeUnreachable)) }
        });
        let revoked: Result<(), _> = join_all(revocations).await.into_iter().collect();
        let erased: Result<(), _> =
            join_all(config.regions.keys().map(|region| self.erase_in(region, owner))).await.into_iter().collect();
        revoked.and(erased.map_err(Error::from))
    }

    async fn erase_in(&self, region: &Region, owner: &Owner) -> Result<(), Fault> {
        let result = match *region == self.services.region {
            true => Ok(self.erase_here(owner).await),
            false => self.ask_to_erase(region, owner).await,
        };
        let (fault, cause) = match result {
            Ok(Ok(())) => return Ok(()),
            Ok(Err(fault)) => (fault, fault.to_string()),
            Err(cause) => (Fault::HomeUnreachable, cause),
        };
        tracing::warn!("an owner was not erased in {region}, and the call must be repeated: {cause}");
        Err(fault)
    }

    /// The work may take long, so only the pings tell a region that is busy from one that is lost.
    async fn ask_to_erase(&self, region: &Region, owner: &Owner) -> Result<Result<(), Fault>, String> {
        let peer = self.services.peers.peer(region);
        let call = Erase { owner: owner.clone() };
        let is_lost = async {
            while !peer.breaker.is_open() {
                tokio::time::sleep(POLL).await;
            }
        };
        tokio::select! {
            reply = self.services.peers.send(region, &call) => reply,
            () = is_lost => Err(peer.breaker.complaint()),
        }
    }

    pub(crate) async fn erase_here(&self, owner: &Owner) -> Result<(), Fault> {
        self.notices.spread(&[Notice::Erased { owner: self.routing.digest(owner) }]).await;
        self.enforcer.erase_from_registry(owner).await?;
        self.presence.wait_until_offline(owner).await?;
        self.wait_for_outbox().await?;
        self.enforcer.erase_from_mirror(owner).await?;
        if let Some(history) = &self.history {
            history.erase(owner).await?;
            history.erase_user(owner).await?;
        }
        self.presence.forget(owner).await
    }

    /// Until what the outbox holds now is delivered, which also removes it from there.
    async fn wait_for_outbox(&self) -> Result<(), Fault> {
        let began = Instant::now();
        loop {
            let waited = began.elapsed();
            self.maintainer.next_round().await;
            let homes = self.maintainer.homes();
            let is_behind = |consumer: &str| {
                homes
                    .values()
                    .map(|home| home.backlog(consumer))
                    .any(|backlog| backlog.entries > 0 && backlog.age >= waited)
            };
            let own = [(MIRROR, Fault::GlobalStoreUnavailable), ("history", Fault::DatabaseUnavailable)];
            match own.into_iter().find(|(consumer, _)| is_behind(consumer)) {
                Some((_, fault)) if waited > OWN_STORES => return Err(fault),
                None if waited > OTHER_SINKS || !self.maintainer.consumers().iter().any(|name| is_behind(name)) => {
                    return Ok(());
                }
                _ => tokio::time::sleep(POLL).await,
            }
        }
    }
}
