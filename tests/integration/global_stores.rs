//! The directory, the routing table and the mirror. The same suite runs on every global store.

use futures_util::future::join_all;

use crate::harness::*;

async fn suite(global: Store) {
    let settings =
        "failover.takeover_after = '10s'\nregistry.partitions = 2\nglobal.timeout = '10s'\npeers.timeout = '10s'";
    let mut deployment = Plan { settings, global, ..Plan::default() }.start().await;
    let clients = deployment.three();
    let ([east, west, europe], ada) = (&clients, account("ada"));
    for owner in 0..10 {
        let token = account(owner);
        let starts = join_all(clients.iter().map(|client| client.start(&token, client.public))).await;
        assert!(
            starts
                .iter()
                .all(|start| start.status == 201 && start.field("home_region") == starts[0].field("home_region")),
            "{starts:?}"
        );
    }

    let sessions = each(0..3, 1, async |n| {
        east.start_with(&ada, json!({ "device_id": n.to_string(), "data": { "n": n } })).await.is(201)
    })
    .await;
    east.with_token(&format!("DELETE /sessions/{}", sessions[1].handle()), &ada).await.is(204);
    east.admin("PUT /admin/pools/devices/ada/limit", json!({ "limit": 7 })).await.is(200);
    let all_is_there = async || {
        europe.verdict(&sessions[2]).await.is(204);
        europe.verdict(&sessions[0]).await.fails(410, "evicted");
        europe.verdict(&sessions[1]).await.fails(410, "revoked");
        assert_eq!(
            europe.with_session("GET /sessions/current", &sessions[2]).await.is(200).body["data"],
            json!({ "n": 2 })
        );
        assert_eq!(europe.with_token("GET /sessions", &ada).await.body["limit"], 7);
    };
    for action in ["drain", "restore"] {
        west.change(action, EAST).await.is(200);
        all_is_there().await;
    }
    east.mirrored().await;
    deployment.kill(EAST);
    all_is_there().await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn global_store_suite_passes_on_redis() {
    suite(Store::Redis).await;
}

#[tokio::test]
async fn global_store_suite_passes_on_dynamodb() {
    suite(Store::DynamoDb).await;
}

#[tokio::test]
async fn global_store_suite_passes_on_etcd() {
    suite(Store::Etcd).await;
}

async fn forgets_only_owners_who_have_left(global: Store) {
    let settings = "global.forget_owners_after = '4s'\nregistry.partitions = 1";
    let deployment = Plan { settings, global, links: None, ..Plan::default() }.start().await;
    let [east, west, europe] = deployment.three();
    let home_of = async |owner| east.admin(&format!("GET /admin/owners/{owner}/home"), Value::Null).await;
    let playing = east.start(&account("playing"), "tv").await.is(201);
    east.admin("PUT /admin/pools/devices/overridden/limit", json!({ "limit": 7 })).await.is(200);
    east.admin("PUT /admin/owners/moved/home", json!({ "home": EAST })).await.is(200);
    let (gone, brief) = (account("gone"), east.start(&account("gone"), "tv").await.is(201));
    // So that it has the home cached.
    west.with_token("GET /sessions", &gone).await.is(200);
    east.with_session("DELETE /sessions/current", &brief).await.is(204);
    assert_eq!(home_of("gone").await.body["home"], EAST);

    until("the owner is forgotten", async || home_of("gone").await.body["home"] != EAST).await;
    for client in [&europe, &west, &east] {
        assert_eq!(client.start(&gone, "tv").await.field("home_region"), EUROPE);
    }
    pass(1.5).await;
    for owner in ["playing", "overridden", "moved"] {
        assert_eq!(home_of(owner).await.body["home"], EAST, "{owner}");
    }
    assert_eq!(europe.start(&account("playing"), "phone").await.is(201).body["active"], 2);
    europe.heartbeat(&playing).await.is(204);
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn redis_forgets_only_owners_who_have_left() {
    forgets_only_owners_who_have_left(Store::Redis).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn dynamodb_forgets_only_owners_who_have_left() {
    forgets_only_owners_who_have_left(Store::DynamoDb).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn etcd_forgets_only_owners_who_have_left() {
    forgets_only_owners_who_have_left(Store::Etcd).await;
}

#[tokio::test]
async fn entries_without_a_date_and_those_of_a_lost_incarnation_are_forgotten_too() {
    let deployment = deploy_one_near("global.forget_owners_after = '4s'").await;
    let (store, entry) =
        (&deployment.global.servers[0], r#"{"format":1,"value":{"home":"us-east","number":1,"incarnation":1}}"#);
    for number in 0..20 {
        store.ask_exactly(&["SET", &format!("hw1:global:owner:{}:{number:024x}", number % 2), entry]);
    }
    until("the void ones are gone", async || store.ask("KEYS *owner:0:*").is_empty()).await;
    assert_eq!(store.ask("KEYS *owner:1:*").lines().count(), 10);
    until("the others are gone", async || store.ask("KEYS *owner:*").is_empty()).await;
}

#[tokio::test]
async fn a_pool_whose_first_batch_holds_a_start_and_its_ending_is_loaded() {
    let deployment = deploy("").await;
    let [east, west, _] = deployment.three();
    let sessions = each(0..60, 4, async |owner| {
        let token = token(json!({ "sub": owner }));
        east.start(&token, "first").await.is(201);
        east.start(&token, "second").await.is(201)
    })
    .await;
    west.change("drain", EAST).await.is(200);
    // A restore waits until the standby has loaded all, which no request has hurried.
    west.change("restore", EAST).await.is(200);
    each(&sessions, 8, async |session| drop(east.verdict(session).await.is(204))).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_global_store_that_lost_its_data_is_rebuilt_from_the_regions() {
    let mut deployment = deploy("failover.takeover_after = '6s'").await;
    let ([east, west, europe], ada) = (deployment.three(), account("ada"));
    let tv = east.start(&ada, "tv").await.is(201);
    east.mirrored().await;
    deployment.global.servers[0].restart().await;
    until("the owner starts from abroad", async || {
        let abroad = europe.start(&ada, "phone").await;
        assert_ne!(abroad.find_field("home_region"), Some(EUROPE), "the owner has a second home");
        abroad.is_confirmed()
    })
    .await;
    until("new owners are taken", async || west.start(&account("new"), "tv").await.is_confirmed()).await;
    deployment.kill(EAST);
    europe.verdict(&tv).await.is(204);
}

#[tokio::test]
async fn an_outbox_that_overflows_is_counted_and_the_mirror_rebuilt() {
    let settings = "registry = { partitions = 1, outbox_limit = 50 }\nglobal.timeout = '500ms'";
    let deployment = Plan { settings, ..Plan::default() }.start().await;
    let ([east, west, _], ada) = (deployment.three(), account("ada"));
    let first = east.start(&ada, "first").await.is(201);
    east.mirrored().await;
    deployment.cut(|_, to| to == GLOBAL);
    let sessions = each(0..400, 1, async |n| east.start(&ada, n).await.is(201)).await;
    until("the loss is counted", async || east.find_metric("outbox_lost_total", "mirror").await > Some(0.0)).await;
    assert!(east.metric("outbox_backlog", "mirror").await <= 150.0);
    deployment.cut(|_, _| false);
    until("the drain is made", async || west.change("drain", EAST).await.status == 200).await;
    west.verdict(&first).await.is(410);
    assert_eq!(each(&sessions[397..], 1, async |session| west.verdict(session).await.status).await, [410, 204, 204]);
}
