//! Work that grows with the data, with the global store far away: none of it may stop a home.
//!
//! `./run test figures` sets `HOMEWARD_SIZE`, and so runs these at the sizes that the docs state.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Instant,
};

use crate::harness::*;

const WIDE: usize = 800;

fn size(usual: usize) -> usize {
    std::env::var("HOMEWARD_SIZE").map_or(usual, |size| size.parse().unwrap())
}

async fn deploy_far(settings: &str) -> Deployment {
    // The default timeouts, since they are the subject.
    let settings = format!(
        "global.timeout = '2s'\nregistry.partitions = 64\npolicies.devices.ttl = '2h'\n\
         policies.seats = {{ ttl = '2h', starts_per_minute = 0, default_limit = 1000000 }}\n{settings}"
    );
    Plan { settings: &settings, store: Some(150), ..Plan::default() }.start().await
}

fn licence() -> String {
    token(json!({ "sub": "ada", "license": "acme" }))
}

async fn seats(client: &Client, count: usize) -> Vec<Answer> {
    let licence = licence();
    each(0..count, 64, async |n| client.start_in("seats", &licence, n).await.is(201).bare()).await
}

/// Some of each part of the list, in an order that has nothing to do with the store's.
fn sample(sessions: &[Answer]) -> impl Iterator<Item = &Answer> {
    sessions.iter().step_by(sessions.len().div_ceil(300))
}

/// Keeps a user of the region busy during `work`. None of their requests may fail.
async fn undisturbed<T>(client: &Client, work: impl Future<Output = T>) -> T {
    let (owner, is_over) = (account("the standby's own"), AtomicBool::new(false));
    let user = async {
        let mut slowest = Default::default();
        while !is_over.load(Relaxed) {
            let began = Instant::now();
            let session = client.start(&owner, "tv").await;
            assert!(session.is_confirmed() && client.heartbeat(&session).await.is_confirmed(), "{session:?}");
            slowest = began.elapsed().max(slowest);
            pass(0.05).await;
        }
        println!("the slowest start and heartbeat of the standby's own user took {slowest:?}");
    };
    let work = async {
        let result = work.await;
        is_over.store(true, Relaxed);
        result
    };
    tokio::join!(user, work).1
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_long_queue_of_revocations_confirms_nothing_and_holds_up_nobody() {
    let mut deployment = deploy_far("failover = { automatic = false, takeover_after = '6s' }").await;
    let ([east, west, europe], count) = (deployment.three(), size(3_000));
    let sessions = each(0..=count, WIDE, async |n| east.start(&account(n), "tv").await.is(201).bare()).await;
    east.mirrored().await;
    deployment.kill(EAST);
    each(0..count, WIDE, async |n| drop(europe.with_token("DELETE /sessions", &account(n)).await.is(202))).await;

    undisturbed(&west, async {
        let began = Instant::now();
        europe.change("fail", EAST).await.is(200);
        europe.verdict(&sessions[count]).await.is(204);
        println!("{count} waiting revocations: served {:?} after `fail`", began.elapsed());
        each(sample(&sessions[..count]), 50, async |session| drop(west.verdict(session).await.fails(410, "revoked")))
            .await;
        let waiting = || deployment.global.servers[0].ask("SCARD hw1:global:pending:us-east").parse().unwrap();
        while_shrinking("the queue", async || waiting()).await;
        println!("the queue was empty after {:?}", began.elapsed());
    })
    .await;
    assert_eq!(west.row(WEST).await["state"], "active");
    while_shrinking("the sessions", async || west.row(EAST).await["sessions"].as_u64().unwrap().saturating_sub(1))
        .await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_large_pool_is_served_after_a_drain() {
    let deployment = deploy_far("").await;
    let ([east, west, europe], count) = (deployment.three(), size(10_000));
    let sessions = seats(&east, count).await;
    undisturbed(&west, async {
        europe.change("drain", EAST).await.is(200);
        let began = Instant::now();
        europe.with_session("GET /sessions/current", &sessions[0]).await.is(200);
        println!("a pool of {count}: served {:?} after the drain", began.elapsed());
    })
    .await;
    assert_eq!(europe.with_token("GET /sessions/count?policy=seats", &licence()).await.body["active"], count);
    each(sample(&sessions), 50, async |session| assert!(europe.heartbeat(session).await.is_confirmed())).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn many_sessions_are_drained_and_at_once_restored() {
    let deployment = deploy_far("").await;
    let ([east, west, europe], count) = (deployment.three(), size(10_000));
    let sessions = each(0..count, WIDE, async |n| east.start(&account(n / 2), n).await.is(201).bare()).await;
    undisturbed(&west, async {
        for action in ["drain", "restore"] {
            let began = Instant::now();
            europe.change(action, EAST).await.is(200);
            println!("{count} sessions: the {action} took {:?}", began.elapsed());
        }
    })
    .await;
    each(sample(&sessions), 50, async |session| drop(east.verdict(session).await.is(204))).await;
    while_shrinking("what is not loaded", async || count as u64 - east.metric_or_zero("sessions", "").await as u64)
        .await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_downgrade_and_a_revoke_all_finish_through_another_region() {
    let mut deployment = deploy_far("peers.timeout = '900ms'").await;
    let ([east, west, europe], count) = (deployment.three(), size(10_000));
    let sessions = seats(&east, count).await;
    // Each step of a downgrade must not take a token of its own.
    deployment.reload("policies.seats = { at_limit = 'evict_oldest', starts_per_minute = 5 }").await;
    east.admin("PUT /admin/pools/seats/acme/limit", json!({ "limit": 1 })).await.is(200);
    let last = europe.start_in("seats", &licence(), "last").await.is(201);
    assert_eq!((&last.body["active"], last.body["evicted"].as_array().unwrap().len()), (&json!(1), count));
    europe.heartbeat(&sessions[0]).await.fails(410, "plan_change");

    deployment.reload("policies.seats.starts_per_minute = 0").await;
    east.admin("DELETE /admin/pools/seats/acme/limit", Value::Null).await.is(204);
    let sessions = seats(&east, count).await;
    assert!(europe.admin("DELETE /admin/pools/seats/acme", Value::Null).await.is(204).is_confirmed());
    deployment.kill(EAST);
    each(sample(&sessions), 50, async |session| drop(west.verdict(session).await.is(410))).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_store_that_is_full_of_endings_frees_itself() {
    let deployment = deploy_one("registry = { partitions = 2, keep_endings = '8s' }").await;
    let (east, ada, store) = (deployment.client(EAST), account("ada"), &deployment.global.servers[0]);
    each(0..3_000, 16, async |n| east.start(&ada, n).await.is(201)).await;
    east.mirrored().await;
    store.ask(&format!("CONFIG SET maxmemory {}", store.info("used_memory:") - 200_000));
    let last = each(3_000..3_010, 1, async |n| east.start(&ada, n).await.is(201)).await;
    until("the store refuses a write", async || store.info("errorstat_OOM:count=") > 0).await;
    east.mirrored().await;
    assert_eq!(east.look("/admin/pools/devices/ada/endings").await["endings"][0]["handle"], last[7].handle());
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn etcd_carries_many_owners_and_sessions_through_a_takeover() {
    let settings = "global.timeout = '2s'\nregistry.partitions = 64\npolicies.devices.ttl = '2h'";
    let mut deployment = Plan { settings, global: Store::Etcd, ..Plan::default() }.start().await;
    let ([east, west, _], count, etcd) = (deployment.three(), size(2_000), deployment.etcd.as_ref().unwrap());
    let (empty, began) = (etcd.compacted_size(), Instant::now());
    each(0..count / 2, 500, async |n| drop(east.with_token("GET /sessions/count", &account(n)).await.is(200))).await;
    let (rate, with_owners) = (count as f64 / 2.0 / began.elapsed().as_secs_f64(), etcd.compacted_size());
    println!("etcd: {rate:.0} new owners a second, of {} bytes each", (with_owners - empty) / (count / 2));

    let began = Instant::now();
    let start = async |n: usize| {
        let body = json!({ "device_id": n.to_string(), "device_type": "tv", "device_name": "Living room" });
        east.start_with(&account(n / 2), body).await.is(201).bare()
    };
    let sessions = each(0..count, 200, start).await;
    while_shrinking("the backlog", async || east.metric("outbox_backlog", "mirror").await as u64).await;
    east.mirrored().await;
    let (rate, with_sessions) = (count as f64 / began.elapsed().as_secs_f64(), etcd.compacted_size());
    println!("etcd: {rate:.0} sessions mirrored a second, of {} bytes each", (with_sessions - with_owners) / count);

    deployment.kill(EAST);
    deployment.served_by(EAST, WEST).await;
    let (began, loaded) = (Instant::now(), async || west.row(EAST).await["sessions"].as_u64().unwrap_or(0));
    each(sample(&sessions), 50, async |session| drop(west.verdict(session).await.is(204))).await;
    while_shrinking("what is not loaded", async || count as u64 - west.metric_or_zero("sessions", EAST).await as u64)
        .await;
    println!("etcd: {} sessions were loaded in {:?}", loaded().await, began.elapsed());
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn heartbeats_in_a_crowd_are_left_to_the_loading_and_lose_nothing() {
    let mut deployment = deploy_far("failover.takeover_after = '3s'\npolicies.devices.heartbeat = '1s'").await;
    let [east, west, _] = deployment.three();
    let sessions = each(0..4_000, WIDE, async |n| east.start(&account(n), "tv").await.is(201).bare()).await;
    east.mirrored().await;
    deployment.kill(EAST);
    deployment.served_by(EAST, WEST).await;
    each(&sessions, WIDE, async |session| drop(west.heartbeat(session).await.is(204))).await;
    assert!(west.metric("degraded_total", "handing_over").await > 0.0);
    while_shrinking("what is not loaded", async || 4_000 - west.metric_or_zero("sessions", EAST).await as u64).await;
    each(sample(&sessions), 50, async |session| drop(west.verdict(session).await.is(204))).await;
}
