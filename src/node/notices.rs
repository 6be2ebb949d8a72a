//! Hands each notice to the part of the node that it concerns.

use std::sync::Arc;

use tokio::spawn;

use super::Node;
use crate::{
    external::{peer::calls::Notice, transport::subscriber::Heard},
    routing::notices,
};

impl Node {
    pub(super) async fn listen_for_notices(self: Arc<Self>) {
        let subscriber = self.services.registry.subscriber();
        subscriber.set(notices::CHANNEL.into(), true);
        let hear = |heard: Heard| match heard {
            // A node that has only just started has missed nothing that the others have not seen to.
            Heard::Gap if subscriber.alive_at().is_none() => {}
            Heard::Gap => self.plans.forget_all(),
            Heard::Message { payload, .. } => {
                serde_json::from_slice::<Vec<Notice>>(self.services.registry.own_message(payload).unwrap_or_default())
                    .into_iter()
                    .flatten()
                    .for_each(|notice| self.heed(notice));
            }
        };
        subscriber.run(hear).await;
    }

    fn heed(&self, notice: Notice) {
        match notice {
            Notice::Ended { handle, ending, .. } => {
                self.presence.endings.tell_all(handle, &ending);
                self.enforcer.known_endings.note(handle, u16::MAX, ending);
            }
            Notice::Privacy { user, hidden } => self.presence.heed_privacy(&user, hidden),
            Notice::Holding(vouch) => self.sessions.vouches.hear([vouch]),
            Notice::HomeMoved { owner } => self.directory.forget(owner),
            Notice::Erased { owner } => {
                self.presence.disconnect(owner);
                let plans = self.plans.clone();
                spawn(async move { plans.forget(owner).await });
            }
            Notice::PlanChanged { owner } => {
                let plans = self.plans.clone();
                spawn(async move { plans.forget(owner).await });
            }
            Notice::Rotated { .. } | Notice::Unknown(_) => {}
        }
    }
}
