//! A model check of one takeover, over the lease rules that nodes run.
//!
//! Any step may be put off for any time, which stands for cut links and paused processes. Times count
//! down, so the states are finite without a bound on time.

use std::time::Duration;

use homeward::model::{
    fence::{Lease, grant},
    names::Epoch,
};
use stateright::{Checker, Model, Property};

const PERIOD: Duration = Duration::from_secs(5);
/// That of a node with an older file, and what a node asks for when it restarts.
const LONG_PERIOD: Duration = Duration::from_secs(10);
const TICK: Duration = Duration::from_secs(1);
const OLD: Epoch = Epoch(1);
const MOST_BEATS: u64 = 3;

#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    None,
    /// The scripts admit whatever the deadline.
    NoDeadline,
    /// The successor does not wait for its own promise to run out.
    NoPromiseRecord,
    /// A successor that lost the record does not wait a period.
    NoWaitAfterLoss,
    /// A plea for time lets the server admit for as long.
    PleaGrants,
    /// A renewal writes its node's period over a longer one.
    PeriodShrinks,
    /// A lease that the store has lost is taken for one that has run out.
    LostLeaseIsOver,
}

#[derive(Clone, Copy)]
struct Fence {
    flaw: Flaw,
    /// One of the server's nodes has the long period. The stores then keep their data.
    is_mixed: bool,
}

#[derive(Clone, Debug, Hash, PartialEq)]
struct State {
    lease: Lease,
    lease_age: Duration,
    /// What is left of the old server's deadline.
    admits_for: Duration,
    /// The asking node's period, what is left of the grant that it asks for, and whether that has been given.
    asking: Option<(Duration, Duration, bool)>,
    promised_for: Duration,
    /// The successor has decided on this beat, and promises no more.
    taking: Option<u64>,
    /// The beat that the successor has seen, and for how long.
    sighting: (u64, Duration),
    taken_over: bool,
    has_lost_lease: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    Tick,
    Ask(Duration),
    Renew,
    Promise,
    Plead,
    ApplyGrant,
    Watch,
    Revoke,
    TakeOver,
    LoseRecord,
    LoseLease,
}

impl Model for Fence {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        let (lease, admits_for) = (Lease::renewed(None, OLD, PERIOD).unwrap(), grant(PERIOD));
        let (lease_age, asking, promised_for, taking, sighting, taken_over, has_lost_lease) = Default::default();
        vec![State { lease, lease_age, admits_for, asking, promised_for, taking, sighting, taken_over, has_lost_lease }]
    }

    fn actions(&self, _: &State, steps: &mut Vec<Step>) {
        use Step::*;
        steps.extend([Tick, Ask(PERIOD), Renew, ApplyGrant, Watch, Revoke, TakeOver]);
        steps.extend(if self.is_mixed { vec![Ask(LONG_PERIOD)] } else { vec![Promise, Plead, LoseRecord, LoseLease] });
    }

    fn next_state(&self, state: &State, step: Step) -> Option<State> {
        let (mut next, longest) = (state.clone(), if self.is_mixed { LONG_PERIOD } else { PERIOD });
        let is_free = state.promised_for.is_zero() || self.flaw == Flaw::NoPromiseRecord;
        let has_run_out =
            state.sighting.0 == state.lease.beat && state.lease.has_run_out(OLD, state.sighting.1, PERIOD);
        match step {
            Step::Tick => {
                next.admits_for = state.admits_for.saturating_sub(TICK);
                next.promised_for = state.promised_for.saturating_sub(TICK);
                next.asking = state.asking.map(|(period, left, given)| (period, left.saturating_sub(TICK), given));
                next.sighting.1 = longest.min(state.sighting.1 + TICK);
                next.lease_age = (longest - PERIOD).min(state.lease_age + TICK);
            }
            Step::Ask(period) => next.asking = Some((period, grant(period), false)),
            Step::Renew => {
                let (own, _, given) = next.asking.as_mut()?;
                let covering = state.lease.next_period(OLD, *own, state.lease_age);
                let period = if self.flaw == Flaw::PeriodShrinks { *own } else { covering };
                next.lease =
                    Lease::renewed(Some(&state.lease), OLD, period).filter(|lease| lease.beat <= MOST_BEATS)?;
                (*given, next.lease_age) = (true, Duration::ZERO);
            }
            Step::Promise if state.taking.is_none() => {
                (next.asking.as_mut()?.2, next.promised_for) = (true, state.promised_for.max(PERIOD))
            }
            Step::Plead if state.taking.is_none() => {
                next.promised_for = LONG_PERIOD;
                if self.flaw == Flaw::PleaGrants {
                    next.admits_for = grant(LONG_PERIOD);
                }
            }
            Step::ApplyGrant => next.admits_for = state.admits_for.max(next.asking.take().filter(|asked| asked.2)?.1),
            Step::Watch if state.sighting.0 != state.lease.beat => {
                (next.sighting, next.taking) = ((state.lease.beat, Duration::ZERO), None)
            }
            Step::Watch if is_free && has_run_out => next.taking = Some(state.lease.beat),
            Step::Revoke if state.taking == Some(state.lease.beat) => {
                next.lease = state.lease.revoked(OLD, Default::default())
            }
            Step::TakeOver if is_free && state.taking.is_some() && state.lease.revocation(OLD).is_some() => {
                next.taken_over = true
            }
            // Once the table has changed, the successor no longer stands behind this term.
            Step::LoseRecord if !state.taken_over => {
                let wait = if self.flaw == Flaw::NoWaitAfterLoss { Duration::ZERO } else { PERIOD };
                (next.promised_for, next.taking) = (wait, None);
            }
            // The successor finds it missing, puts a new one in its place, and watches that from the start.
            Step::LoseLease if !state.taken_over && !state.has_lost_lease => {
                let watched = if self.flaw == Flaw::LostLeaseIsOver { PERIOD } else { Duration::ZERO };
                next.lease = Lease { epoch: OLD, beat: 0, period: PERIOD, revoked: None };
                (next.sighting, next.taking, next.has_lost_lease) = ((0, watched), None, true);
            }
            _ => return None,
        }
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("one server", |fence: &Self, state: &State| {
                !state.taken_over || state.admits_for.is_zero() && fence.flaw != Flaw::NoDeadline
            }),
            Property::sometimes("a takeover", |_, state: &State| state.taken_over),
        ]
    }
}

#[test]
fn no_state_has_two_servers_for_one_home() {
    for is_mixed in [false, true] {
        Fence { flaw: Flaw::None, is_mixed }.checker().spawn_bfs().join().assert_properties();
    }
}

#[test]
fn two_servers_appear_when_any_part_of_the_fence_is_removed() {
    use Flaw::*;
    for flaw in [NoDeadline, NoPromiseRecord, NoWaitAfterLoss, PleaGrants, PeriodShrinks, LostLeaseIsOver] {
        let fence = Fence { flaw, is_mixed: flaw == PeriodShrinks };
        fence.checker().spawn_bfs().join().assert_any_discovery("one server");
    }
}
