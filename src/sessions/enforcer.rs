//! Decides for the homes that this region serves. It never forwards.

pub(super) mod durability;
mod erasing;
mod keyed_locks;
pub(super) mod known_endings;
mod loading;
mod long_work;
mod pacing;
pub(super) mod primaries;
pub(super) mod revocations;
mod shared_writes;
mod steps;
mod sweeper;
mod writes;

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use futures_util::FutureExt;

use self::{
    keyed_locks::KeyedLocks, loading::LoadBudget, long_work::Tickets, pacing::Pacing, primaries::Standings,
    revocations::Inboxes, shared_writes::SharedWrites, steps::Decision,
};
use super::{InboxState, KnownEndings, Maintainer};
use crate::{
    config::{MAX_LIMIT, Policy, playback::OnSharing},
    external::{
        peer::calls::Notice,
        registry::{Allowance, Limit, Retention},
        services::Services,
    },
    model::{
        data::Data,
        names::{Epoch, Region},
        operation::{Answer, Decline, Fault, Mark, Operation, Outcome, Standing, Start, Write},
        revocation::{Once, Revocation},
        session::Reason,
        session_id::SessionId,
    },
    plans::{Asker, Plans},
    routing::{Routing, notices::Notices},
};

pub struct Enforcer {
    pub(crate) services: Arc<Services>,
    pub(crate) routing: Arc<Routing>,
    pub(crate) notices: Arc<Notices>,
    pub(crate) known_endings: KnownEndings,
    pub(super) maintainer: Arc<Maintainer>,
    pub(super) plans: Arc<Plans>,
    loads: KeyedLocks,
    loads_for_heartbeats: LoadBudget,
    writes: KeyedLocks,
    pub(crate) inboxes: Inboxes,
    pub(crate) standings: Standings,
    tickets: Tickets,
    shared_writes: SharedWrites,
    pacing: Pacing,
    /// For work that goes on when its request has left.
    me: Weak<Self>,
}

impl Enforcer {
    pub fn new(
        services: Arc<Services>,
        routing: Arc<Routing>,
        notices: Arc<Notices>,
        maintainer: Arc<Maintainer>,
        plans: Arc<Plans>,
    ) -> Arc<Self> {
        let pacing = Pacing::new(&services.config());
        Arc::new_cyclic(|me| Self {
            pacing,
            services,
            routing,
            notices,
            known_endings: KnownEndings::new(),
            maintainer,
            plans,
            loads: KeyedLocks::new(),
            loads_for_heartbeats: LoadBudget::default(),
            writes: KeyedLocks::new(),
            inboxes: Inboxes::new(),
            standings: Standings::default(),
            tickets: Tickets::default(),
            shared_writes: SharedWrites::default(),
            me: me.clone(),
        })
    }

    /// For a peer's call: refuses a home that is not served here. `epoch` is what the peer believes.
    pub async fn check_served(&self, home: &Region, epoch: Epoch) -> Result<(), Fault> {
        if self.routing.server_of(home).is_none_or(|(_, known)| known < epoch) {
            self.routing
                .wait_for(Duration::from_millis(500), |table| {
                    table.rows.get(home).is_some_and(|row| row.epoch >= epoch)
                })
                .await;
        }
        self.routing.serves(home).then_some(()).ok_or(Fault::NotServed)
    }

    /// `via` is the tag of the region that forwarded the request, or 0.
    pub(crate) async fn hear(&self, id: &SessionId, via: u8, mark: Option<Mark>) -> Result<Answer, Fault> {
        let plain = self
            .services
            .config()
            .policy_tagged(id.pool.policy)
            .filter(|policy| policy.group_size.is_none() && self.inboxes.of(&id.pool.home) == InboxState::Empty)
            .map(|policy| Retention::of(Some(policy)));
        if let Some(retention) = plain {
            if self.services.registry.heartbeats.hear(id, retention, via, mark).await?
                && self.maintainer.has_grant(&id.pool.home)
            {
                return Ok(Outcome::Done.into());
            }
            if Box::pin(self.leaves_to_loading(id, retention, via)).await {
                return Ok(Answer { outcome: Outcome::Done, degraded: Some(Fault::HandingOver) });
            }
        }
        let answer = Box::pin(self.answer(&Operation::Heartbeat(id.clone()), None, via)).await?;
        match mark.filter(|_| answer.outcome == Outcome::Done) {
            Some(mark) => Box::pin(self.follow(id, mark)).await,
            None => Ok(answer),
        }
    }

    async fn follow(&self, id: &SessionId, mark: Mark) -> Result<Answer, Fault> {
        let config = self.services.settings.load_full();
        let policy = config.policy_tagged(id.pool.policy);
        let on_sharing = policy.and_then(|policy| policy.playback.as_ref()).map(|playback| playback.on_sharing);
        let call =
            |_| self.services.registry.follow(id, Retention::of(policy), mark, on_sharing == Some(OnSharing::End));
        Ok(self.run(&id.pool, policy, call).await?.outcome.into())
    }

    /// `once` is for a revocation or a rotation.
    pub(crate) async fn answer(&self, operation: &Operation, once: Option<Once>, via: u8) -> Result<Answer, Fault> {
        let config = self.services.settings.load_full();
        let pool = operation.pool();
        let policy = match operation {
            // A node whose file lacks the policy can still end and move its sessions.
            Operation::Revoke(_) | Operation::MoveOut { .. } | Operation::SetLimit { .. } => {
                config.any_policy_tagged(pool.policy)
            }
            _ => config.policy_tagged(pool.policy),
        };
        let Some(policy) = policy else { return Ok(Outcome::Declined(Decline::UnknownPolicy).into()) };
        if let Operation::Revoke(revoke) = operation
            && pool.is_of_login()
        {
            let revocation = Revocation { revoke: revoke.clone(), once };
            return Box::pin(self.revoke_in_any_pool(&revocation)).await.map(|()| Outcome::Done.into());
        }
        let inbox = self.inboxes.of(&pool.home);
        if inbox != InboxState::Empty {
            Box::pin(self.check_inbox(operation, policy, inbox)).await?;
        }
        let grace = config.patience_for_late_starts();
        let is_new = matches!(operation, Operation::Start(_) | Operation::Join(_));
        let work = self.decide_and_secure(operation, policy, once, via, grace);
        let (mut decision, degraded) = match is_new && policy.durable_start && policy.mirror {
            true => Box::pin(self.pacing.durable.run(work)).await?,
            false => work.await?,
        };
        if is_new || matches!(operation, Operation::Patch { .. } | Operation::Write(_)) {
            self.slow_down(pool, &decision).await;
        }
        // Here, and not where it is shown, since the node that asks may be of a release that knows no private data.
        if let Outcome::Found(found) = &mut decision.outcome
            && !matches!(operation, Operation::ReadPrivate(_) | Operation::Write(_))
        {
            found.data = Data::unpack(found.data.as_deref()).public.map(String::from);
        }
        let is_absent = matches!(operation, Operation::Revoke(_))
            && decision.outcome == Outcome::Done
            && decision.steps.iter().all(Vec::is_empty);
        Ok(Answer { outcome: if is_absent { Outcome::Absent } else { decision.outcome }, degraded })
    }

    /// Also gives the reason why the answer is degraded, if it is.
    async fn decide_and_secure(
        &self,
        operation: &Operation,
        policy: &Policy,
        once: Option<Once>,
        via: u8,
        grace: Duration,
    ) -> Result<(Decision, Option<Fault>), Fault> {
        let decision = match operation {
            Operation::Start(start) => self.start(start, policy, via).await?,
            Operation::Revoke(revoke) => Box::pin(self.apply(revoke, once)).await?,
            other => Box::pin(self.decide(other, policy, once, via, grace)).await?,
        };
        let degraded = match self.secure(operation, policy, &decision).await {
            // Another Redis process may have given the slot away. The start acts once, so it can be decided again.
            Err(Fault::RegistryUnavailable | Fault::Fenced) if matches!(operation, Operation::Start(_)) => {
                return Err(Fault::RegistryUnavailable);
            }
            result => result.err().or(decision.is_guessed.then_some(Fault::DatabaseUnavailable)),
        };
        Ok((decision, degraded))
    }

    async fn start(&self, start: &Start, policy: &Policy, via: u8) -> Result<Decision, Fault> {
        // A claim from before the global store lost its data may have been made again elsewhere.
        let outdated = matches!(start.standing, Standing::Claimed { incarnation, .. } if incarnation < self.routing.deployment().incarnation);
        let doubted = outdated.then(|| Box::new(Start { standing: Standing::Unknown, ..start.clone() }));
        let start = doubted.as_deref().unwrap_or(start);
        let asker = if start.resume.is_some() || start.late { Asker::Other } else { Asker::Newcomer };
        let allowance = match start.pool.is_for_visitors() {
            true => Allowance { limit: Limit { slots: MAX_LIMIT, is_guess: false }, overage: 0, is_blind: false },
            false => self.plans.allowance(policy, &start.owner, start.pool.owner, start.plan.as_deref(), asker).await?,
        };
        let registry = &self.services.registry;
        let lane = &self.pacing.starts_at(registry.shard_of(&start.pool));
        // Boxed, since every future around it would hold and copy it several times.
        let admit = move || Box::pin(registry.admit(start, policy, allowance, via).map(Ok));
        let call = |_| lane.run(admit()).map(|replied| replied?);
        let decision = self.run(&start.pool, Some(policy), call).await?;
        Ok(Decision { is_guessed: allowance.limit.is_guess, ..decision })
    }

    async fn decide(
        &self,
        operation: &Operation,
        policy: &Policy,
        once: Option<Once>,
        via: u8,
        grace: Duration,
    ) -> Result<Decision, Fault> {
        let registry = &self.services.registry;
        let retention = Retention::of(Some(policy));
        let pool = operation.pool();
        let known = Some(policy);
        let awaited = |id: &SessionId| id.provisional && self.routing.clocks.now().since(id.handle.minted_at()) < grace;
        let heard_via = policy.extends_on_read().then_some(via);
        match operation {
            Operation::Start(start) => self.start(start, policy, via).await,
            Operation::Join(join) => {
                let size = policy.group_size.unwrap_or(0);
                self.run(pool, known, |_| registry.add_guest(join, retention, size, via, known)).await
            }
            Operation::Heartbeat(id) => {
                self.run(pool, known, |_| registry.extend(id, retention, via, awaited(id))).await
            }
            Operation::Read(id) | Operation::ReadPrivate(id) => {
                self.run(pool, known, |_| registry.read(id, retention, heard_via, awaited(id))).await
            }
            Operation::Inspect(id) => self.run(pool, known, |_| registry.read(id, retention, None, awaited(id))).await,
            Operation::Renew(id) => {
                self.run(pool, known, |_| registry.read(id, retention, Some(via), awaited(id))).await
            }
            Operation::Watch(id) => self.run(pool, known, |_| registry.watch(id, retention, awaited(id))).await,
            Operation::Patch { id, patch } => {
                let public = Some(patch.clone());
                let write =
                    Write { id: id.clone(), public, private: None, merges: true, ttl_seconds: None, revision: None };
                self.write(&write, policy, heard_via, awaited(id)).await
            }
            // A backend saves a session because its user is there.
            Operation::Write(write) => self.write(write, policy, Some(via), awaited(&write.id)).await,
            Operation::Rotate(id) => {
                let decision = self.run(pool, known, |_| registry.next_generation(id, retention, once)).await?;
                if let (Outcome::Rotated { generation }, true) = (&decision.outcome, policy.async_heartbeats) {
                    self.notices.post(Notice::Rotated {
                        handle: id.handle,
                        generation: *generation,
                        for_travellers: true,
                    });
                }
                Ok(decision)
            }
            Operation::Invite(id) => {
                self.run(pool, known, |_| registry.invite(id, retention, policy.invitation_ttl)).await
            }
            Operation::Borrow { id, seconds } => {
                self.run(pool, known, |_| registry.borrow(id, policy, Duration::from_secs((*seconds).into()), via))
                    .await
            }
            Operation::Logout(id) => self.run(pool, known, |_| registry.finish(id, retention, Reason::Logout)).await,
            Operation::Dismiss { id, reason } => {
                self.run(pool, known, |_| registry.finish(id, retention, *reason)).await
            }
            Operation::Revoke(revoke) => self.apply(revoke, None).await,
            Operation::List(list) => {
                let limit = match list.without_token && !self.plans.has_database() {
                    true => Limit { slots: policy.default_limit, is_guess: !policy.plans.is_empty() },
                    false => {
                        self.plans
                            .allowance(policy, &list.owner, pool.owner, list.plan.as_deref(), Asker::Other)
                            .await?
                            .limit
                    }
                };
                self.run(pool, known, |_| registry.list(list, retention, limit)).await
            }
            Operation::SetLimit { owner, limit, .. } => {
                self.run(pool, known, |_| registry.set_limit(pool, retention, owner, *limit)).await
            }
            Operation::MoveOut { owner, claim, .. } => {
                self.run(pool, known, |_| registry.move_out(pool, retention, owner, *claim)).await
            }
        }
    }
}
