//! Overlapping faults at random. `SEED` picks the first run's, and `RUNS` says how many follow it.
//! Odd seeds run on a Redis store, and even ones on etcd.

use std::time::Duration;

use rand::{SeedableRng, rngs::StdRng};

use crate::{
    checker,
    harness::*,
    schedule::{self, Round},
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
    let settings = &format!("{}{failover}", users::SETTINGS);
    let mut world =
        World::new(Plan { settings, global, default_failover: true, twins: true, ..Plan::default() }.start().await);
    world.deployment.reload(&users::newer_settings()).await;
    println!("seed {seed} begins at {}", humantime::format_rfc3339_millis(std::time::SystemTime::now()));
    let (mut random, users) = (StdRng::seed_from_u64(seed), users::start(&world.deployment, &world.history, seed));
    for _ in 0..ROUNDS {
        tokio::time::sleep(Duration::from_secs(3)).await;
        match schedule::draw(&mut random) {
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
