//! Guarantees 3, 4 and 5 when regions die, pause or lose their links.

use std::time::{Duration, Instant};

use crate::harness::*;

const QUICK: &str = "failover.takeover_after = '5s'";

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn nobody_is_logged_out_by_two_dead_regions_in_a_row() {
    let mut deployment = deploy("").await;
    let ([east, west, europe], ada) = (deployment.three(), account("ada"));
    let revoked = east.start(&ada, "stolen").await.is(201);
    let traffic = Traffic::start(&east, std::slice::from_ref(&europe), false).await;
    let mut kept = Vec::new();
    let mut ended = vec![revoked];
    for (dies, server, successor) in [(EAST, &east, WEST), (WEST, &west, EUROPE)] {
        kept.push(server.start(&ada, format!("before {dies} dies")).await.is(201));
        pass(2.0).await;
        assert!(
            server
                .with_token(&format!("DELETE /sessions/{}", ended.last().unwrap().handle()), &ada)
                .await
                .is_confirmed()
        );
        deployment.kill(dies);
        let killed = Instant::now();
        assert!(europe.heartbeat(&kept[0]).await.is(204).is_degraded());
        traffic.flows().await;
        assert!(killed.elapsed() < Duration::from_secs(20), "a takeover_after of 15 s allows starts within 20 s");
        for session in &kept {
            assert_eq!(europe.verdict(session).await.is(204).header("homeward-served-by"), successor);
        }
        each(&ended, 1, async |session| drop(europe.verdict(session).await.fails(410, "revoked"))).await;
        europe.admin("PUT /admin/pools/devices/ada/limit", json!({ "limit": 9 })).await.is(200);
        ended.push(europe.start(&ada, format!("stolen after {dies}")).await.is(201));
    }
    assert_all_answered(traffic.finish().await.iter().filter(|record| record.ask == Ask::Heartbeat));
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn without_a_mirror_users_hear_region_failed_and_start_again() {
    let mut deployment = deploy(&format!("{QUICK}\npolicies.devices.mirror = false")).await;
    let ([east, _, europe], ada) = (deployment.three(), account("ada"));
    let tv = east.start(&ada, "private name").await.is(201);
    east.mirrored().await;
    assert_eq!(deployment.global.servers[0].ask("KEYS *mirror*"), "");
    deployment.kill(EAST);
    europe.verdict(&tv).await.fails(410, "region_failed");
    europe.resume(&ada, &tv).await.is(201);
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn cuts_that_leave_a_witness_move_nothing_and_stop_nothing() {
    let deployment =
        Plan { settings: "failover.takeover_after = '5s'\npeers.timeout = '1s'", ..Plan::default() }.start().await;
    let east = deployment.client(EAST);
    let traffic = Traffic::start(&east, &[east.clone(), deployment.client(EUROPE)], false).await;
    let cuts: [fn(&str, &str) -> bool; 2] = [|from, to| (from, to) == (EAST, WEST), |_, to| to == GLOBAL];
    for cut in cuts {
        deployment.cut(cut);
        pass(9.0).await;
        traffic.flows().await;
        deployment.cut(|_, _| false);
        until("us-east sees us-west", async || east.row(WEST).await["reachable"] == true).await;
    }
    assert_all_answered(&traffic.finish().await);
    assert_eq!(deployment.client(WEST).row(EAST).await["epoch"], 1);
}

#[tokio::test]
async fn a_region_that_is_cut_off_stops_before_its_standby_starts() {
    let deployment = Plan { settings: QUICK, ..Plan::default() }.start().await;
    let ([east, west, _], ada) = (deployment.three(), account("ada"));
    let tv = east.start(&ada, "tv").await.is(201);
    let traffic = Traffic::start(&east, &deployment.clients(), false).await;
    deployment.cut(|from, _| from == EAST);
    deployment.served_by(EAST, WEST).await;
    until("the standby admits", async || west.start(&ada, "phone").await.is_confirmed()).await;
    west.with_token(&format!("DELETE /sessions/{}", tv.handle()), &ada).await.is(204);
    east.start(&ada, "laptop").await.fails(503, "unavailable");
    east.with_session("GET /sessions/current", &tv).await.is(503);
    assert!(!east.is_ready().await);

    deployment.cut(|_, _| false);
    east.verdict(&tv).await.fails(410, "revoked");
    assert_handed_over(&traffic.finish().await, EAST, WEST);
    until("the region is restored", async || west.change("restore", EAST).await.status == 200).await;
    until("the region decides again", async || {
        east.heartbeat(&tv).await.fails(410, "revoked").header("homeward-served-by") == EAST
    })
    .await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_paused_node_admits_nothing_when_it_wakes() {
    let mut deployment = deploy(QUICK).await;
    let ([east, west, _], ada) = (deployment.three(), account("ada"));
    east.start(&ada, "tv").await.is(201);
    let traffic = Traffic::start(&east, &deployment.clients(), false).await;
    deployment.process(EAST).signal(Signal::STOP);
    deployment.served_by(EAST, WEST).await;
    until("the standby admits", async || west.start(&ada, "phone").await.is_confirmed()).await;
    let wake = async {
        pass(0.2).await;
        deployment.process(EAST).signal(Signal::CONT);
    };
    let (waiting, ()) = tokio::join!(east.start(&ada, "laptop"), wake);
    assert_ne!(waiting.header("homeward-served-by"), EAST);
    assert_handed_over(&traffic.finish().await, EAST, WEST);
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_registry_that_stays_down_hands_its_home_to_the_standby() {
    let mut deployment = deploy(QUICK).await;
    let traffic = Traffic::start(&deployment.client(EAST), &deployment.clients(), false).await;
    deployment.redis(EAST).servers[0].process.kill();
    deployment.served_by(EAST, WEST).await;
    let records = traffic.finish().await;
    assert_handed_over(&records, EAST, WEST);
    assert_all_answered(records.iter().filter(|record| record.ask == Ask::Heartbeat));
}
