//! Finds the region's clocks that are wrong, whichever of its nodes is asked.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::sleep;

use crate::{
    external::{peer::calls::RegionClocks, services::Services},
    model::{admin::Skews, document, names::Region, time::Micros},
    part::part,
    routing::{Routing, clocks::NOTICEABLE},
};

const ROUND: Duration = Duration::from_secs(2);
/// The note in which a node whose clock is wrong tells the region's others by how many seconds.
const NOTE: &str = "clock-skew";

part! {
    pub(crate) struct SkewWatch {
        uses { services: Services, routing: Routing }
        owns {
            skews: Mutex<BTreeMap<Region, Skews>>,
            /// That of another node of this region.
            noted_skew: Mutex<f64>,
        }
    }
}

impl SkewWatch {
    /// By how many seconds this node's clock is ahead of the deployment's.
    pub(crate) fn own_skew(&self) -> f64 {
        self.routing.clocks.skew_of(Micros::wall_clock())
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let (registry, mut was_off) = (&self.services.registry, false);
        loop {
            sleep(ROUND).await;
            let own = self.own_skew();
            let is_off = own.abs() > NOTICEABLE.as_secs_f64();
            if is_off && self.routing.registry_id().is_some() {
                let _written_again_soon = registry.keep_note(NOTE, &document::encode(&own), Some(3 * ROUND)).await;
            }
            if !std::mem::replace(&mut was_off, is_off) && is_off {
                tracing::warn!("this node's clock differs from the deployment's by {own:+.0} s");
            }
            let noted = registry.note(NOTE).await.ok().flatten().and_then(|note| document::decode(&note).ok());
            *self.noted_skew.lock() = noted.unwrap_or(0.0);
        }
    }

    pub(super) fn region_clocks(&self) -> RegionClocks {
        let (node, own, noted) = (Micros::wall_clock(), self.own_skew(), *self.noted_skew.lock());
        let further = if noted.abs() > own.abs() { noted - own } else { 0.0 };
        let furthest_node = Micros(node.0.saturating_add_signed((further * 1e6) as i64));
        RegionClocks { node, furthest_node, registry: self.routing.clocks.of_registry() }
    }

    pub(super) fn note_clocks(&self, region: &Region, clocks: &RegionClocks) {
        let skew_of = |time| self.routing.clocks.skew_of(time);
        let skews = Skews { nodes: skew_of(clocks.furthest_node), registry: clocks.registry.map(skew_of) };
        self.skews.lock().insert(region.clone(), skews);
    }

    /// As of each region's last answer.
    pub(crate) fn skews(&self) -> BTreeMap<Region, Skews> {
        self.note_clocks(&self.services.region, &self.region_clocks());
        self.skews.lock().clone()
    }
}
