//! Overlapping faults at random. `SEED` picks the first run's, and `RUNS` says how many follow it.
//! Odd seeds run on a Redis store, and even ones on etcd. In two seeds of four, us-east's registry is a Cluster.

use std::time::Duration;

use rand::{SeedableRng, rngs::StdRng};

use crate::{
    checker,
    harness::*,
    history::History,
    schedule::{self, Round},
    services::Services,
    users,
    world::World,
};

const ROUNDS: usize = 4;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

async fn run(seed: u64) {
    let (global, failover) = match seed % 2 {
        0 => (Store::Etcd, "failover.recovery_time = '6s'"),
        _ => (Store::Redis, users::ONE_PERIOD),
    };
    let (history, shape) = (History::new(), if seed % 4 < 2 { Shape::Single } else { Shape::Cluster });
    let services = Services::start(&history).await;
    let settings = &format!("{}{}{failover}", users::SETTINGS, services.settings());
    let plan = Plan { settings, global, shape, default_failover: true, twins: true, ..Plan::default() };
    let mut world = World::new(plan.start().await, history, Some(services));
    world.deployment.reload(&users::newer_settings()).await;
    let began = std::time::SystemTime::now() - world.history.now();
    println!("seed {seed} began at {}", humantime::format_rfc3339_millis(began));
    let (mut random, users) = (StdRng::seed_from_u64(seed), users::start(&world, seed));
    for _ in 0..ROUNDS {
        tokio::time::sleep(Duration::from_secs(3)).await;
        if world.has_cluster() {
            world.settle_cluster().await;
        }
        match schedule::draw(&mut random, world.has_cluster()) {
            Round::SlotMove(plan) => world.move_slot(&plan).await,
            Round::Switchover(EAST) if world.has_cluster() => world.promote_replica().await,
            Round::Faults(plan) => world.suffer(&plan).await,
            Round::Switchover(region) => world.switch_over(region).await,
            Round::OldStore { age, at_new_address } => world.restore_old_store(age, at_new_address).await,
        }
        if !world.recover().await {
            break;
        }
    }
    // Whatever the mirror has wrong shows when a home is loaded from it.
    world.deployment.client(WEST).change("drain", users::REGIONS[seed as usize % 3]).await;
    pass(6.0).await;
    drop(users);
    checker::judge(&format!("seed {seed}"), &world.history.records.lock());
}

#[tokio::test]
async fn no_promise_breaks_under_overlapping_faults() {
    let first = setting("SEED", 1);
    for seed in first..first + setting("RUNS", 2) {
        tokio::task::LocalSet::new().run_until(run(seed)).await;
    }
}
