//! The causes of a 503, and of a degraded answer.

use serde::{Deserialize, Serialize};

use super::packing::Malformed;

/// Why something could not be decided, or not for good. Its name is the cause that clients see.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum Fault {
    #[error("the region that was asked does not serve this home")]
    NotServed,
    #[error("the home is moving to another region")]
    HandingOver,
    #[error("the serving region cannot show that it is still the only one")]
    Fenced,
    #[error("the registry does not answer")]
    RegistryUnavailable,
    #[error("the registry is out of memory")]
    RegistryFull,
    #[error("no Redis replica confirmed the change")]
    ReplicaUnavailable,
    #[error("the global store does not answer, or is being rebuilt")]
    GlobalStoreUnavailable,
    #[error("the serving region does not answer")]
    HomeUnreachable,
    #[error("the keys of the token's issuer cannot be fetched")]
    IssuerUnavailable,
    #[error("the backend at sockets.authorize_url does not answer")]
    BackendUnavailable,
    #[error("PostgreSQL does not answer")]
    DatabaseUnavailable,
    #[error("the node is overloaded")]
    Overloaded,
    /// Nothing is wrong, and the caller should ask again.
    #[error("the pool is large, and is still being loaded or emptied")]
    PoolBusy,
    /// A cause from a later release.
    #[error("the serving region is unavailable")]
    #[serde(other)]
    Other,
}

impl Fault {
    /// Those who were refused together must not come back together.
    pub(crate) fn seconds_until_retry(self) -> u32 {
        if self == Self::Overloaded { rand::random_range(1..=4) } else { 1 }
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::NotServed => "not_served",
            Self::HandingOver => "handing_over",
            Self::Fenced => "fenced",
            Self::RegistryUnavailable => "registry_unavailable",
            Self::RegistryFull => "registry_full",
            Self::ReplicaUnavailable => "replica_unavailable",
            Self::GlobalStoreUnavailable => "global_store_unavailable",
            Self::HomeUnreachable => "home_unreachable",
            Self::IssuerUnavailable => "issuer_unavailable",
            Self::BackendUnavailable => "backend_unavailable",
            Self::DatabaseUnavailable => "database_unavailable",
            Self::Overloaded => "overloaded",
            Self::PoolBusy => "pool_busy",
            Self::Other => "other",
        }
    }
}

impl From<Malformed> for Fault {
    fn from(error: Malformed) -> Self {
        tracing::error!("{error}");
        Self::Other
    }
}
