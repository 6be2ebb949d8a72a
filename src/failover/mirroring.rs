//! The outbox consumer that feeds the mirror.

use futures_util::future::try_join_all;

use crate::{
    external::{
        global::Collection,
        registry::{Batch, Entry},
        services::Services,
    },
    model::{
        event::{Kind, Step},
        names::Region,
        operation::{Fault, Operation, Revoke, Rights, Selection},
        session::{Reason, Record},
        session_id::SessionId,
    },
    part::part,
    routing::Routing,
    sessions::{Dispatcher, Job, RequestContext, mirror_items},
};

part! {
    pub(crate) struct MirrorFeed {
        uses { services: Services, routing: Routing, dispatcher: Dispatcher }
    }
}

impl MirrorFeed {
    /// Of an old epoch's entries only revocations and logouts count. Those go to the home's new server
    /// as well, which may have loaded the session before they reached the mirror.
    pub async fn mirror(&self, home: &Region, batch: &Batch) -> Result<(), Fault> {
        let (_, epoch) = self.routing.server_of(home).ok_or(Fault::NotServed)?;
        // A region that is back from a cut learns of a takeover before it writes.
        if !self.routing.is_confirmed() {
            return Err(Fault::GlobalStoreUnavailable);
        }
        let config = self.services.settings.load_full();
        let mut items = Vec::new();
        let mut late = Vec::new();
        for entry in &batch.entries {
            let Entry::Step(bytes) = entry else { continue };
            let step = Step::unpack(home, bytes)?;
            let is_current = step.epoch >= epoch;
            let policy = config.any_policy_tagged(step.pool.policy);
            if !is_current && step.mirrored {
                late.extend(deliberate_endings(&step));
            }
            items.extend(
                mirror_items(step, policy, &config).into_iter().filter(|item| is_current || item.is_deliberate()),
            );
        }
        self.services.global.put(&Collection::mirror(home, batch.partition), &items).await?;
        for operations in late.chunks(16) {
            try_join_all(operations.iter().map(|operation| self.repeat(operation)).collect::<Vec<_>>()).await?;
        }
        Ok(())
    }

    async fn repeat(&self, operation: &Operation) -> Result<(), Fault> {
        self.dispatcher.send(&mut Job::new(operation.clone()).unheld(), &mut RequestContext::default()).await.map(drop)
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
