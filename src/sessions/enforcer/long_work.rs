//! Operations on a large pool, which may outlast the call that asked for them.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    task::JoinHandle,
    time::{Instant, timeout},
};

use crate::{
    model::{
        operation::{Fault, Operation},
        revocation::Once,
    },
    sessions::{Enforcer, Served},
};

/// How long a result waits for its caller to ask again.
const UNCLAIMED: Duration = Duration::from_secs(30);

/// The work that a peer was told to come back for, by its ticket.
pub(super) type Tickets = Mutex<HashMap<u64, (JoinHandle<Served>, Instant)>>;

impl Enforcer {
    /// How long a request waits for such work. A peer that asked is still listening then.
    pub(super) fn patience(&self) -> Duration {
        self.services.config().peers.timeout * 2 / 3
    }

    /// Finishes the operation even if its caller leaves. With a ticket, it answers `PoolBusy` when that takes
    /// too long, and the same ticket goes on waiting for the same work.
    pub(crate) async fn enforce_to_the_end(
        self: &Arc<Self>,
        operation: Operation,
        once: Option<Once>,
        via: u8,
        ticket: Option<u64>,
    ) -> Served {
        let begun = ticket.and_then(|ticket| self.tickets.lock().remove(&ticket));
        let this = self.clone();
        let mut work = match begun {
            Some((work, _)) => work,
            None => tokio::spawn(async move { this.answer(&operation, once, via).await }),
        };
        let Some(ticket) = ticket else { return work.await.unwrap_or(Err(Fault::Other)) };
        // The work shares this thread, and may keep the timer waiting. Asking again is cheap, so the margin is wide.
        match timeout(self.patience() / 2, &mut work).await {
            Ok(done) => done.unwrap_or(Err(Fault::Other)),
            Err(_) => {
                let mut tickets = self.tickets.lock();
                tickets.retain(|_, (_, since)| since.elapsed() < UNCLAIMED);
                tickets.insert(ticket, (work, Instant::now()));
                Err(Fault::PoolBusy)
            }
        }
    }
}
