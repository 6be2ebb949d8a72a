//! Starts that are admitted during an outage, and reach their home late.

use crate::{
    config::{Config, OnOutage, Policy},
    external::registry::Limit,
    model::{
        error::Error,
        operation::{Admission, Fault, Operation, Outcome, Start},
        session::Reason,
        session_id::SessionId,
    },
    sessions::{RequestContext, Sessions, Started},
};

impl Sessions {
    /// With `on_outage = "admit"`, says yes now and tells the home later.
    pub(crate) async fn admit_in_outage(
        &self,
        config: &Config,
        policy: &Policy,
        start: Start,
        resume: Option<SessionId>,
        fault: Fault,
        context: &mut RequestContext,
    ) -> Result<Started, Error> {
        if policy.on_outage == OnOutage::Refuse || fault == Fault::Overloaded {
            return Err(fault.into());
        }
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
        self.unconfirmed_tokens.take(&id, start.token_use, policy, limit)?;
        let kept = match refreshed {
            true => {
                self.holds.place(&id.pool.home, Some(&id));
                self.replay.keep_heartbeat(id.clone(), None, config.outage.buffer)
            }
            false => self.replay.keep_start(Start { late: true, resume: None, ..start }),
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

    /// Has the home take in a session that was admitted during an outage, or end it.
    pub(crate) async fn report_late_start(&self, start: &Start) -> Result<(), Fault> {
        let config = self.services.settings.load_full();
        let context = &mut RequestContext::default();
        let Some(policy) = config.policy_tagged(start.pool.policy) else { return Ok(()) };
        let (home, standing) = self.place(&config, policy, start.pool.owner, &start.pool.home).await?;
        let operation = Operation::Start(Box::new(Start { standing, ..start.clone() }));
        let reason = match home == start.pool.home {
            false => Reason::Moved,
            true => match self.dispatcher.dispatch(&operation, context).await? {
                Outcome::NotHome => Reason::Moved,
                Outcome::Declined(_) => Reason::Evicted,
                _ => return Ok(()),
            },
        };
        let id = SessionId { provisional: true, ..SessionId::new(start.pool.clone(), start.applicant.handle) };
        self.dispatcher.dispatch(&Operation::Dismiss { id, reason }, context).await.map(drop)
    }
}
