//! Promise 5: what clients hear while their home cannot answer.

use crate::harness::*;

#[tokio::test]
async fn heartbeats_are_degraded_for_the_grace_and_all_else_fails_closed() {
    let mut deployment = deploy_one("outage.grace = '5s'").await;
    let (east, ada) = (deployment.client(EAST), account("ada"));
    let sessions = each(0..3, 1, async |n| east.start(&ada, n).await.is(201)).await;
    east.mirrored().await;
    deployment.redis(EAST).primary().process.kill();

    assert_eq!(east.heartbeat(&sessions[2]).await.is(204).header("homeward-degraded"), "registry_unavailable");
    east.heartbeat(&sessions[0]).await.fails(410, "evicted");
    assert_eq!(east.start(&ada, "new").await.fails(503, "unavailable").header("retry-after"), "1");
    for line in ["GET /sessions/current", "GET /auth/check"] {
        east.with_session(line, &sessions[2]).await.fails(503, "unavailable");
    }
    assert_eq!(east.metric("breaker_open", "registry").await, 1.0);
    until("the grace is over", async || east.heartbeat(&sessions[2]).await.status == 503).await;

    deployment.redis(EAST).servers[0].restart().await;
    east.verdict(&sessions[2]).await.is(204);
    until("the buffer is replayed", async || east.metric("buffered_heartbeats", "").await == 0.0).await;
}

#[tokio::test]
async fn a_traveller_does_not_expire_behind_a_cut_link() {
    let settings = "policies.devices = { heartbeat = '1s', ttl = '5s' }\npeers.timeout = '1s'";
    let deployment = Plan { settings, links: Some(0), ..Plan::default() }.start().await;
    let [east, _, europe] = deployment.three();
    let (traveller, silent) = (east.start(&account("ada"), "phone").await, east.start(&account("ada"), "tv").await);
    europe.heartbeat(&traveller).await.is(204);
    deployment.cut(|from, to| (from, to) == (EAST, EUROPE));
    until("the session that nobody sends for expires", async || {
        assert!(europe.heartbeat(&traveller).await.is(204).is_degraded());
        east.with_session("GET /sessions/current", &silent).await.status == 410
    })
    .await;
    pass(2.0).await;
    deployment.cut(|_, _| false);
    europe.verdict(&traveller).await.is(204);
}

#[tokio::test]
async fn sessions_admitted_in_an_outage_are_brought_back_to_the_limit() {
    let mut deployment = deploy_one("policies.devices.on_outage = 'admit'").await;
    let (east, ada) = (deployment.client(EAST), account("ada"));
    let mut sessions = vec![east.start(&ada, "before").await.is(201)];
    east.mirrored().await;
    deployment.redis(EAST).primary().process.kill();
    for n in 0..3 {
        sessions.push(east.start(&ada, n).await.is(201));
        assert!(sessions[n + 1].is_degraded() && east.heartbeat(&sessions[n + 1]).await.status == 204);
    }
    deployment.redis(EAST).servers[0].restart().await;
    east.verdict(&sessions[3]).await.is(204);
    assert_eq!(each(&sessions, 1, async |session| east.verdict(session).await.status).await, [410, 410, 204, 204]);
}
