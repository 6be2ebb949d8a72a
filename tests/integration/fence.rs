//! Guarantee 8, and the others under slow parts, faults that overlap and wrong clocks. All on the settings that ship.
//!
//! The simulator tells each of these stories too, with users who check every answer.

use std::time::{Duration, Instant};

use crate::{
    harness::*,
    logout_tokens::{logout_token, post},
};

const TIMEOUTS: &str = "registry.timeout = '1s'\nglobal.timeout = '2s'";

async fn deploy_default(more: &str) -> Deployment {
    Plan { settings: &format!("{TIMEOUTS}\n{more}"), default_failover: true, twins: true, ..Plan::default() }
        .start()
        .await
}

/// An owner at home in us-east, whom every node knows, with a session in the mirror.
async fn viewer(deployment: &Deployment) -> (String, Answer) {
    let (east, ada) = (deployment.client(EAST), token(json!({ "sub": "ada", "plan": "premium" })));
    let tv = east.start(&ada, "tv").await.is(201);
    each(deployment.nodes(), 6, async |node| node.with_token("GET /sessions", &ada).await.is(200)).await;
    // A durable write takes the pool's earlier ones along.
    assert!(east.with_session("POST /sessions/current/rotate", &east.start(&ada, "spare").await).await.is_confirmed());
    (ada, tv)
}

/// Waits until the region answers the viewer's reads and starts, and prints how long that took.
async fn is_served(client: &Client, (ada, tv): &(String, Answer), by: &str) {
    let began = Instant::now();
    until(&format!("{by} serves us-east"), async || {
        let (read, start) = tokio::join!(client.with_session("GET /sessions/current", tv), client.start(ada, "phone"));
        [read, start].iter().all(|answer| answer.status / 100 == 2 && answer.header("homeward-served-by") == by)
    })
    .await;
    println!("{}: served by {by} after {:.1?}", std::thread::current().name().unwrap(), began.elapsed());
}

async fn epoch_of_east(deployment: &Deployment) -> Value {
    deployment.client(EUROPE).row(EAST).await["epoch"].clone()
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_redis_that_is_slow_keeps_its_home_while_it_is_in_time_and_then_gives_it_up() {
    let deployment = deploy_default("").await;
    let viewer = viewer(&deployment).await;
    deployment.slow(400, |from, to| (from, to) == (EAST, REGISTRY));
    let began = Instant::now();
    while began.elapsed() < Duration::from_secs(20) {
        let answers = each(deployment.regions[EAST].nodes(), 2, async |node| node.heartbeat(&viewer.1).await).await;
        assert!(answers.iter().all(Answer::is_confirmed), "{answers:?}");
    }
    assert_eq!(epoch_of_east(&deployment).await, 1);
    deployment.slow(800, |from, to| (from, to) == (EAST, REGISTRY));
    is_served(&deployment.client(EUROPE), &viewer, WEST).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_region_whose_links_are_all_too_slow_gives_its_home_up() {
    let deployment = deploy_default("").await;
    let viewer = viewer(&deployment).await;
    deployment.slow(2_200, |from, to| to != REGISTRY && (from == EAST || to == EAST));
    is_served(&deployment.client(EUROPE), &viewer, WEST).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_region_that_cannot_load_its_home_gives_it_up() {
    let mut deployment = deploy_default("").await;
    let viewer = viewer(&deployment).await;
    deployment.cut(|from, to| (from, to) == (EAST, GLOBAL));
    deployment.redis(EAST).primary().restart().await;
    is_served(&deployment.client(EUROPE), &viewer, WEST).await;
}

#[tokio::test]
async fn without_the_store_a_standby_that_has_lost_its_redis_still_keeps_a_home_served() {
    let mut deployment = deploy_default("").await;
    let (viewer, east) = (viewer(&deployment).await, deployment.client(EAST));
    deployment.global.primary().process.signal(Signal::STOP);
    deployment.redis(WEST).servers[0].process.kill();
    until("us-east is fenced", async || east.heartbeat(&viewer.1).await.header("homeward-degraded") == "fenced").await;
    deployment.redis(WEST).servers[0].restart().await;
    is_served(&east, &viewer, EAST).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_pause_while_etcd_is_full_leaves_its_home_served() {
    let plan = Plan { settings: TIMEOUTS, global: Store::Etcd, default_failover: true, ..Plan::default() };
    let mut deployment = Plan { etcd_flags: &["--quota-backend-bytes=2000000"], ..plan }.start().await;
    let (viewer, east) = (viewer(&deployment).await, deployment.client(EAST));
    let etcd = deployment.etcd.as_ref().unwrap();
    let ballast = format!("put ballast {}", "x".repeat(100_000));
    until("etcd is full", async || etcd.refuses(&ballast)).await;
    deployment.process(EAST).signal(Signal::STOP);
    pass(4.0).await;
    deployment.process(EAST).signal(Signal::CONT);
    is_served(&east, &viewer, EAST).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_standby_that_is_far_from_the_store_takes_over() {
    let mut deployment = deploy_default("").await;
    let viewer = viewer(&deployment).await;
    deployment.slow(1_400, |from, to| (from, to) == (WEST, GLOBAL));
    deployment.kill(EAST);
    is_served(&deployment.client(EUROPE), &viewer, WEST).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_region_that_was_taken_over_stands_by_again_and_outlives_both_others() {
    let mut deployment = deploy_default("").await;
    let (viewer, east) = (viewer(&deployment).await, deployment.client(EAST));
    deployment.region(EAST).nodes().for_each(|node| node.process.signal(Signal::STOP));
    deployment.served_by(EAST, WEST).await;
    deployment.region(EAST).nodes().for_each(|node| node.process.signal(Signal::CONT));
    until("it is the successor of all homes", async || {
        each([EAST, WEST, EUROPE], 3, async |home| east.row(home).await["successor"] == EAST).await == [true; 3]
    })
    .await;
    for dies in [WEST, EUROPE] {
        deployment.kill(dies);
        deployment.served_by(dies, EAST).await;
    }
    is_served(&east, &viewer, EAST).await;
    east.ready().await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_standby_without_room_is_passed_over_and_with_none_left_the_command_is_named() {
    let mut deployment = deploy_default("regions.us-west.capacity = 1").await;
    let (viewer, [_, west, europe]) = (viewer(&deployment).await, deployment.three());
    until("it is passed over", async || west.row(EAST).await["successor"] == EUROPE).await;
    deployment.kill(EAST);
    is_served(&west, &viewer, EUROPE).await;

    until("only it is left", async || {
        each([EAST, EUROPE], 2, async |home| europe.row(home).await["successor"] == WEST).await == [true; 2]
    })
    .await;
    deployment.kill(EUROPE);
    let command = "homeward region fail eu-west --force";
    until("the metric names it", async || west.find_metric("needs_operator", command).await > Some(0.0)).await;
    assert!(deployment.run("region status").await.1.contains(command));
    let (has_passed, printed) = deployment.run(command.trim_start_matches("homeward ")).await;
    assert!(has_passed, "{printed}");
    is_served(&west, &viewer, WEST).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_standby_without_the_store_is_passed_over_and_if_that_comes_too_late_the_command_is_named() {
    let mut deployment = deploy_default("").await;
    let (viewer, [east, west, europe]) = (viewer(&deployment).await, deployment.three());
    deployment.cut(|from, to| (from, to) == (WEST, GLOBAL));
    until("it is passed over", async || europe.row(EAST).await["successor"] == EUROPE).await;
    deployment.cut(|_, _| false);
    until("it is back", async || {
        [east.row(EAST).await, west.row(EAST).await].iter().all(|row| row["successor"] == WEST)
    })
    .await;

    deployment.cut(|from, to| (from, to) == (WEST, GLOBAL));
    deployment.kill(EAST);
    let command = "homeward region fail us-east --assume-stopped";
    until("the metric names it", async || europe.find_metric("needs_operator", command).await > Some(0.0)).await;
    deployment.kill(WEST);
    let (has_passed, printed) = deployment.run(command.trim_start_matches("homeward ")).await;
    assert!(has_passed, "{printed}");
    is_served(&europe, &viewer, EUROPE).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_node_that_leaves_another_behind_does_not_put_a_takeover_off() {
    let mut deployment = deploy_default("failover.recovery_time = '10m'").await;
    let viewer = viewer(&deployment).await;
    deployment.process(EAST).signal(Signal::TERM);
    deployment.process(EAST).exit().await;
    deployment.kill(EAST);
    is_served(&deployment.client(EUROPE), &viewer, WEST).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_redis_clock_that_steps_moves_nothing_loses_nothing_and_makes_no_second_server() {
    let mut deployment = deploy_default("policies.one = { at_limit = 'reject', default_limit = 1 }").await;
    deployment.redis(EAST).primary().restart_with_own_clock().await;
    let ([east, west, _], viewer) = (deployment.three(), viewer(&deployment).await);
    let mut sessions = Vec::new();
    east.admin("PUT /admin/pools/devices/ada/limit", json!({ "limit": 9 })).await.is(200);
    for (seconds, limit) in [(-3, 5), (3_600, 6), (-20, 7)] {
        deployment.redis(EAST).primary().set_clock(seconds);
        sessions.push(east.start(&viewer.0, seconds).await.is(201));
        east.admin("PUT /admin/pools/devices/ada/limit", json!({ "limit": limit })).await.is(200);
        pass(4.0).await;
        assert!(east.heartbeat(&viewer.1).await.is_confirmed());
    }
    assert_eq!(epoch_of_east(&deployment).await, 1);
    assert!(deployment.run("region status").await.1.contains("the Redis of us-east is 20 s behind"));

    each([&east, &west], 2, async |client| client.with_token("GET /sessions?policy=one", &viewer.0).await.is(200))
        .await;
    east.mirrored().await;
    deployment.redis(EAST).primary().set_clock(-40);
    deployment.cut(|from, _| from == EAST);
    assert_eq!(west.start_in("one", &viewer.0, "first").await.is(201).header("homeward-served-by"), WEST);
    east.start_in("one", &viewer.0, "second").await.is(503);
    each(&sessions, 3, async |session| west.verdict(session).await.is(204)).await;
    assert_eq!(west.with_token("GET /sessions/count", &viewer.0).await.body["limit"], 7);
}

#[tokio::test]
async fn a_first_try_that_reaches_redis_after_the_second_replaces_nothing() {
    let deployment = deploy_default("").await;
    let ((ada, _), east) = (viewer(&deployment).await, deployment.client(EAST));
    let link = &deployment.regions[EAST].node.links[REGISTRY];
    link.slow(Duration::from_secs(6));
    let mend = async {
        pass(0.3).await;
        link.slow(Duration::ZERO);
    };
    let phone = tokio::join!(east.start(&ada, "phone"), mend).0.is(201);
    assert_ne!(phone.header("homeward-held"), "");
    pass(3.5).await;
    east.verdict(&phone).await.is(204);
    assert_eq!(east.with_token("GET /sessions/count", &ada).await.body["active"], 3);
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_logout_token_gets_its_200_only_once_its_ending_is_safe() {
    let mut deployment = deploy_default("auth.logout_audience = 'shop'").await;
    let [east, west, _] = deployment.three();
    let login = east.start_in("web", &token(json!({ "sub": "ada", "sid": "one" })), "browser").await.is(201);
    let logout = logout_token(json!({ "sid": "one" }));
    deployment.cut(|from, to| (from, to) == (EAST, GLOBAL));
    for _ in 0..2 {
        post(&east, &logout).await.is(503);
    }
    deployment.kill(EAST);
    post(&west, &logout).await.is(200);
    west.verdict(&login).await.fails(410, "revoked");
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_node_whose_clock_is_minutes_off_revokes_the_right_sessions_and_shows() {
    let deployment = deploy_default("auth.logout_audience = 'shop'").await;
    let library = installed("/usr/lib/*/faketime/libfaketimeMT.so.1");
    let east = deployment.client(EAST);
    for (offset, skew, shown) in [("-120s", -120.0, "120 s behind"), ("+120s", 120.0, "120 s ahead")] {
        let clock = [("LD_PRELOAD", library.as_str()), ("FAKETIME", offset), ("FAKETIME_DONT_FAKE_MONOTONIC", "1")];
        let (node, ada) = (deployment.add_node(EUROPE, &clock).await, token(json!({ "sub": offset, "sid": offset })));
        until("the metric shows it", async || (node.metric("clock_skew_seconds", "\"node\"").await - skew).abs() < 1.0)
            .await;
        let line = format!("a node of eu-west is {shown}");
        until("the command shows it", async || deployment.run("region status").await.1.contains(&line)).await;

        let login = east.start_in("web", &ada, "browser").await.is(201);
        post(&node, &logout_token(json!({ "sid": offset }))).await.is(200);
        east.verdict(&login).await.fails(410, "revoked");

        node.links[EAST].cut(true);
        let before = east.start(&ada, "stolen").await.is(201);
        node.with_token("DELETE /sessions", &ada).await.is(202);
        let after = east.start(&ada, "own").await.is(201);
        east.verdict(&before).await.fails(410, "revoked");
        pass(2.0).await;
        east.verdict(&after).await.is(204);
    }
}
