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
const TICK: Duration = Duration::from_secs(1);
const OLD: Epoch = Epoch(1);
const MOST_BEATS: u64 = 3;

#[derive(Clone, Copy, PartialEq)]
enum Fence {
    Whole,
    /// The scripts admit whatever the deadline.
    WithoutDeadline,
    /// The successor does not wait for its own promise to run out.
    WithoutPromiseRecord,
    /// A successor that lost the record does not wait a period.
    WithoutWaitAfterLoss,
}

#[derive(Clone, Debug, Hash, PartialEq)]
struct State {
    lease: Lease,
    /// What is left of the old server's deadline.
    admits_for: Duration,
    /// What is left of the grant that the old server is asking for, and whether it has been given.
    asking: Option<(Duration, bool)>,
    promised_for: Duration,
    /// The successor has decided on this beat, and promises no more.
    taking: Option<u64>,
    /// The beat that the successor has seen, and for how long.
    sighting: (u64, Duration),
    taken_over: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    Tick,
    Ask,
    Renew,
    Promise,
    ApplyGrant,
    Watch,
    Revoke,
    TakeOver,
    LoseRecord,
}

impl Model for Fence {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        let lease = Lease::renewed(None, OLD, PERIOD).unwrap();
        let (asking, promised_for, taking, sighting, taken_over) = Default::default();
        vec![State { lease, admits_for: grant(PERIOD), asking, promised_for, taking, sighting, taken_over }]
    }

    fn actions(&self, _: &State, steps: &mut Vec<Step>) {
        use Step::*;
        steps.extend([Tick, Ask, Renew, Promise, ApplyGrant, Watch, Revoke, TakeOver, LoseRecord]);
    }

    fn next_state(&self, state: &State, step: Step) -> Option<State> {
        let mut next = state.clone();
        let is_free = state.promised_for.is_zero() || *self == Self::WithoutPromiseRecord;
        match step {
            Step::Tick => {
                next.admits_for = state.admits_for.saturating_sub(TICK);
                next.promised_for = state.promised_for.saturating_sub(TICK);
                next.asking = state.asking.map(|(left, given)| (left.saturating_sub(TICK), given));
                next.sighting.1 = PERIOD.min(state.sighting.1 + TICK);
            }
            Step::Ask => next.asking = Some((grant(PERIOD), false)),
            Step::Renew => {
                next.lease =
                    Lease::renewed(Some(&state.lease), OLD, PERIOD).filter(|lease| lease.beat <= MOST_BEATS)?;
                next.asking.as_mut()?.1 = true;
            }
            Step::Promise if state.taking.is_none() => (next.asking.as_mut()?.1, next.promised_for) = (true, PERIOD),
            Step::ApplyGrant => {
                next.admits_for = state.admits_for.max(next.asking.take().filter(|(_, given)| *given)?.0)
            }
            Step::Watch if state.sighting.0 != state.lease.beat => {
                (next.sighting, next.taking) = ((state.lease.beat, Duration::ZERO), None)
            }
            Step::Watch if is_free && state.lease.has_run_out(OLD, state.sighting.1, PERIOD) => {
                next.taking = Some(state.lease.beat)
            }
            Step::Revoke if state.taking == Some(state.lease.beat) => {
                next.lease = state.lease.revoked(OLD, Default::default())
            }
            Step::TakeOver if is_free && state.taking.is_some() && state.lease.revocation(OLD).is_some() => {
                next.taken_over = true
            }
            // Once the table has changed, the successor no longer stands behind this term.
            Step::LoseRecord if !state.taken_over => {
                (next.promised_for, next.taking) =
                    (if *self == Self::WithoutWaitAfterLoss { Duration::ZERO } else { PERIOD }, None);
            }
            _ => return None,
        }
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("one server", |fence, state: &State| {
                !state.taken_over || state.admits_for.is_zero() && *fence != Self::WithoutDeadline
            }),
            Property::sometimes("a takeover", |_, state: &State| state.taken_over),
        ]
    }
}

#[test]
fn no_state_has_two_servers_for_one_home() {
    Fence::Whole.checker().spawn_bfs().join().assert_properties();
}

#[test]
fn two_servers_appear_when_any_part_of_the_fence_is_removed() {
    for fence in [Fence::WithoutDeadline, Fence::WithoutPromiseRecord, Fence::WithoutWaitAfterLoss] {
        fence.checker().spawn_bfs().join().assert_any_discovery("one server");
    }
}
