//! Clears the mirror of what it need no longer keep.

use std::{sync::Arc, time::Duration};

use futures_util::TryStreamExt;
use tokio::time::Instant;

use super::chores::Chores;
use crate::{
    external::{global::Collection, services::Services},
    model::{
        mirror::Item,
        names::{Epoch, Region},
        operation::Fault,
    },
    part::part,
    routing::Routing,
    sessions::{MIRROR, Maintainer},
};

const SHORTEST_REST: Duration = Duration::from_millis(100);

part! {
    pub(crate) struct MirrorCleanup {
        uses { services: Services, routing: Routing, maintainer: Maintainer, chores: Chores }
    }
}

impl MirrorCleanup {
    pub async fn run(self: Arc<Self>) {
        self.routing.for_each_served(|home, epoch| self.clone().keep_clean(home, epoch)).await;
    }

    /// Works through the partitions at a pace that visits each once in `keep_endings`.
    async fn keep_clean(self: Arc<Self>, home: Region, epoch: Epoch) {
        let count = self.services.registry.partitions();
        // Nodes that restart often would otherwise never get to the last partitions.
        for partition in (0..count).cycle().skip(rand::random_range(0..count).into()) {
            let keep = self.services.config().registry.keep_endings;
            let began = Instant::now();
            let result = self.clean(&home, epoch, partition, keep).await;
            self.chores.note_setback(&home, "cleaning its mirror", Some(result));
            tokio::time::sleep((keep / u32::from(count)).saturating_sub(began.elapsed()).max(SHORTEST_REST)).await;
        }
    }

    /// It needs no room in the store, and waits for nothing that does.
    async fn clean(&self, home: &Region, epoch: Epoch, partition: u16, keep: Duration) -> Result<(), Fault> {
        let state = self.maintainer.home(home);
        let gate = state.gates.get(usize::from(partition)).and_then(Option::as_ref);
        // A registry that is loading may be an old snapshot, which needs the endings.
        let gate = gate.filter(|gate| gate.epoch == epoch && !gate.loading && self.routing.is_confirmed());
        // An ending's age cannot be told across a step of the clock.
        let gate = gate.filter(|_| !self.routing.clocks.has_registry_stepped_within(keep));
        let Some((gate, row)) = gate.zip(self.routing.row(home, epoch)) else { return Ok(()) };
        if !self.services.registry.take_lock(&format!("clean:{home}:{partition}"), keep / 2).await {
            return Ok(());
        }
        // An ending must outlive every older entry of the outbox, or a replayed start would stand.
        let keep = gate.backlogs.get(MIRROR).map_or(keep, |backlog| backlog.age.max(keep));
        let global = &self.services.global;
        let collection = &Collection::mirror(home, partition);
        let settled = row.settled;
        let thin_out = |mut items: Vec<Item>| async move {
            items.retain(|item| item.is_superseded(settled) || item.is_ended() && gate.now.since(item.at) > keep);
            global.remove(collection, &items).await
        };
        // A collection grows with the rate of starts, so it is never held whole.
        global.pages(collection, None).try_for_each(thin_out).await
    }
}
