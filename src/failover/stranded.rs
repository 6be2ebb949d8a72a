//! Finds the homes whose server has stopped and that nothing will take over, and names the command that does.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::contacts::Contacts;
use crate::{
    external::services::Services,
    model::{admin::Trouble, continuity::RegionRecord, fence::Lease, names::Region, routing::Row},
    part::part,
    routing::Routing,
};

const ROUND: Duration = Duration::from_secs(1);
/// Beyond its period, a lease has stood still for this long before a takeover counts as missing.
const OVERDUE: Duration = Duration::from_secs(3);

#[derive(Clone)]
struct Stranded {
    home: Region,
    /// What an operator runs to move it.
    command: String,
    why: String,
}

impl From<&Stranded> for Trouble {
    fn from(Stranded { home, command, why }: &Stranded) -> Self {
        Self { home: home.to_string(), cause: "needs_operator".into(), detail: format!("{why}, run `{command}`") }
    }
}

part! {
    pub(crate) struct Strandings {
        uses { services: Services, routing: Routing, contacts: Contacts }
        owns {
            stranded: Mutex<Vec<Stranded>>,
        }
    }
}

impl Strandings {
    pub(crate) fn command_for(&self, home: &Region) -> Option<String> {
        self.stranded.lock().iter().find(|stranded| stranded.home == *home).map(|stranded| stranded.command.clone())
    }

    pub(super) fn troubles(&self) -> Vec<Trouble> {
        self.stranded.lock().iter().map(Trouble::from).collect()
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let mut beats: BTreeMap<Region, (u64, Instant)> = BTreeMap::new();
        loop {
            let mut found = Vec::new();
            for (home, row) in &self.routing.table().rows {
                let before = beats.remove(home);
                let Some(stranded) = self.if_its_server_stops(home, row) else { continue };
                let Ok(Some(lease)) = self.services.global.get::<Lease>(&Lease::name(home)).await else { continue };
                let beat = lease.value.beat + self.signs_of_life(row).await;
                let since =
                    before.filter(|(earlier, _)| *earlier == beat).map_or_else(Instant::now, |(_, since)| since);
                beats.insert(home.clone(), (beat, since));
                found.extend((since.elapsed() > lease.value.period + OVERDUE).then_some(stranded));
            }
            let before = std::mem::replace(&mut *self.stranded.lock(), found.clone());
            for new in found.iter().filter(|new| before.iter().all(|old| old.home != new.home)) {
                tracing::warn!("{} has no server: {}", new.home, Trouble::from(new).detail);
            }
            sleep(ROUND).await;
        }
    }

    /// A successor that only this node cannot reach shows in the store, where it keeps raising its serial.
    async fn signs_of_life(&self, row: &Row) -> u64 {
        let Some(silent) = row.successor.as_ref().filter(|region| self.contacts.handicap_of(region).is_some()) else {
            return 0;
        };
        let record = self.services.global.get::<RegionRecord>(&RegionRecord::name(silent)).await;
        record.ok().flatten().map_or(0, |record| record.value.serial)
    }

    /// `None` if the server is well, or its successor would act by itself.
    fn if_its_server_stops(&self, home: &Region, row: &Row) -> Option<Stranded> {
        let server = &row.served_by;
        if self.contacts.is_fit(server) {
            return None;
        }
        let handicap =
            |row: &Row| row.successor.as_ref().map_or(Some(""), |successor| self.contacts.handicap_of(successor));
        let why = match (&row.successor, handicap(row)) {
            (None, _) => format!("{server} has no successor. Once it has stopped"),
            (Some(successor), Some(handicap)) => {
                format!(
                    "{server}'s successor {successor} {handicap}. Mend either, or stop both. Once they have stopped"
                )
            }
            (Some(successor), _) if !self.contacts.has_room(successor, server) => {
                format!("{successor} lacks the capacity to take over. If it can bear the load")
            }
            _ if !self.services.config().failover.automatic => "failover.automatic is off. To move it".into(),
            _ => return None,
        };
        // The command moves all of the server's homes, so it needs the flags of each.
        let (table, standbys) = (self.routing.table(), self.services.config().standbys());
        let is_unsure = table.served_by(server).any(|(_, row)| handicap(row).is_some());
        let target = table.successor_of(server, &standbys, |region| self.contacts.handicap_of(region).is_none());
        let is_full = target.is_some_and(|target| !self.contacts.has_room(&target, server));
        let flag = [(is_unsure, " --assume-stopped"), (is_full, " --force")]
            .map(|(is_due, flag)| if is_due { flag } else { "" })
            .concat();
        Some(Stranded { home: home.clone(), command: format!("homeward region fail {server}{flag}"), why })
    }
}
