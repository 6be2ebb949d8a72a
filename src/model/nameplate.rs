//! How a node tells its own registry from any other Redis.

use serde::{Deserialize, Serialize};

use super::names::{Handle, Hex, Region};

/// In a registry: whose it is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Nameplate {
    /// Derived from the deployment's salt.
    pub deployment: Hex<12>,
    pub region: Region,
    pub id: Handle,
}
