//! Finds the parts without which some of this node's clients get errors, and that others have.

use super::{
    chores::Chores,
    contacts::Contacts,
    hearsay::{Lack, SILENCE},
};
use crate::{
    external::services::Services,
    model::{admin::Trouble, operation::Fault},
    part::part,
    routing::Routing,
};

const SHARD: &str = "shard_unreachable";

/// What only the node's other parts know.
pub(crate) struct Symptoms {
    pub is_registry_full: bool,
    pub is_stopping: bool,
    pub missing_issuer: Option<String>,
}

part! {
    pub(crate) struct Readiness {
        uses { services: Services, routing: Routing, chores: Chores, contacts: Contacts }
    }
}

impl Readiness {
    /// The troubles of parts that all homes depend on. `of_homes` has the others.
    pub(super) fn troubles_of_parts(&self, symptoms: &Symptoms, of_homes: &[Trouble]) -> Vec<Trouble> {
        let me = &self.services.region;
        let lack = self.lack(symptoms);
        let is_ready = self.routing.is_active() && !symptoms.is_stopping && of_homes.iter().all(Trouble::is_shared);
        // Another region would only forward to the same shard.
        let lacking = lack.as_ref().map(|(cause, _)| if *cause == SHARD { Lack::InRegion } else { Lack::Anywhere });
        let is_own_fault = self.contacts.hearsay.lock().note_own_state(is_ready, lacking);
        let detour = self.services.global.detour().map(|way| {
            ("global_store_detour", format!("its own way to the global store is down, so it goes through {way}"))
        });
        let trouble = |(cause, detail): (&str, String)| Trouble { home: me.to_string(), cause: cause.into(), detail };
        lack.filter(|_| is_own_fault).or(detour).map(trouble).into_iter().collect()
    }

    /// A part without which some of this node's clients get errors.
    fn lack(&self, symptoms: &Symptoms) -> Option<(&'static str, String)> {
        let (table, me) = (self.routing.table(), &self.services.region);
        let servers = table.rows.values().filter(|row| row.settled.0 > 0).map(|row| &row.served_by);
        let silent = servers
            .filter(|server| *server != me)
            .find(|server| self.contacts.silence_of(server) > SILENCE + SILENCE / 2);
        let has_store = self.routing.is_confirmed() || self.routing.objection_to_store().is_some();
        if !has_store && self.services.config().global.is_set() {
            Some((
                "global_store_unreachable",
                format!("others reach it, but {}", self.chores.explain(Fault::GlobalStoreUnavailable)),
            ))
        } else if let Some(server) = silent {
            Some(("peer_unreachable", format!("others reach {server}, and this node does not")))
        } else if let Some(shard) = self.services.registry.lost_shards().pop() {
            Some((SHARD, format!("other nodes reach all shards, but {shard}")))
        } else {
            let issuer = symptoms.missing_issuer.as_ref()?;
            Some(("issuer_unreachable", format!("others have the keys at {issuer}, and this node cannot fetch them")))
        }
    }
}
