//! A model check of the fence, for guarantees 3 and 8.
//!
//! From each of a few bad starts, it tries every order of a bounded number of further mishaps, at every half second
//! and before every step of a takeover. From each state that results, it heals one region alone, and waits for service.

mod deployment;

use std::time::Duration;

use stateright::{Checker, Model, Property};

use self::deployment::{Deployment, Fault, Flaw, PERIOD, RECOVERY_TIME};

/// For how long after a bad start further mishaps are tried.
const WINDOW: Duration = Duration::from_millis(3_500);
const BOUND: Duration = RECOVERY_TIME.saturating_add(PERIOD.saturating_mul(5));
const FIRST_SERVER: u8 = 0b0011;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Action {
    GoOn,
    Begin(Fault),
    MendAll,
    LoseRegistry(usize),
    Restart(usize),
    HoldBackNextCall,
    /// Ends the faults of that region alone.
    Heal(usize),
}

const MISHAPS: [Action; 12] = [
    Action::Begin(Fault::WithoutStore(FIRST_SERVER)),
    Action::Begin(Fault::WithoutStore(0b1000)),
    Action::Begin(Fault::Paused(0b0001)),
    Action::Begin(Fault::Paused(0b1100)),
    Action::Begin(Fault::RegionsApart),
    Action::Begin(Fault::RegistryDown(0)),
    Action::Begin(Fault::FullStore),
    Action::MendAll,
    Action::LoseRegistry(0),
    Action::LoseRegistry(1),
    Action::Restart(2),
    Action::HoldBackNextCall,
];

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct State {
    deployment: Deployment,
    mishaps_left: u32,
    window_ends: Duration,
    /// Set once a region has been healed.
    is_served: Option<bool>,
}

struct FenceModel {
    flaw: Option<Flaw>,
    mishaps: u32,
}

fn run_for(deployment: &mut Deployment, time: Duration) {
    let end = deployment.now + time;
    while deployment.now < end {
        deployment.go_on();
    }
}

/// The server reaches nobody, and the successor's leader has committed a takeover that no other node has heard of.
fn takeover_that_nobody_knows(deployment: &mut Deployment) {
    deployment.faults = vec![Fault::WithoutStore(0b1011), Fault::RegionsApart];
    while deployment.epoch() == 1 {
        deployment.go_on();
    }
    deployment.faults = vec![Fault::WithoutStore(0b1111)];
}

impl Model for FenceModel {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let starts: [fn(&mut Deployment); 4] = [
            |_| {},
            |deployment| deployment.faults = vec![Fault::WithoutStore(FIRST_SERVER)],
            |deployment| deployment.faults = vec![Fault::WithoutStore(FIRST_SERVER), Fault::RegionsApart],
            takeover_that_nobody_knows,
        ];
        let from = |start: fn(&mut Deployment)| {
            let mut deployment = Deployment::new(self.flaw);
            run_for(&mut deployment, 2 * PERIOD);
            assert!(deployment.is_served());
            start(&mut deployment);
            State { window_ends: deployment.now + WINDOW, deployment, mishaps_left: self.mishaps, is_served: None }
        };
        starts.map(from).into()
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        let deployment = &state.deployment;
        let is_possible = |mishap: &Action| match mishap {
            Action::Begin(fault) => !deployment.faults.contains(fault),
            Action::MendAll => !deployment.faults.is_empty(),
            Action::HoldBackNextCall => deployment.is_in_takeover(),
            _ => true,
        };
        if state.is_served.is_none() {
            actions.extend((deployment.now < state.window_ends).then_some(Action::GoOn));
            actions.extend(MISHAPS.into_iter().filter(|mishap| state.mishaps_left > 0 && is_possible(mishap)));
            actions.extend([0, 1].map(Action::Heal));
        }
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let mut next = state.clone();
        let deployment = &mut next.deployment;
        next.mishaps_left -= u32::from(MISHAPS.contains(&action));
        match action {
            Action::GoOn => deployment.go_on(),
            Action::Begin(fault) => deployment.faults.push(fault),
            Action::MendAll => {
                deployment.faults.clear();
                deployment.deliver_late_calls();
            }
            Action::LoseRegistry(region) => deployment.lose_registry(region),
            Action::Restart(node) => deployment.restart(node),
            Action::HoldBackNextCall => deployment.hold_back_next_call(),
            Action::Heal(region) => next.is_served = Some(heal(deployment, region)),
        }
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("one server", |_, state: &State| !state.deployment.has_had_two_servers),
            Property::always("service returns", |_, state: &State| state.is_served != Some(false)),
            Property::sometimes("a second takeover", |_, state: &State| state.deployment.epoch() > 2),
        ]
    }
}

/// Whether the home is served within the bound, and then for a whole period.
fn heal(deployment: &mut Deployment, region: usize) -> bool {
    let others = !(FIRST_SERVER << (2 * region));
    let rest = |fault: Fault| match fault {
        Fault::WithoutStore(nodes) => Some(Fault::WithoutStore(nodes & others)),
        Fault::Paused(nodes) => Some(Fault::Paused(nodes & others)),
        Fault::RegistryDown(its) if its == region => None,
        Fault::FullStore => None,
        _ => Some(fault),
    };
    deployment.faults = deployment.faults.iter().copied().filter_map(rest).collect();
    deployment.deliver_late_calls();
    let (latest, mut unserved_at) = (deployment.now + BOUND, deployment.now);
    while deployment.now <= unserved_at + PERIOD && unserved_at < latest {
        deployment.go_on();
        if !deployment.is_served() {
            unserved_at = deployment.now;
        }
    }
    unserved_at < latest
}

/// `MISHAPS` says how many follow a bad start. Each further one takes some fifty times as long.
#[test]
fn no_order_of_mishaps_makes_two_servers_or_leaves_none() {
    let mishaps = std::env::var("MISHAPS").map_or(2, |count| count.parse().unwrap());
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let checked = FenceModel { flaw: None, mishaps }.checker().threads(threads).spawn_dfs().join();
    println!("{} states", checked.unique_state_count());
    if let Some((name, path)) = checked.discoveries().into_iter().find(|(name, _)| *name != "a second takeover") {
        let start = path.clone().into_states().remove(0).deployment.faults;
        panic!("no longer {name}, from {start:?} after {:?}", path.into_actions());
    }
    checked.assert_any_discovery("a second takeover");
}

#[test]
fn each_rule_of_the_fence_is_needed() {
    use Flaw::*;
    let unsafe_ones = [TooMuchDrift, PromisesAreNotWaitedOut, ALostRecordIsTrusted, AbstentionsAreNotWaitedOut];
    let stuck_ones = [NobodyReclaims, NobodyIsOverdue];
    for (flaws, property) in [(&unsafe_ones[..], "one server"), (&stuck_ones, "service returns")] {
        for flaw in flaws {
            let is_found = |mishaps| {
                let finish = stateright::HasDiscoveries::AnyOf([property].into());
                FenceModel { flaw: Some(*flaw), mishaps }
                    .checker()
                    .finish_when(finish)
                    .spawn_dfs()
                    .join()
                    .discovery(property)
                    .is_some()
            };
            assert!((0..=2).any(is_found), "{flaw:?}");
        }
    }
}
