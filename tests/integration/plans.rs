//! Limits from PostgreSQL.

use crate::harness::*;

async fn limit(client: &Client, token: &str) -> Value {
    client.with_token("GET /sessions/count", token).await.is(200).body["limit"].clone()
}

#[tokio::test]
async fn override_outranks_subscription_outranks_token_outranks_default() {
    let postgres = Postgres::start().await;
    let deployment = deploy_near(&format!(
        "plans = {{ postgres_url = '{}', node_cache = '1h', registry_cache = '1h' }}",
        postgres.url
    ))
    .await;
    for _ in 0..2 {
        assert!(deployment.run("migrate").await.0);
    }
    postgres.query("INSERT INTO homeward_plans VALUES ('family', 'devices', 6); INSERT INTO homeward_subscriptions VALUES ('ada', 'family')").await;
    let (second, [east, _, europe], ada) = (deployment.add_node(EAST, &[]).await, deployment.three(), account("ada"));
    assert_eq!([limit(&east, &ada).await, limit(&second, &ada).await], [6, 6]);
    assert_eq!(limit(&east, &account("'; DROP TABLE homeward_plans; --")).await, 2);
    assert_eq!(limit(&east, &token(json!({ "sub": "bo" }))).await, 1);

    postgres.query("UPDATE homeward_subscriptions SET plan = 'premium'").await;
    assert_eq!(limit(&east, &ada).await, 6);
    europe.admin("POST /admin/owners/ada/plan-changed", Value::Null).await.is(204);
    until("every node has heard", async || [limit(&east, &ada).await, limit(&second, &ada).await] == [4, 4]).await;

    europe.admin("PUT /admin/pools/devices/ada/limit", json!({ "limit": 25 })).await.is(200);
    assert_eq!(limit(&second, &ada).await, 25);
    europe.admin("DELETE /admin/pools/devices/ada/limit", Value::Null).await.is(204);
    assert_eq!(limit(&second, &ada).await, 4);
}

#[tokio::test]
async fn own_query_runs_once_for_simultaneous_misses() {
    let postgres = Postgres::start().await;
    postgres.query("CREATE SEQUENCE asked; CREATE TABLE customers AS SELECT 'ada' AS login, 9 AS screens").await;
    let query = "SELECT screens FROM customers WHERE login = $1 AND nextval('asked') > 0";
    let deployment =
        deploy_one_near(&format!("plans = {{ postgres_url = '{}', query = {query:?} }}", postgres.url)).await;
    let east = deployment.client(EAST);
    assert_eq!(each(0..50, 50, async |_| limit(&east, &account("ada")).await).await, [9; 50]);
    assert_eq!(limit(&deployment.add_node(EAST, &[]).await.client, &account("ada")).await, 9);
    assert_eq!(postgres.query("SELECT last_value FROM asked").await, ["1"]);
}

#[tokio::test]
async fn with_postgres_down_a_guess_evicts_nobody_beyond_the_usual() {
    let mut postgres = Postgres::start().await;
    let settings = format!(
        "plans = {{ postgres_url = '{}', query = 'SELECT 4', node_cache = '1ms', registry_cache = '1ms' }}",
        postgres.url
    );
    let mut deployment = deploy_one_near(&settings).await;
    let (east, ada) = (deployment.client(EAST), account("ada"));
    each(0..4, 1, async |n| east.start(&ada, n).await.is(201)).await;
    postgres.crash().await;
    assert_eq!([limit(&east, &ada).await, limit(&east, &token(json!({ "sub": "new" }))).await], [4, 1]);

    // Now neither the node nor the registry remembers the plan.
    east.mirrored().await;
    deployment.kill(EAST);
    deployment.revive(EAST).await;
    east.ready().await;
    let started = east.start(&ada, "fifth").await.is(201);
    assert_eq!((started.body["evicted"].as_array().unwrap().len(), &started.body["active"]), (1, &json!(4)));
}

#[tokio::test]
async fn the_last_known_limit_moves_with_the_pool_and_a_blind_guess_ends_no_session() {
    let mut postgres = Postgres::start().await;
    let settings = format!(
        "plans = {{ postgres_url = '{}', query = 'SELECT 4', node_cache = '1ms', registry_cache = '1ms' }}",
        postgres.url
    );
    let deployment = deploy(&settings).await;
    let ([east, west, _], ada, bo) = (deployment.three(), account("ada"), token(json!({ "sub": "bo" })));
    for policy in ["devices", "full"] {
        assert!(each(0..2, 1, async |n| east.start_in(policy, &ada, n).await).await.iter().all(Answer::is_confirmed));
    }
    postgres.crash().await;
    east.change("drain", EAST).await.is(200);
    for (policy, n) in [("devices", 2), ("devices", 3), ("full", 2), ("full", 3)] {
        let started = west.start_in(policy, &ada, n).await.is(201);
        assert_eq!([&started.body["evicted"], &started.body["limit"]], [&json!([]), &json!(4)]);
        assert_eq!(started.header("homeward-degraded"), "database_unavailable");
    }
    assert_eq!(west.start(&ada, 4).await.is(201).body["evicted"].as_array().unwrap().len(), 1);
    assert!(west.start_in("full", &ada, 4).await.is(409).is_degraded());

    for n in 0..3 {
        let started = west.start(&bo, n).await.is(201);
        assert!(started.is_degraded() && started.body["evicted"] == json!([]), "{started:?}");
    }
}

#[tokio::test]
async fn a_cached_plan_that_is_doubted_still_serves_as_a_guess() {
    let mut postgres = Postgres::start().await;
    let deployment = deploy_near(&format!("plans = {{ postgres_url = '{}', query = 'SELECT 7' }}", postgres.url)).await;
    let (second, redis) = (deployment.add_node(EAST, &[]).await, &deployment.regions[EAST].redis.servers[0]);
    assert_eq!(limit(&deployment.client(EAST), &account("ada")).await, 7);
    postgres.crash().await;
    pass(1.5).await;
    redis.ask("CLIENT KILL TYPE pubsub");
    pass(1.0).await;
    let started = second.start(&account("ada"), "tv").await.is(201);
    assert_eq!((&started.body["limit"], started.header("homeward-degraded")), (&json!(7), "database_unavailable"));
}
