//! What a registry does with sessions. The same suite runs on every shape of Redis.

use crate::harness::*;

const POLICIES: &str = "
    policies.oldest = { at_limit = 'evict_oldest', default_limit = 2 }
    policies.brief = { heartbeat = '200ms', ttl = '1s' }
    policies.limited = { starts_per_minute = 3 }
";

async fn suite(shape: Shape) {
    let deployment = Plan { settings: POLICIES, shape, alone: true, ..Plan::default() }.start().await;
    let east = &deployment.client(EAST);
    evicted_device_hears_who_took_its_slot(east).await;
    oldest_goes_however_lately_it_was_heard(east).await;
    refused_device_can_choose_whom_to_end(east).await;
    same_device_gets_a_new_id_and_no_second_slot(east).await;
    logout_and_revocation_stay_in_force(east).await;
    downgrade_waits_for_the_next_start(east).await;
    no_owner_reaches_another_ones_sessions(east).await;
    sweeper_ends_what_nobody_asks_about(east).await;
    starts_are_limited_per_owner(east).await;
    let (passed, printed) = deployment.run("check").await;
    assert!(passed, "{printed}");
}

#[tokio::test]
async fn registry_suite_passes_on_single_redis() {
    suite(Shape::Single).await;
}

#[tokio::test]
async fn registry_suite_passes_on_valkey() {
    suite(Shape::Valkey).await;
}

#[tokio::test]
async fn registry_suite_passes_with_tls_and_a_user_without_config() {
    suite(Shape::Guarded).await;
}

#[tokio::test]
async fn registry_suite_passes_under_sentinel() {
    suite(Shape::Sentinel).await;
}

#[tokio::test]
async fn registry_suite_passes_on_cluster() {
    suite(Shape::Cluster).await;
}

/// The three come from one address with one User-Agent, as devices behind a NAT do.
async fn evicted_device_hears_who_took_its_slot(east: &Client) {
    let token = account("evicts");
    let (tv, phone) = (east.start(&token, "tv").await.is(201), east.start(&token, "phone").await.is(201));
    assert_eq!((phone.field("result"), &phone.body["active"]), ("ADMITTED", &json!(2)));
    east.heartbeat(&tv).await.is(204);
    let laptop = east.start(&token, "laptop").await.is(201);
    assert_eq!((laptop.field("result"), &laptop.body["evicted"]), ("ADMITTED_WITH_EVICTION", &json!([phone.handle()])));
    assert_eq!(east.heartbeat(&phone).await.fails(410, "evicted").body["by"]["device_name"], "laptop");
    east.resume(&token, &phone).await.fails(410, "evicted");
    east.heartbeat(&tv).await.is(204);
}

async fn oldest_goes_however_lately_it_was_heard(east: &Client) {
    let token = account("oldest");
    let first = east.start_in("oldest", &token, 1).await.is(201);
    east.start_in("oldest", &token, 2).await.is(201);
    east.heartbeat(&first).await.is(204);
    assert_eq!(east.start_in("oldest", &token, 3).await.body["evicted"], json!([first.handle()]));
}

async fn refused_device_can_choose_whom_to_end(east: &Client) {
    let token = account("chooses");
    let (first, second) = (east.start_in("full", &token, 1).await, east.start_in("full", &token, 2).await);
    let refused = east.start_in("full", &token, 3).await.fails(409, "limit_reached");
    assert_eq!(refused.body["sessions"][1]["handle"], second.handle());
    assert_eq!(refused.body["sessions"][1]["network"], "127.0.0.0/24");
    assert!(!refused.text.contains(second.id()));
    east.start_with(&token, json!({ "policy": "full", "device_id": "3", "end": [second.handle()] })).await.is(201);
    east.heartbeat(&second).await.fails(410, "evicted");
    east.heartbeat(&first).await.is(204);
}

async fn same_device_gets_a_new_id_and_no_second_slot(east: &Client) {
    let token = account("again");
    let (first, again) = (east.start(&token, "tv").await.is(201), east.start(&token, "tv").await.is(200));
    assert_eq!((again.field("result"), &again.body["active"]), ("REFRESHED", &json!(1)));
    east.heartbeat(&first).await.fails(410, "replaced");
    east.heartbeat(&again).await.is(204);
}

async fn logout_and_revocation_stay_in_force(east: &Client) {
    let token = token(json!({ "sub": "ends", "plan": "premium" }));
    let sessions = each(0..4, 1, async |n| east.start(&token, n).await.is(201)).await;
    for _ in 0..2 {
        east.with_session("DELETE /sessions/current", &sessions[0]).await.is(204);
    }
    assert!(east.with_token(&format!("DELETE /sessions/{}", sessions[1].handle()), &token).await.is_confirmed());
    east.with_token(&format!("DELETE /sessions?except={}", sessions[3].handle()), &token).await.is(204);
    for (session, code) in sessions.iter().zip(["logout", "revoked", "revoked"]) {
        east.heartbeat(session).await.fails(410, code);
    }
    east.resume(&token, &sessions[1]).await.fails(410, "revoked");
    assert_eq!(east.look("/admin/pools/devices/ends").await["sessions"][0]["handle"], sessions[3].handle());
    east.admin("DELETE /admin/pools/devices/ends", Value::Null).await.is(204);
    east.heartbeat(&sessions[3]).await.fails(410, "revoked");
}

async fn downgrade_waits_for_the_next_start(east: &Client) {
    let premium = token(json!({ "sub": "saves", "plan": "premium" }));
    let sessions = each(0..4, 1, async |n| east.start(&premium, n).await.is(201)).await;
    assert_eq!(east.with_token("GET /sessions/count", &account("saves")).await.body["active"], 4);
    assert_eq!(east.start(&account("saves"), "new").await.is(201).body["active"], 2);
    let codes = each(&sessions, 1, async |session| {
        east.heartbeat(session).await.find_field("code").unwrap_or_default().to_owned()
    })
    .await;
    assert_eq!(codes, ["plan_change", "plan_change", "evicted", ""]);
}

async fn no_owner_reaches_another_ones_sessions(east: &Client) {
    let (theirs, other) = (east.start(&account("victim"), "tv").await.is(201), account("other"));
    assert_eq!(east.with_token("GET /sessions", &other).await.body["sessions"], json!([]));
    east.with_token(&format!("DELETE /sessions/{}", theirs.handle()), &other).await;
    east.with_token("DELETE /sessions", &other).await.is(204);
    let own = east
        .start_with(&other, json!({ "device_id": "tv", "session_id": theirs.id(), "end": [theirs.handle()] }))
        .await
        .is(201);
    assert_ne!(own.handle(), theirs.handle());
    east.heartbeat(&theirs).await.is(204);
}

async fn sweeper_ends_what_nobody_asks_about(east: &Client) {
    let sessions = each(0..40, 8, async |n| east.start_in("brief", &account(n), "tv").await.is(201)).await;
    for is_swept in [false, true] {
        until("the gauge follows", async || {
            east.find_metric("sessions", "brief").await.map(|count| count == 0.0) == Some(is_swept)
        })
        .await;
    }
    east.heartbeat(&sessions[0]).await.fails(410, "expired");
    assert_ne!(east.resume(&account(0), &sessions[0]).await.is(201).handle(), sessions[0].handle());
}

async fn starts_are_limited_per_owner(east: &Client) {
    each(0..3, 1, async |n| east.start_in("limited", &account("eager"), n).await.is(201)).await;
    let refused = east.start_in("limited", &account("eager"), 3).await.fails(429, "rate_limited");
    assert!((1..=21).contains(&refused.header("retry-after").parse().unwrap()));
    east.start_in("limited", &account("calm"), 0).await.is(201);
}

#[tokio::test]
async fn ids_outlive_a_rotation_of_their_key() {
    let [old, new] = ["o", "n"].map(|letter| letter.repeat(32));
    let mut deployment = deploy_one_near(&format!("secrets.session_keys = ['{old}']")).await;
    let (east, token) = (deployment.client(EAST), account("ada"));
    let before = east.start(&token, "tv").await.is(201);
    deployment.reload(&format!("secrets.session_keys = ['{new}', '{old}']")).await;
    east.heartbeat(&before).await.is(204);
    let resigned = east.resume(&token, &before).await.is(200);
    deployment.reload(&format!("secrets.session_keys = ['{new}']")).await;
    east.heartbeat(&before).await.fails(404, "unknown_session");
    east.heartbeat(&resigned).await.is(204);
}
