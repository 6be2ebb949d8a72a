//! Guarantee 5: what clients hear while their home cannot answer.

use crate::harness::*;

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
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
    until("the buffer is replayed", async || east.find_metric("buffered_heartbeats", "").await == Some(0.0)).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_traveller_does_not_expire_behind_a_cut_link() {
    let settings = "policies.devices = { heartbeat = '1s', ttl = '5s' }\npeers.timeout = '1s'";
    let deployment = Plan { settings, ..Plan::default() }.start().await;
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
    let mut deployment = deploy_one("policies.devices = { on_outage = 'admit', at_limit = 'evict_oldest' }").await;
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

#[tokio::test]
async fn a_brief_stall_costs_no_session_with_a_short_ttl() {
    let mut deployment =
        deploy_one("policies.devices = { heartbeat = '2s', ttl = '3s' }\nregistry.timeout = '300ms'").await;
    let east = deployment.client(EAST);
    let tv = east.start(&account("ada"), "tv").await.is(201);
    pass(1.7).await;
    deployment.redis(EAST).servers[0].process.signal(Signal::STOP);
    pass(1.4).await;
    deployment.redis(EAST).servers[0].process.signal(Signal::CONT);
    east.verdict(&tv).await.is(204);
}

#[tokio::test]
async fn connections_that_redis_closed_while_idle_cost_no_request() {
    let mut deployment = deploy_one("").await;
    let east = deployment.client(EAST);
    each(0..8, 8, async |n| east.start(&account(n), "tv").await.is(201)).await;
    deployment.redis(EAST).primary().ask("CLIENT KILL TYPE normal");
    deployment.global.primary().ask("CLIENT KILL TYPE normal");
    pass(1.0).await;
    each(8..16, 8, async |n| east.start(&account(n), "tv").await.is(201)).await;
}

#[tokio::test]
async fn a_revocation_stays_degraded_until_the_mirror_has_it() {
    let mut deployment = deploy_one("").await;
    let (east, ada) = (deployment.client(EAST), account("ada"));
    east.start(&ada, "tv").await.is(201);
    east.mirrored().await;
    deployment.global.primary().process.kill();
    for _ in 0..2 {
        assert!(east.with_token("DELETE /sessions", &ada).await.is(204).is_degraded());
    }
}

#[tokio::test]
async fn a_handle_is_revoked_for_good_while_another_region_is_down() {
    let mut deployment = deploy("").await;
    let (east, ada) = (deployment.client(EAST), account("ada"));
    let sessions = each(["devices", "web"], 1, async |policy| east.start_in(policy, &ada, "pc").await.is(201)).await;
    deployment.kill(EUROPE);
    east.with_token(&format!("DELETE /sessions/{}", "0".repeat(26)), &ada).await.is(204);
    for session in &sessions {
        east.heartbeat(session).await.is(204);
        assert!(!east.with_token(&format!("DELETE /sessions/{}", session.handle()), &ada).await.is(204).is_degraded());
        east.heartbeat(session).await.fails(410, "revoked");
    }
}

#[tokio::test]
async fn a_node_that_waits_for_its_stores_says_that_it_lives() {
    let mut deployment = deploy_one("").await;
    deployment.global.primary().process.kill();
    deployment.kill(EAST);
    deployment.revive(EAST).await;
    assert!(!deployment.client(EAST).is_ready().await);
    deployment.global.servers[0].restart().await;
    deployment.client(EAST).ready().await;
}

#[tokio::test]
async fn a_revocation_reaches_sessions_admitted_in_the_outage() {
    let settings = "policies.devices = { on_outage = 'admit', plans.standard = 3 }\npeers.timeout = '1s'";
    let deployment = Plan { settings, ..Plan::default() }.start().await;
    let ([east, _, europe], [ada, bo]) = (deployment.three(), [account("ada"), account("bo")]);
    for (client, owner) in [(&east, &ada), (&east, &bo), (&europe, &ada), (&europe, &bo)] {
        client.start(owner, "before").await;
    }
    deployment.cut(|from, to| from == EUROPE && to == EAST);
    let starts = [(&ada, "lost"), (&ada, "kept"), (&bo, "lost"), (&bo, "kept")];
    let sessions = each(starts, 1, async |(owner, device)| europe.start(owner, device).await.is(201)).await;
    assert!(sessions.iter().all(Answer::is_degraded));
    east.with_token(&format!("DELETE /sessions/{}", sessions[0].handle()), &ada).await.is(202);
    east.with_token(&format!("DELETE /sessions?policy=devices&except={}", sessions[3].handle()), &bo).await.is(204);
    deployment.cut(|_, _| false);
    assert_eq!(each(&sessions, 1, async |session| east.verdict(session).await.status).await, [410, 204, 410, 204]);
}

#[tokio::test]
async fn an_outage_admits_nobody_whose_plan_allows_nothing() {
    let mut deployment = deploy_one("policies.devices = { on_outage = 'admit', plans.lapsed = 0 }").await;
    let (east, lapsed) = (deployment.client(EAST), token(json!({ "sub": "bo", "plan": "lapsed" })));
    deployment.redis(EAST).servers[0].process.kill();
    assert!(east.start(&account("ada"), "tv").await.is(201).is_degraded());
    east.start(&lapsed, "tv").await.fails(409, "limit_reached");
}
