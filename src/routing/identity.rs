//! Makes sure that this node's Redis is its region's registry, before anything is written to it.
//!
//! A registry carries a nameplate, and the global store names the one that each region has. An empty Redis
//! becomes the registry only when the one before it shows no sign of life.

use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::time::Instant;

use super::{DEPLOYMENT, Routing, TABLE};
use crate::{
    external::{global::Stored, peer::calls::Ping, services::Services},
    model::{
        continuity::RegionRecord,
        fence::Lease,
        nameplate::Nameplate,
        names::{Handle, Hex},
        operation::Fault,
        routing::{Deployment, Table},
    },
};

/// A registry that is in use raises its serial several times within this.
const WATCH: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(super) struct Identity {
    /// From the nameplate, once it has been read or written.
    id: Option<Handle>,
    /// Whose the registry is, if it is somebody else's.
    foreign: Option<String>,
    rival: Option<OtherRegistry>,
}

/// Another Redis that is, or was, this region's registry.
struct OtherRegistry {
    /// Its ID, unless it is from a release that wrote no record.
    id: Option<Handle>,
    /// What grows while it is in use.
    ticker: u64,
    still_since: Instant,
    /// One may be the last write of a node that has died.
    moves: u32,
}

impl OtherRegistry {
    fn is_alive(&self) -> bool {
        self.moves > 1
    }
}

/// The registry's nameplate, if it has one of this deployment and region.
enum Finding {
    Own(Nameplate),
    Foreign(String),
    /// With gates it is from a release that wrote no nameplate.
    Unnamed {
        has_gates: bool,
    },
}

/// Reads whose the registry is, and writes nothing.
async fn inspect(services: &Services, deployment: Hex<12>, table: &Table) -> Result<Finding, Fault> {
    let nameplate = services.registry.nameplate().await?;
    let another = |region| Finding::Foreign(format!("it is the registry of {region}"));
    match nameplate {
        Some(nameplate) if nameplate.deployment != deployment => {
            return Ok(Finding::Foreign("it is a registry of another deployment".into()));
        }
        Some(nameplate) if nameplate.region == services.region => return Ok(Finding::Own(nameplate)),
        // A region that is no longer in the file has left its Redis behind, unless it still maintains it.
        Some(nameplate) if services.config().regions.contains_key(&nameplate.region) => {
            return Ok(another(&nameplate.region));
        }
        _ => {}
    }
    let mut has_gates = false;
    for (home, row) in &table.rows {
        let Some(gate) = services.registry.look_at_gate(home, 0).await? else { continue };
        let is_kept = services.config().regions.contains_key(&row.served_by) || gate.deadline > gate.now;
        if gate.open && gate.epoch == row.epoch && row.served_by != services.region && is_kept {
            return Ok(another(&row.served_by));
        }
        has_gates = true;
    }
    Ok(Finding::Unnamed { has_gates })
}

/// For `homeward check`: fails where a node would be refused, and warns where it might.
pub(crate) async fn judge_registry(services: &Services) -> Result<Option<String>, String> {
    let global = &services.global;
    let name = RegionRecord::name(&services.region);
    let read = tokio::try_join!(
        global.get::<Deployment>(DEPLOYMENT),
        global.get::<Table>(TABLE),
        global.get::<RegionRecord>(&name)
    );
    // A store that is down or new has a finding of its own, or nothing to say.
    let Ok((Some(deployment), table, record)) = read else { return Ok(None) };
    let table = table.map(|table| table.value).unwrap_or_default();
    let id = match inspect(services, deployment.value.name(), &table).await.map_err(|fault| fault.to_string())? {
        Finding::Foreign(whose) => return Err(whose),
        Finding::Own(nameplate) => Some(nameplate.id),
        Finding::Unnamed { .. } => None,
    };
    let Some(record) = record.map(|record| record.value).filter(|record| Some(record.registry) != id) else {
        return Ok(None);
    };
    tokio::time::sleep(WATCH / 2).await;
    match global.get::<RegionRecord>(&name).await {
        Ok(Some(later)) if later.value.registry == record.registry && later.value.serial > record.serial => {
            Err(format!("the nodes of {} use another Redis or database", services.region))
        }
        _ => Ok(Some("it is not the one that the region last used, so its sessions will come from the mirror".into())),
    }
}

impl Routing {
    /// `None` while this node may not use its registry.
    pub(crate) fn registry_id(&self) -> Option<Handle> {
        let identity = self.identity.lock();
        identity.id.filter(|_| identity.foreign.is_none() && identity.rival.is_none())
    }

    /// It answers, and has been accepted. A new Redis does the first some seconds before the second.
    pub(crate) fn has_registry(&self) -> bool {
        !self.services.registry.is_down() && self.registry_id().is_some()
    }

    /// Why this node's Redis is certainly the wrong one.
    pub(crate) fn objection_to_registry(&self) -> Option<String> {
        let identity = self.identity.lock();
        let region = &self.services.region;
        let in_use = identity.rival.as_ref().filter(|rival| rival.is_alive());
        let cause = identity.foreign.clone().or(in_use.map(|_| format!("other nodes of {region} use another one")))?;
        Some(format!("regions.{region}.redis_url names the wrong Redis or database, because {cause}"))
    }

    pub(crate) fn is_watching_rival(&self) -> bool {
        self.identity.lock().rival.is_some()
    }

    fn change_identity(&self, change: impl FnOnce(&mut Identity)) {
        let mut identity = self.identity.lock();
        change(&mut identity);
        self.services.registry.bar(identity.foreign.is_some() || identity.rival.is_some());
    }

    /// Reads the nameplate. A Redis that has come back empty under this node gets the same one again.
    pub(crate) async fn examine_registry(&self) -> Result<(), Fault> {
        let known = self.identity.lock().id;
        let (id, foreign) = match inspect(&self.services, self.deployment().name(), &self.table()).await? {
            Finding::Own(nameplate) => (Some(nameplate.id), None),
            Finding::Foreign(whose) => (known, Some(whose)),
            Finding::Unnamed { has_gates: false } if known.is_none() && self.services.config().global.is_set() => {
                (None, None)
            }
            Finding::Unnamed { .. } => (Some(self.put_up_nameplate(known.unwrap_or_else(Handle::mint)).await?), None),
        };
        self.change_identity(|identity| {
            identity.id = id.or(identity.id);
            identity.foreign = foreign;
        });
        Ok(())
    }

    /// Returns the ID that stands, which is another node's if that was quicker.
    async fn put_up_nameplate(&self, id: Handle) -> Result<Handle, Fault> {
        let nameplate = Nameplate { deployment: self.deployment().name(), region: self.services.region.clone(), id };
        let config = self.services.settings.load_full();
        let left_behind =
            self.services.registry.nameplate().await?.filter(|old| !config.regions.contains_key(&old.region));
        let stands = self.services.registry.replace_nameplate(left_behind.as_ref(), &nameplate).await?;
        (stands == Nameplate { id: stands.id, ..nameplate }).then_some(stands.id).ok_or(Fault::RegistryUnavailable)
    }

    /// Holds the registry against the one that the store names, and keeps the record moving.
    pub(super) async fn reconcile_registry(&self, record: Option<Stored<RegionRecord>>) -> Result<(), Fault> {
        let named = record.as_ref().map(|record| record.value.registry);
        if named.is_none() || self.identity.lock().id != named {
            // Another node may have given it a nameplate since this one looked.
            self.examine_registry().await?;
        }
        let id = match &*self.identity.lock() {
            Identity { foreign: Some(_), .. } => return Ok(()),
            identity => identity.id,
        };
        if let Some(id) = id.filter(|id| Some(*id) == named) {
            self.change_identity(|identity| identity.rival = None);
            if self.takes_turn_with_serial().await {
                self.write_record(id, record.as_ref()).await?;
            }
            return Ok(());
        }
        let serial = record.as_ref().map(|record| record.value.serial);
        // A record from before this registry's last write is in a store that has gone back.
        let is_outdated = id.is_some() && serial.is_none_or(|serial| serial < self.high_water().serial);
        if !is_outdated && !self.is_rival_gone(record.as_ref().map(|record| &record.value), id).await? {
            return Ok(());
        }
        if !is_outdated && id.is_some() {
            // The other registry may have decided since this one last did.
            for home in self.table().rows.keys() {
                self.services.registry.mark_restarted(home).await?;
            }
        }
        let id = self.put_up_nameplate(id.unwrap_or_else(Handle::mint)).await?;
        if self.write_record(id, record.as_ref()).await? {
            self.change_identity(|identity| *identity = Identity { id: Some(id), ..Identity::default() });
        }
        Ok(())
    }

    /// Looks once more at the registry before this one. A release that wrote no record shows in its leases.
    async fn is_rival_gone(&self, record: Option<&RegionRecord>, own: Option<Handle>) -> Result<bool, Fault> {
        let ticker = match record {
            Some(record) => Some(record.serial),
            None if own.is_none() => self.beats_of_own_leases().await?,
            None => None,
        };
        let Some(ticker) = ticker else { return Ok(true) };
        let id = record.map(|record| record.registry);
        // Its nodes may be cut off from the store, and serve by their successor's promise.
        let ping = Ping { table_version: u64::MAX, ..Ping::default() };
        let status = tokio::time::timeout(WATCH / 6, self.services.peers.send(&self.services.region, &ping)).await;
        let answers = status
            .ok()
            .and_then(Result::ok)
            .is_some_and(|status| status.registry_up && id.is_some() && status.registry == id);
        // If the signs came from this very Redis, it has a nameplate by now.
        self.examine_registry().await?;
        if self.identity.lock().id != own {
            return Ok(false);
        }
        let mut is_gone = false;
        self.change_identity(|identity| {
            identity.rival.take_if(|rival| rival.id != id);
            let rival =
                identity.rival.get_or_insert(OtherRegistry { id, ticker, still_since: Instant::now(), moves: 0 });
            if answers || ticker > rival.ticker {
                (rival.still_since, rival.moves) = (Instant::now(), rival.moves + 1);
            }
            rival.ticker = ticker;
            is_gone = rival.still_since.elapsed() >= WATCH;
        });
        Ok(is_gone)
    }

    /// Of those that this region has renewed, and no server after it.
    async fn beats_of_own_leases(&self) -> Result<Option<u64>, Fault> {
        let beats = self.served_here().into_iter().map(async |(home, row)| {
            let lease = self.services.global.get::<Lease>(&Lease::name(&home)).await?.map(|stored| stored.value);
            Ok(lease.filter(|lease| lease.epoch == row.epoch && lease.beat > 0).map(|lease| lease.beat))
        });
        let beats: Result<Vec<_>, Fault> = try_join_all(beats.collect::<Vec<_>>()).await;
        Ok(beats?.into_iter().flatten().reduce(u64::saturating_add))
    }
}
