//! Gives each run a process of its own, since the order of hash maps and of `select!` is fixed once in a process.

use std::{
    path::PathBuf,
    process::Command,
    sync::{
        LazyLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::{
    client::Sim,
    flaws::{FLAWS, Flaw},
    history::LOGGED,
    redis::Journal,
    run::{simulate, story_of},
    world::World,
};

/// Names the seed to a process that is one run.
const CHILD: &str = "HOMEWARD_SIMULATES";

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

static ENTROPY: LazyLock<PathBuf> = LazyLock::new(|| {
    let library = std::env::current_exe().unwrap().with_file_name("entropy.so");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/sim/entropy.c");
    // Another run may be using the library, so it is replaced in one step.
    let built = tempfile::NamedTempFile::new_in(library.parent().unwrap()).unwrap();
    let flags = ["-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", source, "-o"];
    assert!(Command::new("cc").args(flags).arg(built.path()).status().unwrap().success());
    built.persist(&library).unwrap();
    library
});

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap_or_else(|_| panic!("{name} must be a whole number")))
}

/// In a child, does the run and ends the process. A panic in any task ends it too.
fn run_if_child(story: impl AsyncFnOnce(u64, Sim) + Send + 'static) {
    let Some(seed) = setting(CHILD) else { return };
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        eprintln!("seed {seed}: a panic, after {:?}", LOGGED.take());
        std::process::exit(1);
    }));
    let run = std::thread::Builder::new().stack_size(64 << 20).spawn(move || {
        let sim = simulate(World::new(seed), async move |sim| story(seed, sim).await);
        let World { history, now, .. } = &*sim.world();
        let (seconds, faults, answers) = (now.as_secs(), history.faults.len(), history.answers);
        eprintln!("seed {seed}: {seconds} s, {faults} faults, {answers} answers, digest {:016x}", history.digest());
        for violation in &history.violations {
            eprint!("seed {seed} breaks {}", history.timeline(violation, setting("LOGS") == Some(1)));
        }
        std::process::exit(i32::from(!history.violations.is_empty()))
    });
    let _never = run.unwrap().join();
}

/// Runs the calling test again, as a child. Gives whether it passed, and what it printed.
fn in_child(test: &str, seed: u64, flaw: Option<&Flaw>) -> (bool, String) {
    let mut child = Command::new(std::env::current_exe().unwrap());
    child.args([test, "--exact", "--nocapture"]).env(CHILD, seed.to_string()).env("LD_PRELOAD", &*ENTROPY);
    let done = child.envs(flaw.map(|flaw| ("FLAW", flaw.name))).output().unwrap();
    let printed = String::from_utf8_lossy(&done.stderr).into_owned();
    (done.status.success() && printed.contains("digest"), printed)
}

fn name_of_test() -> String {
    std::thread::current().name().unwrap().into()
}

/// For a test that tells one story. The seeds vary only its timing, and a build that is not optimised runs one.
pub fn tell(seeds: u64, story: impl AsyncFnOnce(Sim) + Send + 'static) {
    run_if_child(async |_, sim| story(sim).await);
    for seed in 0..if cfg!(debug_assertions) { 1 } else { seeds } {
        let (has_passed, printed) = in_child(&name_of_test(), seed, None);
        assert!(has_passed, "{printed}");
        print!("{printed}");
    }
}

/// Runs seeds from `SEED` on, on all cores, for as long as `is_wanted` says. That is given how many came before, and
/// those that have failed. Returns the latter.
fn run_seeds(flaw: Option<&Flaw>, is_wanted: impl Fn(u64, &[u64]) -> bool + Sync) -> Vec<u64> {
    let (test, first) = (name_of_test(), setting("SEED").unwrap_or(1));
    let (next, failed) = (AtomicU64::new(0), Mutex::new(Vec::new()));
    let work = || {
        while let Some(count) = Some(next.fetch_add(1, Relaxed)).filter(|count| is_wanted(*count, &failed.lock())) {
            let (has_passed, printed) = in_child(&test, first + count, flaw);
            if flaw.is_none() {
                print!("{printed}");
            }
            failed.lock().extend((!has_passed).then_some(first + count));
        }
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| (0..cores).for_each(|_| drop(scope.spawn(work))));
    failed.into_inner()
}

/// `RUNS` says how many. Without that, they go on for `MINUTES`, by default one.
#[test]
fn no_seed_breaks_a_promise() {
    run_if_child(story_of);
    let end = Instant::now() + Duration::from_mins(setting("MINUTES").unwrap_or(1));
    let failed = run_seeds(None, |count, _| setting("RUNS").map_or(Instant::now() < end, |runs| count < runs));
    assert!(failed.is_empty(), "these seeds break a promise: {failed:?}. LOGS=1 adds what the nodes logged");
}

#[test]
fn every_flaw_is_found() {
    run_if_child(story_of);
    let most = setting("RUNS").unwrap_or(2_000);
    let is_missed = |flaw: &&Flaw| {
        let found = run_seeds(Some(flaw), |count, failed| failed.is_empty() && count < most).into_iter().min();
        println!("{}: {}", flaw.name, found.map_or("not found".into(), |seed| format!("found by seed {seed}")));
        found.is_none()
    };
    assert_eq!(FLAWS.iter().filter(is_missed).count(), 0);
}

#[test]
fn a_seed_gives_the_same_history_every_time() {
    run_if_child(story_of);
    let digest = |seed| in_child(&name_of_test(), seed, None).1.split("digest ").nth(1).unwrap()[..16].to_owned();
    // The second has all parts.
    let digests = [1, 2].map(digest);
    assert_eq!(digests, [1, 2].map(digest));
    assert_ne!(digests[0], digests[1]);
}

#[test]
fn a_real_redis_answers_a_runs_calls_as_the_simulated_one_did() {
    use super::{faults::Fault, parts::*};
    tell(1, async |sim| {
        sim.world().journal = Some(Journal::default());
        sim.settle().await;
        sim.let_users_in();
        sim.suffer_for(Fault::Link(Part::Nodes(WEST), Part::Store, super::faults::Harm::Cut), Duration::from_secs(8))
            .await;
        sim.suffer_for(Fault::Pause(Part::Nodes(EAST)), Duration::from_secs(8)).await;
        tokio::time::sleep(Duration::from_secs(15)).await;
        assert_eq!(sim.server_of(EAST), WEST);
        let journal = sim.world().journal.take().unwrap();
        assert!(journal.replay() > 5_000);
    });
}
