//! Starts that are admitted during an outage, and reach their home late.

use super::{playback::Unconfirmed, replay::Replay, vouches::Vouches};
use crate::{
    config::{Config, Policy},
    external::{registry::Limit, services::Services},
    model::{
        error::Error,
        operation::{Admission, Fault, Start},
        session_id::SessionId,
    },
    part::part,
    sessions::{Enforcer, RequestContext, Started},
};

part! {
    pub(crate) struct OutageStarts {
        uses { services: Services, enforcer: Enforcer, replay: Replay, vouches: Vouches }
        owns {
            pub(super) tokens: Unconfirmed,
        }
    }
}

impl OutageStarts {
    /// With `on_outage = "admit"`, says yes now and tells the home later.
    pub(crate) async fn admit(
        &self,
        config: &Config,
        policy: &Policy,
        start: &Start,
        resume: Option<SessionId>,
        fault: Fault,
        context: &mut RequestContext,
    ) -> Result<Started, Error> {
        let limit = match self.enforcer.plans.limit(policy, &start.owner, start.pool.owner, start.plan.as_deref()).await
        {
            Limit { slots: 0, is_guess: true } => return Err(fault.into()),
            Limit { slots: 0, is_guess: false } => return Err(Error::LimitReached(Box::default())),
            Limit { slots, .. } => slots,
        };
        let known_ending = resume.as_ref().and_then(|id| self.enforcer.known_endings.of(id));
        let (id, refreshed) = match (resume, known_ending) {
            (_, Some(ending)) if ending.reason.is_final() => {
                return Err(Error::Ended(ending));
            }
            (Some(id), None) => (id, true),
            _ => (SessionId { provisional: true, ..SessionId::new(start.pool.clone(), start.applicant.handle) }, false),
        };
        self.tokens.take(&id, start.token_use, policy, limit)?;
        let kept = match refreshed {
            true => {
                self.vouches.place(&id.pool.home, Some(&id));
                self.replay.unrecorded.keep_heartbeat(id.clone(), None, config.outage.buffer)
            }
            false => self.replay.unrecorded.keep_start(Start { late: true, resume: None, ..start.clone() }),
        };
        if !kept {
            return Err(fault.into());
        }
        (context.served_by, context.degraded) = (Some(self.services.region.clone()), Some(fault));
        let admission = Admission {
            handle: id.handle,
            generation: id.generation,
            refreshed,
            limit,
            active: 1,
            evicted: Vec::new(),
            overage: false,
            borrowed_until: None,
        };
        Ok(Started::new(id, admission))
    }
}
