//! Redis fails over, restarts, pauses and fills up under load. The checker allows no false 410 and no
//! extra session, and no node is restarted.

use homeward::{
    config::Source,
    model::session_id::SessionId,
    registry::{Maintenance, Registry, Rules},
    transport::tls::Trust,
};

use crate::harness::*;

async fn under_load(shape: Shape, settings: &str, fault: impl AsyncFnOnce(&mut Redis)) {
    let mut deployment = Plan {
        shape,
        settings,
        alone: shape == Shape::Single,
        default_failover: shape != Shape::Single,
        ..Plan::default()
    }
    .start()
    .await;
    let (east, second) = (deployment.client(EAST), deployment.add_node(EAST, &[]).await);
    let traffic = Traffic::start(&east, &[east.clone(), second.client.clone()], false).await;
    fault(deployment.redis(EAST)).await;
    assert_all_answered(traffic.finish().await.iter().filter(|record| record.ask == Ask::Heartbeat));
    assert_eq!(east.row(EAST).await["epoch"], 1);
}

#[tokio::test]
async fn sentinel_primary_is_killed() {
    // Sentinel waits 30 s by default, which is longer than `recovery_time`.
    under_load(Shape::Sentinel, "", async |redis| {
        redis
            .sentinels
            .iter()
            .for_each(|sentinel| drop(sentinel.ask("SENTINEL SET main down-after-milliseconds 5000")));
        redis.primary().process.kill();
    })
    .await;
}

#[tokio::test]
async fn redis_restarts_empty_in_a_burst() {
    under_load(Shape::Single, "", async |redis| redis.primary().restart().await).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn redis_is_paused_for_longer_than_the_ttl() {
    under_load(Shape::Single, "policies.full = { heartbeat = '1s', ttl = '5s' }", async |redis| {
        redis.servers[0].process.signal(Signal::STOP);
        pass(8.0).await;
        redis.servers[0].process.signal(Signal::CONT);
    })
    .await;
}

#[tokio::test]
async fn a_full_redis_refuses_starts_and_still_frees_memory() {
    let mut deployment = deploy_one_near("policies.brief = { heartbeat = '1s', ttl = '6s' }").await;
    let east = deployment.client(EAST);
    let traffic = Traffic::start(&east, std::slice::from_ref(&east), false).await;
    let heavy = async |policy, n| {
        east.start_with(&account(n), json!({ "policy": policy, "device_id": "tv", "data": "x".repeat(15_000) })).await
    };
    let before = deployment.redis(EAST).primary().info("used_memory:");
    let kept = each(0..100, 8, async |n| heavy("devices", n).await.is(201)).await;
    each(0..100, 8, async |n| heavy("brief", n).await.is(201)).await;
    east.mirrored().await;
    let redis = deployment.redis(EAST).primary();
    redis.ask("CONFIG SET maxmemory 1");
    assert_eq!(heavy("devices", 100).await.fails(503, "unavailable").field("cause"), "registry_full");
    assert!(east.heartbeat(&kept[0]).await.is_confirmed());
    each(&kept, 8, async |session| drop(east.with_session("DELETE /sessions/current", session).await.is(204))).await;
    // Each of the two kinds has 1.5 MB.
    until("logouts and expiry have freed their data", async || redis.info("used_memory:") < before + 1_400_000).await;
    redis.ask("CONFIG SET maxmemory 0");
    traffic.finish().await;
}

#[tokio::test]
async fn an_old_snapshot_revives_nothing() {
    let mut deployment = deploy_one("").await;
    let (east, ada) = (deployment.client(EAST), account("ada"));
    let (revoked, evicted) = (east.start(&ada, 0).await.is(201), east.start(&ada, 1).await.is(201));
    deployment.redis(EAST).primary().ask("SAVE");
    east.with_token(&format!("DELETE /sessions/{}", revoked.handle()), &ada).await.is(204);
    let later = each(2..4, 1, async |n| east.start(&ada, n).await.is(201)).await;
    east.mirrored().await;
    deployment.redis(EAST).primary().restart().await;
    east.verdict(&revoked).await.fails(410, "revoked");
    east.verdict(&evicted).await.fails(410, "evicted");
    each(&later, 1, async |session| drop(east.verdict(session).await.is(204))).await;
    assert!(east.metric("registry_failovers_total", "").await >= 1.0);
}

/// One gate stands for all in a call of heartbeats. After a restart it may finish loading before the others.
#[tokio::test]
async fn a_node_that_missed_a_restart_confirms_no_heartbeat_by_one_gate() {
    let mut deployment = deploy_one("").await;
    let (east, config) = (deployment.client(EAST), Source::File(deployment.file()).load().unwrap());
    let tv = east.start(&account("ada"), "tv").await.is(201);
    east.mirrored().await;
    let id = SessionId::decode_unverified(tv.id()).unwrap();
    let url = config.regions[&id.pool.home].redis_url.as_ref().unwrap();
    let lagging = Registry::new(url, &config.registry, &Trust::load(&config.tls).unwrap());
    let rules = Rules::of(config.policy_tagged(id.pool.policy));
    let is_settled = async || {
        let gates = lagging.maintain(&id.pool.home, &Maintenance::default()).await;
        gates.iter().all(|gate| matches!(gate, Ok(Some(gate)) if gate.open && !gate.loading))
    };
    until("all gates are alike", async || is_settled().await).await;
    assert_eq!(lagging.heartbeats.record(&id, rules, 0).await, Ok(true));

    deployment.redis(EAST).primary().ask("SAVE");
    deployment.redis(EAST).primary().restart().await;
    east.verdict(&tv).await.is(204);
    let answer = async || lagging.heartbeats.record(&id, rules, 0).await;
    until("it has a connection again", async || answer().await.is_ok()).await;
    assert_eq!(answer().await, Ok(false));
    until("it has caught up", async || is_settled().await).await;
    assert_eq!(answer().await, Ok(true));
}

#[tokio::test]
async fn starts_can_wait_for_a_replica() {
    let mut deployment = Plan {
        shape: Shape::Sentinel,
        settings: "policies.devices.wait_for_replica = true",
        alone: true,
        ..Plan::default()
    }
    .start()
    .await;
    let east = deployment.client(EAST);
    assert!(east.start(&account("ada"), "tv").await.is_confirmed());
    deployment.redis(EAST).servers[1].process.signal(Signal::STOP);
    assert_eq!(east.start(&account("ada"), "phone").await.is(201).header("homeward-degraded"), "replica_unavailable");
}

#[tokio::test]
async fn an_eviction_policy_that_drops_sessions_is_warned_of() {
    let mut deployment = deploy_one("").await;
    deployment.redis(EAST).primary().ask("CONFIG SET maxmemory-policy allkeys-lru");
    deployment.process(EAST).logs("noeviction").await;
    assert!(deployment.run("check").await.1.contains("allkeys-lru"));
}
