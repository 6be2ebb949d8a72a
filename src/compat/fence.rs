//! The parts of the released fence that were public.

use std::time::Duration;

use crate::{
    external::{
        peer::calls::{Plea, Promise},
        registry::{FenceStep, Registry, keys},
        transport::{
            redis::integer,
            script::{Step, script},
        },
    },
    failover::Failover,
    model::{
        fence::{Lease, Reply},
        names::{Epoch, Region},
        operation::Fault,
        packing::Writer,
        time::Micros,
    },
    sessions::Maintainer,
};

script!(WATCH_LEASE, "compat/watch_lease");

#[doc(hidden)]
impl Lease {
    pub fn has_run_out(&self, epoch: Epoch, still: Duration, period: Duration) -> bool {
        self.epoch <= epoch && still >= period.max(self.period)
    }
}

#[doc(hidden)]
impl Failover {
    pub async fn promise(&self, Promise { home, term, period, registry }: &Promise) -> bool {
        let promise = Promise { home: home.clone(), term: *term, period: *period, registry: *registry };
        self.promises.answer_plea(&Plea { promise, is_overdue: false }).await
    }
}

#[doc(hidden)]
impl Maintainer {
    /// Lets each partition admit until its deadline, from a moment later on.
    pub fn grant(&self, home: &Region, epoch: Epoch, deadlines: Vec<Micros>) {
        let state = self.home(home);
        let eras = state.gates.iter().map(|gate| gate.as_ref().map_or(0, |gate| gate.era));
        let deadlines: Vec<_> = deadlines.into_iter().zip(eras).collect();
        let now = state.present().next().map_or_else(Micros::wall_clock, |gate| gate.now);
        let left = deadlines.iter().map(|(deadline, _)| deadline.since(now)).max().unwrap_or_default();
        self.note_grant(home, tokio::time::Instant::now() + left);
        let (services, home) = (self.services().clone(), home.clone());
        tokio::spawn(async move { services.registry.extend_gates(&home, epoch, left, &deadlines).await.map(drop) });
    }
}

#[doc(hidden)]
impl Registry {
    pub async fn may_take_over(
        &self,
        home: &Region,
        term: u64,
        beat: u64,
        period: Duration,
        run_out: bool,
        revoked: bool,
    ) -> Result<bool, Fault> {
        let argument =
            Writer::default().uint(7, term).uint(7, beat).duration(period).byte(run_out).byte(revoked).finish();
        let read = |reply| Ok(if integer(reply) == 1 { Reply::Yes } else { Reply::No });
        let step = FenceStep { script: &WATCH_LEASE, step: Step::on_key(keys::promise(home), argument), read };
        Ok(self.run_for_fence(step).await? == Reply::Yes)
    }

    pub async fn promise(&self, home: &Region, term: u64, period: Duration) -> Result<bool, Fault> {
        Ok(self.run_for_fence(FenceStep::promise(home, term, period, false)).await? == Reply::Yes)
    }
}
