//! A revocation as it travels and waits. It acts once, so it needs no clock to spare the sessions that come after it.

use serde::{Deserialize, Serialize};

use super::operation::{Revoke, Rights, Selection};

/// One from the release before has no `once`, and covers the sessions that started up to its time.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Revocation {
    #[serde(flatten)]
    pub revoke: Revoke,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub once: Option<Once>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Once {
    /// A pool keeps the numbers that it has carried out among its endings, in the registry and in the mirror.
    pub number: u64,
    /// It covers whatever the pool holds when it first arrives. Its time only says when it was asked for, to a server
    /// of the release before, and to starts that were admitted in an outage.
    pub covers_all: bool,
}

impl From<Revoke> for Revocation {
    fn from(revoke: Revoke) -> Self {
        Self { revoke, once: None }
    }
}

impl Revoke {
    pub(crate) fn is_of_one_user(&self) -> bool {
        matches!(self.rights, Rights::HeldBy(_)) || matches!(self.selection, Selection::Login { .. })
    }
}
