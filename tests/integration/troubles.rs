//! What stops a home from being served ends soon, or shows everywhere that an operator looks.

use std::time::{Duration, Instant};

use crate::harness::*;

#[tokio::test]
async fn a_fenced_home_shows_with_its_cause_in_every_place() {
    let mut deployment = deploy("failover.takeover_after = '3s'\npeers.timeout = '1s'\nglobal.timeout = '1s'").await;
    let [east, _, europe] = deployment.three();
    deployment.cut(|from, to| to == GLOBAL || (from, to) == (EAST, WEST));
    until("the metric shows it", async || {
        east.find_metric("home_trouble", "home=\"us-east\",cause=\"fenced\"").await == Some(1.0)
    })
    .await;
    let ready = send(east.request("GET /readyz")).await.is(503).text;
    assert!(ready.contains("us-east: fenced") && !ready.contains("127."), "{ready}");
    deployment.process(EAST).logs("no successor gives a promise").await;
    let troubles = &europe.row(EAST).await["troubles"];
    assert_eq!([&troubles[0]["home"], &troubles[0]["cause"]], [EAST, "fenced"]);
    let (_, printed) = deployment.run("region status").await;
    assert!(printed.contains("Home us-east, as us-east sees it: fenced"), "{printed}");

    deployment.cut(|_, _| false);
    until("it is over", async || east.metric_or_zero("home_trouble", "").await == 0.0).await;
    assert_eq!(send(east.request("GET /readyz")).await.is(200).text, "ready\n");
}

#[tokio::test]
async fn a_home_that_cannot_be_loaded_shows_and_takes_no_other_out_of_service() {
    let mut deployment =
        Plan { settings: "global.timeout = '1s'\nregistry.partitions = 64", store: Some(150), ..Plan::default() }
            .start()
            .await;
    let [_, west, europe] = deployment.three();
    europe.change("drain", EAST).await.is(200);
    // Each of the 64 partitions takes a round trip to load.
    until("the standby knows", async || west.find_metric("routing_epoch", "us-east").await == Some(2.0)).await;
    deployment.global.primary().process.signal(Signal::STOP);
    deployment.process(WEST).logs("us-east is not served as it should be: its sessions must be loaded").await;
    assert!(send(west.request("GET /readyz")).await.is(200).text.contains("us-east: global_store_unavailable"));
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_drain_whose_coordinator_dies_is_given_up_within_seconds() {
    let mut deployment = Plan { store: Some(150), ..Plan::default() }.start().await;
    let ([east, _, europe], ada) = (deployment.three(), account("ada"));
    let tv = east.start(&ada, "tv").await.is(201);
    // Its next step takes it two round trips to the store.
    let kill = async {
        let read = || east.request("GET /sessions/current").header("homeward-session", tv.id());
        until("the gates are closed", async || send(read().timeout(Duration::from_millis(100))).await.status == 0)
            .await;
        deployment.process(EUROPE).kill();
    };
    assert_eq!(tokio::join!(europe.change("drain", EAST), kill).0.status, 0);
    let killed = Instant::now();
    until("starts work", async || east.start(&ada, "phone").await.is_confirmed()).await;
    assert!(killed.elapsed() < Duration::from_secs(10), "{:?}", killed.elapsed());
    assert_eq!(east.row(EAST).await["served_by"], EAST);
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_period_that_is_too_short_for_the_distance_is_named_by_the_log_and_by_check() {
    let mut deployment =
        Plan { settings: "failover.takeover_after = '1s'", links: Some(300), ..Plan::default() }.start().await;
    deployment.process(EAST).logs("too long for a failover.takeover_after of 1s").await;
    let far = format!("global.redis_url = 'redis://{}'", deployment.regions[EAST].node.links[GLOBAL].address);
    deployment.configure(&far);
    assert!(deployment.run("check").await.1.contains("too far to renew a lease in time"));
    deployment.configure("failover.takeover_after = '15s'");
    assert!(!deployment.run("check").await.1.contains("takeover_after"));
}

#[tokio::test]
async fn a_limit_that_nobody_can_know_is_not_made_up() {
    let deployment = deploy("").await;
    let ([east, west, _], ada) = (deployment.three(), token(json!({ "sub": "ada", "plan": "premium" })));
    each(0..3, 1, async |n| east.start(&ada, n).await.is(201)).await;
    let seen = async || {
        let pool = west.look("/admin/pools/devices/ada").await;
        json!([pool["limit"], pool["active"]])
    };
    assert_eq!(seen().await, json!([4, 3]));
    west.change("drain", EAST).await.is(200);
    assert_eq!(seen().await, json!([null, 3]));
    assert_eq!(west.with_token("GET /sessions", &ada).await.body["limit"], 4);
    west.start(&ada, "fourth").await.is(201);
    assert_eq!(seen().await, json!([4, 4]));
}
