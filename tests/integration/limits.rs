//! Guarantees 1 and 7: the limit holds, by one clock.

use std::collections::HashSet;

use futures_util::future::join_all;

use crate::harness::*;

/// Each storm is three starts at once for a new owner whose limit is two.
async fn storms(count: usize, policy: &str) -> Vec<Vec<Answer>> {
    let deployment = deploy_near("policies.full.ttl = '1h'\npolicies.devices.ttl = '1h'").await;
    let second = deployment.add_node(EAST, &[]).await;
    let clients = [deployment.clients(), vec![second.client.clone()]].concat();
    each(0..count, 32, async |storm| {
        let (token, through) = (account(storm), |n: usize| &clients[(storm + n) % clients.len()]);
        let starts = join_all((0..3).map(|n| through(n).start_in(policy, &token, n))).await;
        let admitted: Vec<_> = starts.iter().filter(|start| start.status == 201).collect();
        assert_eq!(
            admitted.iter().map(|start| start.field("home_region")).collect::<HashSet<_>>().len(),
            1,
            "{starts:?}"
        );
        assert!(admitted.iter().all(|start| start.body["active"].as_u64() <= Some(2)), "{starts:?}");
        let listed = through(3).with_token(&format!("GET /sessions?policy={policy}"), &token).await.is(200);
        assert_eq!(listed.body["sessions"].as_array().unwrap().len(), 2);
        starts
    })
    .await
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn the_limit_holds_through_ten_thousand_storms() {
    for starts in storms(10_000, "devices").await {
        assert!(starts.iter().all(|start| start.status == 201), "{starts:?}");
        assert_eq!(starts.iter().map(|start| start.body["evicted"].as_array().unwrap().len()).sum::<usize>(), 1);
    }
}

#[tokio::test]
async fn with_reject_a_storm_admits_exactly_the_limit() {
    for starts in storms(1000, "full").await {
        let mut statuses: Vec<_> = starts.iter().map(|start| start.status).collect();
        statuses.sort();
        assert_eq!(statuses, [201, 201, 409]);
    }
}

#[tokio::test]
async fn fifty_resumes_of_one_id_leave_one_session() {
    let (deployment, token) = (deploy_near("").await, account("ada"));
    let clients = deployment.clients();
    let first = clients[0].start(&token, "tv").await.is(201);
    for resumed in join_all((0..50).map(|n| clients[n % 3].resume(&token, &first))).await {
        assert_eq!((resumed.status, resumed.id(), resumed.field("result")), (200, first.id(), "REFRESHED"));
    }
    assert_eq!(clients[1].with_token("GET /sessions/count", &token).await.body["active"], 1);
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn one_clock_decides_although_nodes_are_two_minutes_off() {
    let deployment =
        deploy_near("policies.brief = { default_limit = 2, heartbeat = '1s', ttl = '4s', at_limit = 'evict_oldest' }")
            .await;
    let library = installed("/usr/lib/*/faketime/libfaketimeMT.so.1");
    let skewed =
        |offset| [("LD_PRELOAD", library.as_str()), ("FAKETIME", offset), ("FAKETIME_DONT_FAKE_MONOTONIC", "1")];
    let (ahead, behind) =
        (deployment.add_node(EAST, &skewed("+120s")).await, deployment.add_node(EUROPE, &skewed("-120s")).await);
    let (east, token) = (deployment.client(EAST), account("ada"));

    let first = ahead.start_in("brief", &token, "first").await.is(201);
    let second = behind.start_in("brief", &token, "second").await.is(201);
    let skew =
        ahead.metric("clock_skew_seconds", "\"node\"").await - behind.metric("clock_skew_seconds", "\"node\"").await;
    assert!(skew > 230.0, "the clocks are not skewed");
    let third = east.start_in("brief", &token, "third").await.is(201);
    assert_eq!(third.body["evicted"], json!([first.handle()]));

    ahead.heartbeat(&third).await.is(204);
    until("the silent session expires", async || {
        behind.heartbeat(&second).await.is(204);
        ahead.with_session("GET /sessions/current", &third).await.status == 410
    })
    .await;
}
