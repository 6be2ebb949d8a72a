//! What is stored so that a node can tell the right registry, and a global store that has gone back in time.

use serde::{Deserialize, Serialize};

use super::names::{Handle, Region};
pub use crate::compat::old_names::continuity::*;

/// In the global store: the one registry that a region has.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RegionRecord {
    pub registry: Handle,
    /// Raised twice a second while the registry is in use, so an older copy of the store has a lower one.
    pub serial: u64,
}

impl RegionRecord {
    pub fn name(region: &Region) -> String {
        format!("region:{region}")
    }
}

/// The latest serial that a region has written. Its registry keeps this, and its peers are told.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct HighWater {
    pub incarnation: u64,
    pub serial: u64,
}

impl HighWater {
    /// `record` must have been read after this was known. A new incarnation has dealt with all earlier losses.
    pub fn proves_loss(self, incarnation: u64, record: Option<&RegionRecord>) -> bool {
        self.incarnation == incarnation && record.map_or(0, |record| record.serial) < self.serial
    }
}
