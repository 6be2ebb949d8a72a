//! What one writer can pile up, and what bounds on work must not change.

use wiremock::{Mock, MockServer, ResponseTemplate, matchers::any};

use crate::harness::*;

fn heavy() -> Value {
    json!({ "fill": "x".repeat(16_000) })
}

fn sink(receiver: &MockServer) -> String {
    format!("events.webhooks.ours = {{ url = '{}', secret = '{JWT_SECRET}' }}", receiver.uri())
}

fn outbox_bytes(deployment: &Deployment) -> u64 {
    deployment.regions[EAST].redis.servers[0].ask("MEMORY USAGE hw1:{0}:us-east:outbox SAMPLES 0").parse().unwrap()
}

#[tokio::test]
async fn a_session_that_is_patched_in_a_loop_piles_nothing_up_and_hides_nobody_from_the_mirror() {
    let dead_sink = MockServer::start().await;
    let mut deployment =
        deploy(&format!("{}\nregistry.partitions = 1\nfailover.takeover_after = '3s'", sink(&dead_sink))).await;
    let [east, west, _] = deployment.three();
    let noisy = east.start_with(&account("ada"), json!({ "device_id": "tv", "data": heavy() })).await.is(201);
    let patch = async |n: u32| {
        let request = east.request("PATCH /sessions/current").header("homeward-session", noisy.id());
        send(request.json(&json!({ "data": { "n": n } }))).await.is(200);
    };
    let mut neighbours = Vec::new();
    for round in 0..10 {
        each(30 * round..30 * (round + 1), 1, patch).await;
        neighbours.push(east.start(&account(round), "tv").await.is(201));
    }
    assert!(outbox_bytes(&deployment) < 200_000, "{}", outbox_bytes(&deployment));
    east.mirrored().await;
    assert_eq!(east.metric("outbox_lost_total", "").await, 0.0);

    deployment.kill(EAST);
    each(&neighbours, 1, async |session| west.verdict(session).await.is(204)).await;
    assert_eq!(west.with_session("GET /sessions/current", &noisy).await.is(200).body["data"]["n"], 299);
}

#[tokio::test]
async fn one_pool_may_use_the_outbox_that_others_leave_and_pushes_out_only_its_own_events() {
    let receiver = MockServer::start().await;
    let mut deployment =
        deploy_near(&format!("{}\nregistry.outbox_limit = 800\npolicies.seats.durable_start = false", sink(&receiver)))
            .await;
    let east = deployment.client(EAST);
    let lost = async || east.metric("outbox_lost_total", "webhooks:ours").await;
    let restart = async |_| assert!(east.seat(&licensee("acme", "ann"), "desk", json!({})).await.is_confirmed());
    let quiet = each(0..40, 4, async |owner| east.start(&account(owner), "tv").await.is(201)).await;
    each(0..600, 8, restart).await;
    east.mirrored().await;
    assert_eq!(lost().await, 0.0);

    each(0..400, 8, restart).await;
    let waiting = async || east.metric("outbox_backlog", "webhooks:ours").await;
    until("the bound holds", async || lost().await > 0.0 && waiting().await <= 800.0).await;
    deployment.process(EAST).logs("drops its oldest entries").await;
    Mock::given(any()).respond_with(ResponseTemplate::new(204)).mount(&receiver).await;
    while_shrinking("the backlog", async || waiting().await as u64).await;
    let requests = receiver.received_requests().await.unwrap();
    let events: String = requests.iter().map(|request| String::from_utf8_lossy(&request.body)).collect();
    // An eighth of them share the licence's partition.
    assert!(quiet.iter().filter(|session| events.contains(session.handle())).count() >= 25);
}

#[tokio::test]
async fn changes_that_only_the_mirror_needed_push_out_no_event() {
    let receiver = MockServer::start().await;
    let settings = "registry.partitions = 1\nregistry.outbox_limit = 1000";
    let deployment = deploy_near(&format!("{}\n{settings}", sink(&receiver))).await;
    let east = deployment.client(EAST);
    let sessions = each(0..700, 4, async |owner| east.start(&account(owner), "tv").await.is(201)).await;
    for some in sessions.chunks(200) {
        let patch = async |session: &Answer| {
            let request = east.request("PATCH /sessions/current").header("homeward-session", session.id());
            send(request.json(&json!({ "data": heavy() }))).await.is(200)
        };
        each(some, 4, patch).await;
        until("the changes are gone", async || outbox_bytes(&deployment) < 1 << 20).await;
    }
    Mock::given(any()).respond_with(ResponseTemplate::new(204)).mount(&receiver).await;
    while_shrinking("the backlog", async || east.metric("outbox_backlog", "webhooks:ours").await as u64).await;
    assert_eq!(east.metric("outbox_lost_total", "").await, 0.0);
}

#[tokio::test]
async fn the_outbox_takes_at_most_a_quarter_of_the_memory() {
    let dead_sink = MockServer::start().await;
    let deployment = deploy_near(&format!("{}\nregistry.partitions = 1", sink(&dead_sink))).await;
    let east = deployment.client(EAST);
    deployment.regions[EAST].redis.servers[0].ask("CONFIG SET maxmemory 16mb");
    until("the node knows", async || east.find_metric("registry_max_memory_bytes", "").await > Some(0.0)).await;
    for _ in 0..4 {
        let start = async |device: u32| {
            east.start_with(&account("ada"), json!({ "device_id": device.to_string(), "data": heavy() })).await.is(201)
        };
        each(0..300, 4, start).await;
        until("the outbox is within its bound", async || outbox_bytes(&deployment) <= 4 << 20).await;
    }
}

#[tokio::test]
async fn visitors_have_a_limit_that_spares_those_who_are_there_and_those_who_log_in() {
    let deployment =
        deploy_near(&format!("{BACKEND}\nregistry.partitions = 1\npolicies.web.visitor_megabytes = 1")).await;
    let [east, west, _] = deployment.three();
    let private = |bytes| json!({ "private": "x".repeat(bytes) });
    let visit = async |bytes| east.backend("POST /sessions", None, private(bytes)).await;
    let early = visit(10).await.is(201);
    let mut large = each(0..12, 1, async |_| visit(60_000).await).await;
    let refused = large.split_off(8).pop().unwrap().fails(429, "rate_limited");
    assert!(refused.field("detail").contains("visitor_megabytes") && large.iter().all(Answer::is_confirmed));
    let small = each(0..100, 1, async |_| visit(4_000).await).await;
    assert_eq!(small.iter().filter(|answer| answer.status == 201).count(), 66);
    east.backend("PUT /sessions/current", Some(&early), private(60_000)).await.is(200);
    east.backend_start(json!({ "owner": "ada", "private": "x".repeat(60_000) })).await;

    // The next server counts them as it loads them.
    west.change("drain", EAST).await.is(200);
    let grow = async |visitor| west.backend("PUT /sessions/current", Some(visitor), private(60_000)).await.status;
    each(large.iter().chain(&small[..66]).chain([&early]), 8, async |visitor| west.backend_read(visitor).await.is(200))
        .await;
    assert_eq!(each(&small[..4], 1, grow).await, [200, 200, 200, 429]);
    west.backend("DELETE /sessions/current", Some(&large[0]), "").await.is(204);
    assert_eq!(grow(&small[3]).await, 200);
}

#[tokio::test]
async fn no_number_of_silent_machines_keeps_a_free_seat_empty() {
    let settings = "[policies.seats]\nqueue = true\ndurable_start = false\ndefault_limit = 1\nqueue_timeout = '1h'";
    let deployment = deploy_near(&format!("registry.partitions = 1\n{settings}")).await;
    let east = deployment.client(EAST);
    let wait = async |machine: u32| east.seat(&licensee("acme", machine), machine, json!({ "wait": true })).await;
    let holder = wait(0).await.is(201);
    each(1..=700, 8, async |machine| wait(machine).await.is(409)).await;
    east.with_session("DELETE /sessions/current", &holder).await.is(204);
    let an_hour_later = "for _, key in ipairs(redis.call('KEYS', 'hw1:{0}:us-east:*')) do
          if redis.call('TYPE', key).ok == 'zset' and key:sub(-1) == 's' then
            for _, place in ipairs(redis.call('ZRANGE', key, 0, -1)) do redis.call('ZADD', key, 1, place) end
          end
        end
        local gate = redis.call('HGET', KEYS[1], 'gate')
        redis.call('HSET', KEYS[1], 'gate', gate:sub(1, 29) .. string.rep('\\0', 7) .. gate:sub(37))";
    deployment.regions[EAST].redis.servers[0].ask_exactly(&["EVAL", an_hour_later, "1", "hw1:{0}:us-east:gate"]);
    wait(701).await.is(201);
}
