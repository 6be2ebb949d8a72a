//! Removes a user from presence.

use std::time::{Duration, Instant};

use super::{Presence, topic_of};
use crate::{
    model::{
        names::{Digest, Owner},
        operation::Fault,
        status::{DEVICES, HIDDEN, ONLINE, PRESENT},
    },
    realtime::hub::Closing,
};

const POLL: Duration = Duration::from_millis(100);
/// For a socket's closing to be known in every region.
const SPREADING: Duration = Duration::from_secs(3);

pub(super) fn tag_of(user: Digest) -> u64 {
    user.0[..8].iter().fold(0, |tag, byte| tag << 8 | u64::from(*byte))
}

impl Presence {
    /// Closes the user's sockets on this node.
    pub(crate) fn disconnect(&self, user: Digest) {
        let own = self.hub.mailboxes.all().into_iter().filter(|mailbox| mailbox.tag() == tag_of(user));
        own.for_each(|mailbox| mailbox.close(Closing::Code(4401, "the user has been erased")));
    }

    /// Going offline writes the name once more. A user who stays has connected again.
    pub(crate) async fn wait_until_offline(&self, user: &Owner) -> Result<(), Fault> {
        let services = &self.hub.services;
        let topic = topic_of(user);
        let began = Instant::now();
        let patience = services.config().presence.linger + SPREADING;
        while services.registry.totals(&topic, Some(&[])).await?.size > 0 && began.elapsed() < patience {
            tokio::time::sleep(POLL).await;
        }
        Ok(())
    }

    pub(crate) async fn forget(&self, user: &Owner) -> Result<(), Fault> {
        let services = &self.hub.services;
        let privacy = self.privacy_of(user);
        services.registry.forget_topic(&topic_of(user), &[DEVICES, PRESENT, ONLINE, HIDDEN]).await?;
        if let Some(wish) = services.global.get::<bool>(&privacy).await? {
            services.global.discard(&privacy, &wish).await?;
        }
        Ok(())
    }
}
