//! What keeps a region's work small: one node's maintenance, sweeps that are put off, calls of bounded length.

use futures_util::SinkExt;
use serde_json::json;
use tokio_tungstenite::{connect_async, tungstenite::Message};
use wiremock::{Mock, MockServer, ResponseTemplate, matchers::any};

use crate::harness::*;

async fn commands_a_second(deployment: &mut Deployment) -> f64 {
    pass(2.0).await;
    let redis = deployment.redis(EAST).primary();
    let (before, began) = (redis.info("total_commands_processed:"), std::time::Instant::now());
    pass(3.0).await;
    (redis.info("total_commands_processed:") - before) as f64 / began.elapsed().as_secs_f64()
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn more_idle_nodes_add_few_commands() {
    let mut deployment = deploy_one_near("").await;
    let alone = commands_a_second(&mut deployment).await;
    let _others = each(0..5, 1, async |_| deployment.add_node(EAST, &[]).await).await;
    let together = commands_a_second(&mut deployment).await;
    assert!(together < 3.0 * alone, "{alone} for one node, and {together} for six");
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn the_maintenance_outlives_a_leader_that_dies_and_one_that_hangs() {
    let mut deployment = deploy_one("policies.brief = { heartbeat = '1s', ttl = '3s', mirror = true }").await;
    let others = each(0..2, 1, async |_| deployment.add_node(EAST, &[]).await).await;
    let goes_on = async |node: &Client, owner: &str| {
        let session = node.start_in("brief", &account(owner), "tv").await.is(201);
        until("it is counted", async || node.find_metric("sessions", "brief").await == Some(1.0)).await;
        until("it is swept", async || node.find_metric("sessions", "brief").await == Some(0.0)).await;
        node.mirrored().await;
        node.verdict(&session).await.fails(410, "expired");
    };
    deployment.process(EAST).kill();
    goes_on(&others[0], "ada").await;

    // Whichever of the two has become the leader, it hangs in one of these turns.
    for (turn, owner) in ["bo", "cy"].into_iter().enumerate() {
        others[turn].process.signal(Signal::STOP);
        goes_on(&others[1 - turn], owner).await;
        others[turn].process.signal(Signal::CONT);
        others[turn].ready().await;
    }
}

#[tokio::test]
async fn the_leader_learns_of_the_peers_that_only_another_node_hears() {
    let mut deployment = deploy("policies.brief = { heartbeat = '1s', ttl = '3s' }").await;
    let second = deployment.add_node(EAST, &[]).await;
    // The first node gets the peers' calls, and loses the leader's role by hanging.
    deployment.process(EAST).signal(Signal::STOP);
    pass(1.0).await;
    deployment.process(EAST).signal(Signal::CONT);
    let session = second.start_in("brief", &account("ada"), "tv").await.is(201);
    until("it is counted", async || second.find_metric("sessions", "brief").await == Some(1.0)).await;
    until("it is swept", async || second.find_metric("sessions", "brief").await == Some(0.0)).await;
    second.verdict(&session).await.fails(410, "expired");
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_pool_that_keeps_beating_gets_no_sweep_and_one_with_a_silent_session_does() {
    let settings = "policies.brief = { heartbeat = '1s', ttl = '10s', default_limit = 2 }";
    let deployment = deploy_one_near(settings).await;
    let east = deployment.client(EAST);
    let start = async |device| east.start_in("brief", &account("ada"), device).await.is(201);
    let (tv, phone) = (start("tv").await, start("phone").await);
    for _ in 0..30 {
        each([&tv, &phone], 2, async |session| east.heartbeat(session).await.is(204)).await;
        pass(0.4).await;
    }
    assert_eq!(east.metric_or_zero("sweeps_total", "brief").await, 0.0);

    until("the silent session is swept", async || {
        east.heartbeat(&tv).await.is(204);
        east.find_metric("sessions", "brief").await == Some(1.0)
    })
    .await;
    assert!(east.metric("sweeps_total", "brief").await >= 1.0);
    east.heartbeat(&phone).await.fails(410, "expired");
    until("the rest are swept too", async || east.find_metric("sessions", "brief").await == Some(0.0)).await;
}

#[tokio::test]
async fn listings_that_outgrow_one_call_are_all_answered_with_their_own_pool() {
    let deployment = deploy_one_near("policies.seats.default_limit = 500").await;
    let east = deployment.client(EAST);
    let licence = |size: usize| token(json!({ "sub": "ada", "license": size }));
    for size in [300, 301] {
        each(0..size, 50, async |n| east.start_in("seats", &licence(size), n).await.is(201)).await;
    }
    each(0..64, 64, async |n| {
        let size = 300 + n % 2;
        let listed = east.with_token("GET /sessions?policy=seats", &licence(size)).await.is(200);
        assert_eq!(listed.body["active"], size);
    })
    .await;
}

/// A space before the body takes a heartbeat off its shortcut.
#[tokio::test]
async fn the_usual_heartbeat_is_answered_like_any_other() {
    let deployment = deploy_one_near("cors_origins = ['https://app.example.com']").await;
    let east = deployment.client(EAST);
    let [ended, live] = [east.start(&account("ada"), "tv").await, east.start(&account("ada"), "phone").await];
    east.with_session("DELETE /sessions/current", &ended).await.is(204);
    for (id, status) in [(live.id(), 204), (ended.id(), 410), ("nonsense", 404)] {
        for origin in ["https://app.example.com", "https://other.example.com"] {
            let ask = async |before: &str| {
                let request = east.request("POST /sessions/heartbeat").header("origin", origin);
                let body = format!("{before}{}", json!({ "session_id": id }));
                let mut answer = send(request.header("x-request-id", "mine").body(body)).await.is(status);
                assert!(answer.headers.remove("date").is_some());
                (answer.headers, answer.text)
            };
            assert_eq!(ask("").await, ask(" ").await);
        }
    }
    assert_eq!(east.metric("operations_total", "heartbeat").await, 12.0);
}

#[tokio::test]
async fn what_the_leader_cannot_reach_is_left_to_another_node() {
    let receiver = MockServer::start().await;
    Mock::given(any()).respond_with(ResponseTemplate::new(200)).mount(&receiver).await;
    // Nothing listens where the first node sends its webhooks.
    let nowhere = fresh_address();
    let settings = format!("events.webhooks.ours = {{ url = 'http://{nowhere}', secret = '{ADMIN_TOKEN}' }}");
    let deployment = deploy(&settings).await;
    let second = deployment.add_node(EAST, &[("HOMEWARD__EVENTS__WEBHOOKS__OURS__URL", &receiver.uri())]).await;
    each(0..5, 1, async |n| second.start(&account(n), "tv").await.is(201)).await;
    until("all events have arrived", async || receiver.received_requests().await.unwrap().len() >= 5).await;

    deployment.regions[EAST].node.links[EUROPE].cut(true);
    let (mut socket, _) = connect_async(format!("ws://{}/ws", second.public)).await.unwrap();
    socket.send(Message::text(json!({ "type": "auth", "token": account("ada") }).to_string())).await.unwrap();
    let (europe, watcher) = (deployment.client(EUROPE), token(json!({ "sub": "bo", "watch": ["ada"] })));
    let status = async || europe.with_token("GET /presence?user_ids=ada", &watcher).await.is(200).text;
    until("the other region sees the user", async || status().await.contains("\"online\"")).await;
}
