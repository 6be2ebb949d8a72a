//! On default settings and with etcd: a region is lost with its member of the store, and no request fails.
//!
//! The times that these print on a release build are those in docs/reference/performance.md.

use std::time::{Duration, Instant};

use crate::harness::*;

async fn deploy_default(settings: &str) -> Deployment {
    Plan { settings, global: Store::Etcd, default_failover: true, ..Plan::default() }.start().await
}

/// Keeps starting and reading for the region's own users, known and new, until it is dropped.
async fn own_users<Never>(client: &Client) -> Never {
    let mut number = 0;
    loop {
        number += 1;
        let owner = account(format!("{} {}", client.public, number / 2));
        let session = client.start(&owner, number).await.is(201);
        client.with_session("GET /sessions/current", &session).await.is(200);
        client.heartbeat(&session).await.is(204);
        pass(0.05).await;
    }
}

async fn lose_east(how: Signal, leader: &str) {
    let mut deployment = deploy_default("peers.timeout = '3s'\nglobal.timeout = '2s'").await;
    let ([east, west, europe], ada) = (deployment.three(), account("ada"));
    deployment.etcd.as_ref().unwrap().make_leader(leader);
    let tv = east.start(&ada, "tv").await.is(201);
    europe.with_token("GET /sessions", &ada).await.is(200);
    east.mirrored().await;
    pass(3.0).await;
    // With `durable_start`, so it needs no time to reach the mirror.
    let login = east.start_in("web", &ada, "browser").await.is(201);
    assert!(login.is_confirmed(), "{login:?}");

    deployment.processes(EAST).iter().for_each(|process| process.signal(how));
    let lost = Instant::now();
    let travellers = async {
        let patch = europe.request("PATCH /sessions/current").header("homeward-session", login.id());
        let (start, read, check, patch, heartbeat) = tokio::join!(
            async { (europe.start(&ada, "phone").await, lost.elapsed()) },
            west.with_session("GET /sessions/current", &tv),
            europe.with_session("GET /auth/check?policy=web", &login),
            send(patch.json(&json!({ "data": { "cart": 1 } }))),
            async { (europe.heartbeat(&tv).await, lost.elapsed()) },
        );
        println!("{how:?} with etcd's leader in {leader}: a start was answered after {:?}", start.1);
        assert!(heartbeat.0.is(204).is_degraded() && heartbeat.1 < start.1);
        for answer in [start.0.is(201), read.is(200), check.is(204), patch.is(200)] {
            assert_eq!(answer.header("homeward-served-by"), WEST);
            assert!(answer.header("homeward-held").parse::<u64>().unwrap() > 1_000);
        }
        pass(2.0).await;
    };
    tokio::select! {
        () = travellers => {}
        never = own_users(&west) => never,
        never = own_users(&europe) => never,
    }
    let changes = west.look("/admin/regions").await["log"].clone();
    assert_eq!(changes.as_array().unwrap().len(), 1, "{changes}");
    assert_eq!(changes[0]["reason"], "us-east has not renewed its lease for 2s");
    assert_eq!(europe.metric("held_requests", "").await, 0.0);

    deployment.revive(EAST).await;
    until("the region is restored", async || west.change("restore", EAST).await.status == 200).await;
    assert_eq!(east.with_session("GET /sessions/current", &login).await.is(200).body["data"], json!({ "cart": 1 }));
}

#[tokio::test]
async fn a_killed_region_fails_no_request() {
    lose_east(Signal::KILL, EUROPE).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_region_that_hangs_fails_no_request() {
    lose_east(Signal::STOP, EUROPE).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_killed_region_that_had_the_leader_fails_no_request() {
    lose_east(Signal::KILL, EAST).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_region_that_hangs_with_the_leader_fails_no_request() {
    lose_east(Signal::STOP, EAST).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_registry_that_is_away_for_ten_seconds_moves_no_home_and_one_that_stays_away_does() {
    let mut deployment = deploy_default("registry.timeout = '1s'").await;
    let ([east, west, _], ada) = (deployment.three(), account("ada"));
    let tv = east.start(&ada, "tv").await.is(201);
    east.mirrored().await;
    for how in [Signal::STOP, Signal::KILL] {
        let redis = &mut deployment.redis(EAST).servers[0];
        redis.process.signal(how);
        let come_back = async {
            pass(10.0).await;
            if how == Signal::STOP { redis.process.signal(Signal::CONT) } else { redis.restart().await }
        };
        let (read, ()) = tokio::join!(west.with_session("GET /sessions/current", &tv), come_back);
        assert_eq!(read.is(200).header("homeward-served-by"), EAST);
        // Two outages count as one unless the gates stay open for some renewals between them.
        pass(3.0).await;
    }
    assert_eq!(west.row(EAST).await["epoch"], 1);

    deployment.redis(EAST).servers[0].process.kill();
    let began = Instant::now();
    assert_eq!(east.with_session("GET /sessions/current", &tv).await.is(200).header("homeward-served-by"), WEST);
    assert!(began.elapsed() > Duration::from_secs(12));
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_region_with_a_new_redis_is_restored_only_once_it_can_serve() {
    let mut deployment = deploy_default("").await;
    let west = deployment.client(WEST);
    deployment.process(EAST).kill();
    deployment.redis(EAST).servers[0].process.kill();
    deployment.served_by(EAST, WEST).await;
    deployment.process(EAST).restart();
    pass(4.0).await;

    // The first of these to find its Redis answering must not be taken.
    let eager = async |n: u32| {
        pass(f64::from(n) / 20.0).await;
        until("the region is restored", async || west.change("restore", EAST).await.status == 200).await;
    };
    tokio::join!(deployment.redis(EAST).servers[0].restart(), each(0..6, 6, eager));
    pass(5.0).await;
    let row = west.row(EAST).await;
    assert_eq!((&row["served_by"], &row["epoch"]), (&json!(EAST), &json!(3)));
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_regions_only_node_may_restart_without_losing_its_home() {
    let mut deployment = deploy_default("").await;
    let [east, west, _] = deployment.three();
    let tv = east.start(&account("ada"), "tv").await.is(201);
    let node = deployment.process(EAST);
    node.signal(Signal::TERM);
    let began = Instant::now();
    node.exit().await;
    assert!(began.elapsed() < Duration::from_secs(14), "its peers' connections held it for the whole shutdown timeout");
    let come_back = async {
        pass(5.0).await;
        node.restart();
    };
    let (read, ()) = tokio::join!(west.with_session("GET /sessions/current", &tv), come_back);
    assert_eq!(read.is(200).header("homeward-served-by"), EAST);
    assert_eq!(west.row(EAST).await["epoch"], 1);
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_region_that_was_alone_a_moment_ago_is_taken_over_as_quickly() {
    let mut deployment = deploy_default("").await;
    let [east, west, _] = deployment.three();
    let login = east.start_in("web", &account("ada"), "browser").await.is(201);
    for (action, region) in [("drain", EUROPE), ("drain", WEST), ("restore", WEST)] {
        east.change(action, region).await.is(200);
        pass(1.0).await;
    }
    until("it has a successor", async || west.row(EAST).await["successor"] == WEST).await;
    deployment.kill(EAST);
    // A new owner's home is asked for while the store may have no leader.
    let new = token(json!({ "sub": "new", "home_region": EAST }));
    let (read, start) = tokio::join!(west.with_session("GET /sessions/current", &login), west.start(&new, "tv"));
    assert_eq!([read.status, start.status], [200, 201], "{read:?} {start:?}");
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_file_that_sets_takeover_after_keeps_its_period_for_every_fault() {
    let mut deployment = deploy_default("failover.takeover_after = '6s'").await;
    let [east, west, europe] = deployment.three();
    let tv = east.start(&account("ada"), "tv").await.is(201);
    east.mirrored().await;
    deployment.redis(EAST).servers[0].process.kill();
    let held: u64 =
        europe.with_session("GET /sessions/current", &tv).await.is(200).header("homeward-held").parse().unwrap();
    assert!((4_500..14_000).contains(&held), "{held}");
    assert_eq!(west.look("/admin/regions").await["log"][0]["reason"], "us-east has not renewed its lease for 6s");
}

/// `HOMEWARD_CALM_SECONDS` makes it longer.
#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_distant_store_alone_fences_nobody() {
    let seconds = std::env::var("HOMEWARD_CALM_SECONDS").map_or(10, |seconds| seconds.parse().unwrap());
    let plan = Plan { global: Store::Etcd, default_failover: true, store: Some(150), twins: true, ..Plan::default() };
    let deployment = plan.start().await;
    let began = Instant::now();
    let reads = each(deployment.nodes(), 6, async |node| {
        let session = node.start_in("web", &account("ada"), node.public).await.is(201);
        while began.elapsed().as_secs() < seconds {
            let read = node.with_session("GET /sessions/current", &session).await.is(200);
            assert_eq!(read.header("homeward-held"), "", "after {:?}", began.elapsed());
            pass(0.02).await;
        }
    });
    reads.await;
    assert_eq!(deployment.client(EAST).look("/admin/regions").await["log"], json!([]));
    println!("no fence and no takeover in {seconds} s");
}
