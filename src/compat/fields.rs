//! Public fields that have been renamed or have moved. Their types reach them through `Deref`.

use std::{collections::BTreeMap, ops::Deref, sync::Arc};

use parking_lot::Mutex;

use crate::{
    external::services::Services,
    failover::Failover,
    model::names::Region,
    node::Node,
    realtime::hub::{Hub, Mailbox, Mailboxes, OpenMailbox},
    routing::{Routing, directory::Directory},
    sessions::{Enforcer, Maintainer, Sessions},
};

macro_rules! fields {
    ($name:ident for $of:ty, from ($($given:ident: $given_type:ty),*) { $($field:ident: $kind:ty = $value:expr,)* }) => {
        #[doc(hidden)]
        pub struct $name {
            $(pub $field: $kind,)*
        }

        impl $name {
            pub(crate) fn new($($given: &$given_type),*) -> Self {
                Self { $($field: $value.clone(),)* }
            }
        }

        #[doc(hidden)]
        impl Deref for $of {
            type Target = $name;

            fn deref(&self) -> &$name {
                &self.released
            }
        }
    };
}

type Counts = Arc<Mutex<BTreeMap<Region, u64>>>;

fields!(OfNode for Node, from (services: Arc<Services>) {
    site: Arc<Services> = services,
});

fields!(OfHub for Hub, from (services: Arc<Services>, mailboxes: Mailboxes) {
    site: Arc<Services> = services,
    lines: Mailboxes = mailboxes,
});

fields!(OfOpenMailbox for OpenMailbox, from (mailbox: Arc<Mailbox>) {
    line: Arc<Mailbox> = mailbox,
});

fields!(OfFailover for Failover,
    from (sessions: Arc<Sessions>, directory: Arc<Directory>, maintainer: Arc<Maintainer>, counted: Counts) {
    services: Arc<Services> = sessions.enforcer.services,
    site: Arc<Services> = sessions.enforcer.services,
    routing: Arc<Routing> = sessions.enforcer.routing,
    directory: Arc<Directory> = directory,
    maintainer: Arc<Maintainer> = maintainer,
    tender: Arc<Maintainer> = maintainer,
    enforcer: Arc<Enforcer> = sessions.enforcer,
    sessions: Arc<Sessions> = sessions,
    counted: Counts = counted,
});
