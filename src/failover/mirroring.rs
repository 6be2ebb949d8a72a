//! The outbox consumer that feeds the mirror.

use super::Failover;
use crate::{
    global::Shelf,
    model::{
        event::{Kind, Step},
        mirror::Item,
        names::Region,
        operation::{Fault, Operation, Revoke, Rights, Selection},
        session::{Reason, Record},
        session_id::SessionId,
    },
    registry::{Batch, Entry},
};

impl Failover {
    /// Of an old epoch's entries only revocations and logouts count. Those go to the home's new server
    /// as well, which may have loaded the session before they reached the mirror.
    pub async fn mirror(&self, home: &Region, batch: &Batch) -> Result<(), Fault> {
        let (_, epoch) = self.routing.server_of(home).ok_or(Fault::NotServed)?;
        // A region that is back from a cut learns of a takeover before it writes.
        if !self.routing.is_confirmed() {
            return Err(Fault::GlobalStoreUnavailable);
        }
        let (mut items, mut late) = (Vec::new(), Vec::new());
        for entry in &batch.entries {
            let Entry::Step(bytes) = entry else { continue };
            let step = Step::unpack(home, bytes)?;
            items.extend(Item::all_of(&step).filter(|item| step.epoch >= epoch || item.is_deliberate()));
            if step.epoch < epoch && step.mirrored {
                late.extend(deliberate_endings(&step));
            }
        }
        self.site.global.put(&Shelf::mirror(home, batch.partition), &items).await?;
        for operation in late {
            self.sessions.repeat(&operation).await?;
        }
        Ok(())
    }
}

fn deliberate_endings<'a>(step: &'a Step) -> impl Iterator<Item = Operation> + 'a {
    step.events.iter().filter_map(|event| {
        let reason = event.reason().filter(|reason| reason.is_deliberate())?;
        if reason == Reason::Revoked {
            let selection = Selection::One(event.slot());
            return Some(Operation::Revoke(Revoke { pool: step.pool.clone(), selection, rights: Rights::All }));
        }
        let generation = Record::unpack(event.record).ok().filter(|_| event.kind != Kind::Closed)?.generation;
        Some(Operation::Logout(SessionId {
            slot: event.slot(),
            generation,
            ..SessionId::new(step.pool.clone(), event.handle)
        }))
    })
}
