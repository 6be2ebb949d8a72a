//! A change of a policy is carried out whole or refused by name, by reload or by restart, also while files differ.

use crate::harness::*;

const REFUSED: &str = "old settings stay in force";

async fn revoke(client: &Client, owners: std::ops::Range<usize>) {
    each(owners, 25, async |n| assert!(client.with_token("DELETE /sessions", &account(n)).await.is_confirmed())).await;
}

/// Sends SIGHUP to one region only, and returns what it logged of that.
async fn hang_up(deployment: &mut Deployment, region: &str) -> String {
    let process = deployment.process(region);
    let before = process.log().len();
    process.signal(Signal::HUP);
    let logged = || process.log().split_off(before);
    until("the reload is over", async || ["was reloaded", REFUSED].iter().any(|text| logged().contains(text))).await;
    logged()
}

#[tokio::test]
async fn what_ends_while_the_mirror_is_off_stays_ended_and_what_starts_is_kept() {
    let mut deployment = deploy("").await;
    let [east, west, _] = deployment.three();
    let mut sessions = each(0..60, 30, async |n| east.start(&account(n), "tv").await.is(201)).await;
    east.mirrored().await;
    deployment.reload("policies.devices.mirror = false").await;
    revoke(&east, 0..50).await;
    sessions.push(east.start(&account(60), "tv").await.is(201));
    deployment.reload("policies.devices.mirror = true").await;
    west.change("drain", EAST).await.is(200);
    let verdicts = each(&sessions, 30, async |session| west.verdict(session).await.status).await;
    assert_eq!(verdicts, [vec![410; 50], vec![204; 11]].concat());
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_mirror_that_is_turned_off_is_emptied_and_can_be_filled_again() {
    let mut deployment = deploy("failover.takeover_after = '4s'").await;
    let [east, west, _] = deployment.three();
    let tv = east.start(&account("ada"), "tv").await.is(201);
    east.mirrored().await;
    for mirror in [false, true] {
        // The serving region's own file never changes.
        deployment.configure(&format!("policies.devices.mirror = {mirror}"));
        hang_up(&mut deployment, EUROPE).await;
        until("the mirror follows", async || deployment.global.servers[0].ask("KEYS *mirror*").is_empty() != mirror)
            .await;
    }
    deployment.kill(EAST);
    west.verdict(&tv).await.is(204);
}

#[tokio::test]
async fn a_crash_right_after_the_mirror_comes_back_revives_nothing() {
    let mut deployment = deploy("failover.takeover_after = '4s'").await;
    let [east, west, _] = deployment.three();
    let sessions = each(0..5, 5, async |n| east.start(&account(n), "tv").await.is(201)).await;
    east.mirrored().await;
    deployment.reload("policies.devices.mirror = false").await;
    revoke(&east, 0..5).await;
    deployment.kill(EAST);
    deployment.configure("policies.devices.mirror = true");
    hang_up(&mut deployment, WEST).await;
    each(&sessions, 5, async |session| drop(west.verdict(session).await.is(410))).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn changes_that_would_strand_live_sessions_are_refused_by_name() {
    let mut deployment = deploy("").await;
    let (clients, ada, before) = (deployment.three(), account("ada"), deployment.config.clone());
    let sessions = each(&clients, 3, async |client| client.start_in("web", &ada, client.public).await.is(201)).await;
    for (key, change) in
        [("home", "home = 'owner'"), ("owner_claim", "owner_claim = 'org'"), ("ttl", "ttl = '5m', heartbeat = '1m'")]
    {
        deployment.config = before.clone();
        deployment.configure(&format!("policies.web = {{ {change} }}"));
        let logged = hang_up(&mut deployment, WEST).await;
        assert!(logged.contains(REFUSED) && logged.contains(&format!("policies.web.{key}")), "{logged}");
        assert!(deployment.run("check").await.1.contains(&format!("policies.web.{key}")));
    }

    deployment.config = before;
    deployment.configure("policies.web.home = 'owner'");
    deployment.process(EUROPE).restart();
    let europe = &clients[2];
    until("the restart's refusal shows", async || europe.find_metric("config_reload_failed", "").await == Some(1.0))
        .await;
    deployment.process(EUROPE).logs("policies.web.home").await;
    europe.with_token("DELETE /sessions?policy=web", &ada).await.is(204);
    each(&sessions, 3, async |session| drop(europe.verdict(session).await.fails(410, "revoked"))).await;

    // Now that nobody is logged in, the change is made, and for the regions whose files say otherwise too.
    until("the change is made", async || europe.find_metric("config_reload_failed", "").await == Some(0.0)).await;
    deployment.process(EAST).logs("policies.web was changed through another node").await;
    assert_eq!(clients[0].metric("policy_differs", "web").await, 1.0);
    assert_eq!(europe.start_in("web", &ada, "first").await.field("home_region"), EUROPE);
    assert_eq!(clients[0].start_in("web", &ada, "second").await.field("home_region"), EUROPE);
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_client_that_is_told_a_longer_interval_abroad_does_not_expire_at_home() {
    let mut deployment = deploy("policies.devices = { heartbeat = '1s', ttl = '2s' }").await;
    let ([east, _, europe], ada) = (deployment.three(), token(json!({ "sub": "ada", "home_region": EAST })));
    deployment.configure("policies.devices = { heartbeat = '7s', ttl = '20s' }");
    hang_up(&mut deployment, EUROPE).await;
    let tv = europe.start(&ada, "tv").await.is(201);
    assert_eq!(tv.body["heartbeat_seconds"], 7);
    pass(7.0).await;
    east.heartbeat(&tv).await.is(204);
}

#[tokio::test]
async fn a_shorter_lifetime_ends_sessions_that_no_request_visits() {
    let mut deployment = deploy_one("").await;
    let east = deployment.client(EAST);
    east.start(&account("ada"), "tv").await.is(201);
    until("it is counted", async || east.find_metric("sessions", "").await == Some(1.0)).await;
    deployment.reload("policies.devices.max_lifetime = '4s'").await;
    until("it has ended", async || east.find_metric("sessions", "").await == Some(0.0)).await;
}

#[tokio::test]
async fn a_node_that_lacks_a_new_policy_disowns_none_of_its_sessions() {
    let mut deployment = deploy("").await;
    let ([east, _, europe], ada) = (deployment.three(), account("ada"));
    deployment.configure("policies.new.default_limit = 2");
    hang_up(&mut deployment, EAST).await;
    let tv = east.start_in("new", &ada, "tv").await.is(201);
    until("it has heard of the policy", async || europe.heartbeat(&tv).await.status == 503).await;
    europe.admin("PUT /admin/owners/ada/home", json!({ "home": EUROPE })).await.is(200);
    east.heartbeat(&tv).await.fails(410, "moved");

    deployment.config["policies"].as_table_mut().unwrap().remove("new");
    deployment.configure("");
    hang_up(&mut deployment, EAST).await;
    until("it has heard of the removal", async || europe.heartbeat(&tv).await.status == 404).await;
}

#[tokio::test]
async fn without_the_store_only_a_change_that_all_must_learn_of_is_refused() {
    let mut deployment = deploy_one("global.timeout = '1s'").await;
    deployment.global.primary().process.kill();
    deployment.reload("policies.devices.default_limit = 3").await;
    deployment.configure("policies.devices.mirror = false");
    let logged = hang_up(&mut deployment, EAST).await;
    assert!(logged.contains(REFUSED) && logged.contains("policies.devices"), "{logged}");
}

#[tokio::test]
async fn two_reloads_do_not_get_a_ttl_below_what_live_clients_were_told() {
    let mut deployment = deploy_one("").await;
    deployment.client(EAST).start(&account("ada"), "tv").await.is(201);
    deployment.reload("policies.devices.heartbeat = '2s'").await;
    deployment.configure("policies.devices.ttl = '8s'");
    let logged = hang_up(&mut deployment, EAST).await;
    assert!(logged.contains(REFUSED) && logged.contains("every 30s"), "{logged}");
    deployment.reload("policies.devices.ttl = '40s'").await;
}

#[tokio::test]
async fn a_region_without_the_store_learns_of_a_change_from_its_peers() {
    let mut deployment = deploy("").await;
    deployment.cut(|from, to| (from, to) == (WEST, GLOBAL));
    deployment.configure("policies.full.owner_claim = 'license'");
    assert!(hang_up(&mut deployment, EAST).await.contains("was reloaded"));
    until("it follows", async || deployment.client(WEST).find_metric("policy_differs", "full").await == Some(1.0))
        .await;
    assert!(!deployment.process(EAST).log().contains("changed through another node"));
}

#[tokio::test]
async fn a_restart_with_an_old_file_removes_no_policy_that_has_sessions() {
    let mut deployment = deploy("").await;
    let ([east, _, europe], old) = (deployment.three(), deployment.config.clone());
    deployment.reload("policies.new.default_limit = 2").await;
    let tv = east.start_in("new", &account("ada"), "tv").await.is(201);
    deployment.config = old;
    deployment.configure("");
    deployment.process(EUROPE).restart();
    deployment.process(EUROPE).logs("policies.new is not in this node's file").await;
    europe.ready().await;
    europe.heartbeat(&tv).await.is(503);
    east.with_session("DELETE /sessions/current", &tv).await.is(204);
    until("the removal is made", async || europe.heartbeat(&tv).await.status == 404).await;
}
