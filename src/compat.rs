//! The paths and names of earlier releases, which keep compiling. Nothing in this crate uses them.
//!
//! An old name in a module that has not moved cannot be given from here. Those are marked `#[doc(hidden)]` in place.

mod fence;
mod scripts;

use std::sync::Arc;

pub use crate::{
    api::{http, sockets},
    cli::dev,
    external::{database, peer},
    realtime::{channels, presence},
    tools::{bench, drill, export, operator},
};
use crate::{
    external::{
        global::Collection,
        registry::{Gate, Halt, Maintenance, Registry},
        services::Services,
        transport::{redis::Redis, ticker::Ticker},
    },
    failover::Failover,
    model::{
        names::{Pool, Region},
        operation::Fault,
    },
};

pub mod global {
    pub use crate::external::global::{Collection as Shelf, *};
}

pub mod hub {
    pub use crate::realtime::hub::{Mailbox as Line, Mailboxes as Lines, OpenMailbox as OpenLine, *};
}

pub mod registry {
    pub use crate::external::registry::{Maintenance as Tending, pools::Retention as Rules, *};
}

pub mod site {
    pub use crate::external::services::Services as Site;
}

pub mod transport {
    pub use crate::external::transport::*;

    pub mod gather {
        pub use crate::external::transport::batcher::Batcher as Gatherer;
    }

    pub mod pulse {
        pub use crate::external::transport::ticker::Ticker as Pulse;
    }
}

#[doc(hidden)]
impl Failover {
    pub async fn run_mirror_cleaning(self: Arc<Self>) {
        self.run_mirror_cleanup().await;
    }
}

#[doc(hidden)]
impl Halt {
    #[expect(non_upper_case_globals, reason = "it was a variant")]
    pub const Untended: Self = Self::Unmaintained;
}

#[doc(hidden)]
impl Redis {
    pub fn tending(&self) -> &Ticker {
        self.maintenance()
    }
}

#[doc(hidden)]
impl Registry {
    pub fn tending(&self) -> &Ticker {
        self.maintenance()
    }

    pub async fn tend(&self, home: &Region, round: &Maintenance<'_>) -> Vec<Result<Option<Gate>, Fault>> {
        self.maintain(home, round).await
    }
}

#[doc(hidden)]
impl Services {
    pub fn shelf_of(&self, pool: &Pool) -> Collection {
        self.collection_of(pool)
    }
}
