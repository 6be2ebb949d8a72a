//! Guarantee 5 from afar: a degraded 204 keeps its session alive, whoever gave it and whatever it could not reach.

use std::time::Duration;

use crate::harness::*;

const BRIEF: &str = "policies.devices = { heartbeat = '1s', ttl = '5s' }\nfailover.takeover_after = '1m'";
/// Longer than the `ttl` with every allowance for a late heartbeat.
const OUTAGE: Duration = Duration::from_secs(13);

/// Starts sessions in us-east, which have only ever been heard there.
async fn at_home(deployment: &Deployment, count: usize) -> Vec<Answer> {
    let east = deployment.client(EAST);
    each(0..count, 200, async |n| east.start(&account(n), "tv").await.is(201)).await
}

/// Heartbeats each second through `client` for the length of the outage, and never waits for an answer to send the next.
async fn heartbeat_degraded(client: &Client, sessions: &[Answer]) {
    let seconds = 0..OUTAGE.as_secs();
    each(seconds, usize::MAX, async |second| {
        pass(second as f64).await;
        each(sessions, 200, async |session| assert!(client.heartbeat(session).await.is(204).is_degraded())).await;
    })
    .await;
}

async fn all_live(client: &Client, sessions: &[Answer]) {
    each(sessions, 200, async |session| drop(client.verdict(session).await.is(204))).await;
}

async fn expires(client: &Client, session: &Answer) {
    until("the silent session expires", async || {
        client.with_session("GET /sessions/current", session).await.status == 410
    })
    .await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn sessions_outlive_a_cut_that_leaves_their_home_only_the_store() {
    let deployment = deploy(BRIEF).await;
    let sessions = at_home(&deployment, 100).await;
    deployment.cut(|from, to| from == EAST && to != GLOBAL);
    heartbeat_degraded(&deployment.client(WEST), &sessions).await;
    deployment.cut(|_, _| false);
    all_live(&deployment.client(WEST), &sessions).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_vouch_for_more_sessions_than_it_can_name_keeps_them_all() {
    let deployment = deploy(BRIEF).await;
    let sessions = at_home(&deployment, 150).await;
    deployment.cut(|from, to| (from, to) == (EAST, EUROPE));
    heartbeat_degraded(&deployment.client(EUROPE), &sessions).await;
    all_live(&deployment.client(EAST), &sessions).await;
}

#[tokio::test]
async fn a_vouch_goes_through_a_third_region_and_spares_no_silent_session() {
    let deployment = Plan { settings: BRIEF, twins: true, ..Plan::default() }.start().await;
    let sessions = at_home(&deployment, 6).await;
    // Its twin goes on pinging, so the home sees nothing amiss.
    let lonely = &deployment.regions[EUROPE].node;
    [EAST, GLOBAL].iter().for_each(|to| lonely.links[to].cut(true));
    heartbeat_degraded(lonely, &sessions[1..]).await;
    let east = deployment.client(EAST);
    east.heartbeat(&sessions[0]).await.fails(410, "expired");
    all_live(&east, &sessions[1..]).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_node_without_its_own_registry_vouches_for_it() {
    let deployment = Plan { settings: BRIEF, alone: true, twins: true, ..Plan::default() }.start().await;
    let (sessions, east) = (at_home(&deployment, 5).await, &deployment.regions[EAST]);
    east.node.links[REGISTRY].cut(true);
    heartbeat_degraded(&east.node, &sessions).await;
    all_live(east.twin.as_ref().unwrap(), &sessions).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn sessions_outlive_a_partition_that_no_vouch_can_cross() {
    let deployment = deploy(BRIEF).await;
    let sessions = at_home(&deployment, 5).await;
    deployment.cut(|from, to| [EAST, GLOBAL].contains(&from) && [WEST, EUROPE].contains(&to));
    heartbeat_degraded(&deployment.client(EUROPE), &sessions).await;
    all_live(&deployment.client(EAST), &sessions).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_node_that_crashes_with_its_vouch_keeps_nothing_alive_for_long() {
    let mut deployment = deploy(BRIEF).await;
    let sessions = at_home(&deployment, 2).await;
    deployment.cut(|from, to| (from, to) == (EAST, EUROPE));
    heartbeat_degraded(&deployment.client(EUROPE), &sessions).await;
    deployment.process(EUROPE).kill();
    let east = deployment.client(EAST);
    east.heartbeat(&sessions[0]).await.is(204);
    expires(&east, &sessions[1]).await;
    until("the vouch has left the store", async || deployment.global.servers[0].ask("KEYS *holds:us-east*").is_empty())
        .await;
}

#[tokio::test]
async fn a_node_that_reaches_nobody_leaves_service_and_promises_nothing() {
    let deployment = Plan { settings: BRIEF, twins: true, ..Plan::default() }.start().await;
    let (sessions, lonely) = (at_home(&deployment, 1).await, &deployment.regions[EUROPE].node);
    [EAST, WEST, GLOBAL].iter().for_each(|to| lonely.links[to].cut(true));
    until("it is out of service", async || !lonely.is_ready().await).await;
    lonely.heartbeat(&sessions[0]).await.fails(503, "unavailable");
    assert!(deployment.regions[EUROPE].twin.as_ref().unwrap().is_ready().await);
    deployment.cut(|_, _| false);
    lonely.ready().await;
}

#[tokio::test]
async fn a_node_whose_vouch_the_store_refuses_promises_nothing() {
    let deployment = Plan { settings: BRIEF, twins: true, ..Plan::default() }.start().await;
    let (sessions, lonely) = (at_home(&deployment, 1).await, &deployment.regions[EUROPE].node);
    deployment.global.servers[0].ask("CONFIG SET maxmemory 1");
    [EAST, WEST].iter().for_each(|to| lonely.links[to].cut(true));
    until("it refuses", async || lonely.heartbeat(&sessions[0]).await.status == 503).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn two_nodes_that_reach_only_each_other_vouch_through_their_twins() {
    let deployment = Plan { settings: BRIEF, twins: true, ..Plan::default() }.start().await;
    let sessions = at_home(&deployment, 5).await;
    for (region, other) in [(WEST, EUROPE), (EUROPE, WEST)] {
        let links = &deployment.regions[region].node.links;
        links[other].point_at(deployment.client(other).internal);
        [EAST, GLOBAL, other].iter().for_each(|to| links[to].cut(true));
        pass(0.1).await;
        links[other].cut(false);
    }
    // Nobody who reaches us-east may call them.
    let twin = |region: &str| deployment.regions[region].twin.as_ref().unwrap();
    for from in deployment.regions[EAST].nodes().chain([twin(WEST), twin(EUROPE)]) {
        for (to, link) in from.links.iter().filter(|(to, _)| [WEST, EUROPE].contains(to)) {
            link.point_at(twin(to).internal);
            link.cut(true);
            pass(0.05).await;
            link.cut(false);
        }
    }
    heartbeat_degraded(&deployment.client(EUROPE), &sessions).await;
    all_live(&deployment.client(EAST), &sessions).await;
}
