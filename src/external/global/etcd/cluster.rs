//! Gets a call answered by whichever member can.
//!
//! A member that hangs says nothing, and neither does one that has passed a write to a dead leader. So a call
//! that is overdue goes to the next member too, and the first answer counts. Such further tries come out of a budget, since
//! a cluster that is merely busy would get more work by them.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::{Instant, sleep_until};

use super::{
    member::{Failure, Member},
    messages::{Call, Transaction},
};
use crate::external::global::Attempt;

const SOONEST_OVERDUE: Duration = Duration::from_millis(300);
/// Before a member that cannot take calls just now is asked again.
const PAUSE: Duration = Duration::from_millis(50);
/// Each call adds one to the budget, and each further try takes this much.
const COST_OF_TRY: u64 = 10;
const WHOLE_BUDGET: u64 = 200 * COST_OF_TRY;

#[derive(Clone, Copy, PartialEq)]
pub enum Weight {
    /// A light call for one document, such as a lease. Its tries need no budget.
    Vital,
    /// It takes little more than the distance.
    Light,
    Heavy,
}

pub struct Cluster {
    /// This region's come first.
    pub members: Vec<Member>,
    timeout: Duration,
    /// The running mean of light calls.
    usual_micros: AtomicU64,
    budget: AtomicU64,
}

impl Cluster {
    /// It gives up a little before `timeout`, so that it can name the cause.
    pub fn new(members: Vec<Member>, timeout: Duration) -> Self {
        Self {
            members,
            timeout: timeout * 19 / 20,
            usual_micros: AtomicU64::new(0),
            budget: AtomicU64::new(WHOLE_BUDGET),
        }
    }

    /// For a call that does no harm when it is carried out twice.
    pub async fn call<C: Call>(&self, call: C, weight: Weight) -> Attempt<C::Reply> {
        self.race(call, weight, |_| true).await
    }

    /// Whether the condition held. When it did not, another try of this very call may be the reason, and
    /// then the answer is a failure, which leaves that open.
    pub async fn swap(&self, transaction: Transaction) -> Attempt<bool> {
        Ok(self.race(transaction, Weight::Vital, |reply| reply.has_held).await?.has_held)
    }

    async fn race<C: Call>(
        &self,
        call: C,
        weight: Weight,
        stands_anyway: impl Fn(&C::Reply) -> bool,
    ) -> Attempt<C::Reply> {
        let (first, last): (Vec<_>, Vec<_>) = self.members.iter().partition(|member| member.is_worth_trying());
        let mut turns = first.into_iter().chain(last).cycle();
        let deadline = Instant::now() + self.timeout;
        let patience = self.patience(weight);
        let mut asking = FuturesUnordered::new();
        let mut latest = None::<&Member>;
        let mut next_at = Instant::now();
        let mut causes = BTreeMap::new();
        let mut unreachable = 0;
        let (mut is_any_lost, mut is_any_busy) = (false, false);
        self.budget.update(Relaxed, Relaxed, |left| WHOLE_BUDGET.min(left + 1));
        loop {
            let adds_work = weight != Weight::Vital && (!asking.is_empty() || is_any_lost || is_any_busy);
            if next_at <= Instant::now() && adds_work && !self.pay_for_try() {
                next_at = Instant::now() + SOONEST_OVERDUE;
            }
            if next_at <= Instant::now()
                && let Some(member) = turns.next()
            {
                latest.replace(member).inspect(|passed_over| passed_over.note_failure());
                let call = call.clone();
                let sent = Instant::now();
                asking.push(async move { (member, member.ask(call).await, sent.elapsed()) });
                next_at = sent + patience;
            }
            let (member, result, took) = tokio::select! {
                Some(answer) = asking.next() => answer,
                () = sleep_until(next_at), if next_at < deadline => continue,
                () = sleep_until(deadline) => break,
            };
            let (cause, pause) = match result {
                Ok(reply) if stands_anyway(&reply) || asking.is_empty() && !is_any_lost => {
                    self.note_time(weight, took);
                    return Ok(reply);
                }
                Ok(_) => {
                    // Only an earlier try can still say more.
                    let earlier = asking.filter_map(async |(_, result, _)| result.ok().filter(&stands_anyway));
                    let reply = tokio::time::timeout(patience, std::pin::pin!(earlier).next()).await;
                    return reply.ok().flatten().ok_or_else(|| "a write may or may not have been made".into());
                }
                Err(Failure::Refused(cause)) => return Err(cause),
                Err(Failure::Unreachable(cause)) => {
                    unreachable += 1;
                    (cause, Duration::ZERO)
                }
                Err(Failure::NotNow(cause)) => {
                    unreachable = 0;
                    (cause, PAUSE)
                }
                Err(Failure::Busy(cause)) => {
                    (unreachable, is_any_busy) = (0, true);
                    (cause, PAUSE)
                }
                Err(Failure::Lost(cause)) => {
                    is_any_lost = true;
                    (cause, PAUSE)
                }
            };
            causes.insert(member.url.as_str(), cause);
            if unreachable >= self.members.len() && asking.is_empty() {
                break;
            }
            let is_all_tried = causes.len() + asking.len() >= self.members.len();
            next_at = next_at.min(Instant::now() + if is_all_tried { PAUSE } else { pause });
        }
        let causes: Vec<_> = causes.into_values().collect();
        Err(if causes.is_empty() { "timed out".into() } else { causes.join("; ") })
    }

    fn pay_for_try(&self) -> bool {
        self.budget.try_update(Relaxed, Relaxed, |left| left.checked_sub(COST_OF_TRY)).is_ok()
    }

    /// How long a member has before the next one is asked too.
    fn patience(&self, weight: Weight) -> Duration {
        let usual = Duration::from_micros(self.usual_micros.load(Relaxed));
        match weight {
            Weight::Vital | Weight::Light => (usual * 5 / 2).max(SOONEST_OVERDUE).min(self.timeout / 2),
            Weight::Heavy => self.timeout / 2,
        }
    }

    fn note_time(&self, weight: Weight, took: Duration) {
        if weight != Weight::Heavy {
            let usual = self.usual_micros.load(Relaxed);
            self.usual_micros.store((7 * usual + took.as_micros() as u64) / 8, Relaxed);
        }
    }
}
