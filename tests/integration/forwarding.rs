//! Guarantees 2 and 6: one hop, and a hot path that waits for nothing but the registry.

use wiremock::{Mock, MockServer, ResponseTemplate, matchers::any};

use crate::harness::*;

#[tokio::test]
async fn a_traveller_costs_one_crossing_and_a_local_user_none() {
    let deployment = Plan { links: Some(80), ..Plan::default() }.start().await;
    let ([east, _, europe], token) = (deployment.three(), account("ada"));
    let tv = east.start(&token, "tv").await.is(201);
    east.heartbeat(&tv).await.is(204);
    assert_eq!(deployment.forwards(), 0);

    let laptop = europe.start(&token, "laptop").await.is(201);
    assert_eq!(
        [laptop.header("homeward-region"), laptop.header("homeward-served-by"), &laptop.id()[..8]],
        [EUROPE, EAST, "us-east."]
    );
    assert_eq!(deployment.forwards(), 1);
    europe.heartbeat(&tv).await.is(204);
    assert_eq!(deployment.forwards(), 2);
    europe.with_session("GET /sessions/current", &tv).await.is(200);
    assert_eq!((deployment.forwards(), deployment.regions[EUROPE].node.links[EAST].forwards()), (3, 3));
}

#[tokio::test]
async fn a_forged_id_reaches_no_peer_and_no_redis() {
    let mut deployment = Plan { links: Some(0), ..Plan::default() }.start().await;
    let [east, _, europe] = deployment.three();
    let id = east.start(&account("ada"), "tv").await.is(201).id().to_owned();
    // A request that waited for either of these would end as 503 or as a degraded 204.
    for region in [EAST, EUROPE] {
        deployment.redis(region).servers[0].process.signal(Signal::STOP);
    }
    let flipped = format!("{}{}{}", &id[..20], if &id[20..21] == "A" { "B" } else { "A" }, &id[21..]);
    for forged in [&flipped, &id[..id.len() - 3], &id.replace(EAST, EUROPE), &id.replace(EAST, WEST), "us-east.", "x"] {
        for client in [&east, &europe] {
            send(client.request("POST /sessions/heartbeat").json(&json!({ "session_id": forged })))
                .await
                .fails(404, "unknown_session");
            send(client.request(&format!("GET /sessions/{forged}"))).await.fails(404, "unknown_session");
        }
    }
    assert_eq!(deployment.forwards(), 0);
}

#[tokio::test]
async fn a_region_that_is_asked_wrongly_forwards_nothing() {
    let deployment = Plan { links: Some(0), ..Plan::default() }.start().await;
    let tv = deployment.client(EAST).start(&account("ada"), "tv").await.is(201);
    // Without a link of its own, so that only what us-west passes on is counted.
    let wrong = format!("http://{}", deployment.client(WEST).internal);
    let misled = deployment.add_node(EUROPE, &[("HOMEWARD__REGIONS__US_EAST__PEER_URL", &wrong)]).await;
    misled.with_session("GET /sessions/current", &tv).await.fails(503, "unavailable");
    assert!(misled.heartbeat(&tv).await.is(204).is_degraded());

    let config = homeward::config::Source::File(deployment.file()).load().unwrap();
    let id = homeward::model::session_id::SessionId::decode_unverified(tv.id()).unwrap();
    let body = json!({ "epoch": 1, "request_id": "", "operation": { "read": id } }).to_string();
    let call = async |age: u64| {
        let then = homeward::model::time::Micros(homeward::model::time::Micros::wall_clock().0 - age * 1_000_000);
        let header = homeward::peer::signature::sign(
            &config.peer_keys,
            &EUROPE.parse().unwrap(),
            &WEST.parse().unwrap(),
            "enforce",
            then,
            body.as_bytes(),
        );
        send(http().post(format!("{wrong}/peer/v1/enforce")).header("homeward-peer", header).body(body.clone())).await
    };
    assert_eq!(call(0).await.body, json!({ "Err": "not_served" }));
    call(600).await.fails(401, "unauthorized");
    assert_eq!(deployment.forwards(), 0);
}

#[tokio::test]
async fn the_hot_path_does_not_wait_for_the_global_store() {
    let deployment = Plan { links: Some(0), ..Plan::default() }.start().await;
    let ([east, _, europe], token) = (deployment.three(), account("ada"));
    let tv = east.start(&token, "tv").await.is(201);
    europe.start(&token, "phone").await.is(201);
    deployment.cut(|_, to| to == GLOBAL);
    for client in [&east, &europe] {
        assert!(client.heartbeat(&tv).await.is_confirmed() && client.start(&token, "phone").await.is_confirmed());
    }
    assert_eq!(
        east.start(&account("never seen"), "tv").await.fails(503, "unavailable").field("cause"),
        "global_store_unavailable"
    );
}

#[tokio::test]
async fn address_agent_and_request_id_survive_the_hop_and_secrets_stay_out_of_logs() {
    let deployment =
        deploy_near("trusted_proxies = ['127.0.0.0/8']\nlog = { format = 'json', requests = true, level = 'debug' }")
            .await;
    let ([east, _, europe], token) = (deployment.three(), token(json!({ "sub": "ada", "plan": "premium" })));
    let start = async |client: &Client, from: &str, agent: &str| {
        let request = client
            .request("POST /sessions")
            .bearer_auth(&token)
            .header("x-forwarded-for", from)
            .header("user-agent", agent);
        send(request.header("x-request-id", format!("trip-{agent}")).json(&json!({ "device_id": "tv" }))).await
    };
    start(&east, "203.0.113.7", "a").await.is(201);
    let same = start(&europe, "192.0.2.1, 203.0.113.99:4711", "a").await.is(200);
    start(&europe, "203.0.113.7", "b").await.is(201);
    start(&europe, "[2001:db8:1:2::9]:80", "a").await.is(201);
    let listed = europe.with_token("GET /sessions", &token).await.body;
    assert_eq!(
        [&listed["sessions"][0]["network"], &listed["sessions"][2]["network"]],
        ["203.0.113.0/24", "2001:db8:1:2::/64"]
    );

    send(europe.request(&format!("GET /sessions/{}", same.id()))).await.is(200);
    for node in [EAST, EUROPE].map(|region| &deployment.regions[region].node) {
        node.process.logs(r#""request_id":"trip-b""#).await;
        let seen = node.process.log() + &node.admin("GET /metrics", Value::Null).await.text;
        assert!(!seen.contains(&same.id()[8..]) && !seen.contains(&token));
    }
}

#[tokio::test]
async fn peers_are_reached_over_https_only_with_a_trusted_certificate() {
    let (deployment, Certificates { address, authority, certificate, key, .. }) =
        (deploy_near("").await, &Certificates::make());
    let east = deployment.client(EAST);
    let server = format!(
        "listen {address} ssl; ssl_certificate {certificate}; ssl_certificate_key {key}; location / {{ proxy_pass http://{}; }}",
        east.internal
    );
    let (_nginx, url) = (nginx(*address, "http", &server).await, format!("https://{address}"));
    let (tv, over_tls) =
        (east.start(&account("ada"), "tv").await.is(201), ("HOMEWARD__REGIONS__US_EAST__PEER_URL", url.as_str()));
    let trusting = deployment.add_node(EUROPE, &[over_tls, ("HOMEWARD__TLS__CA_FILE", authority)]).await;
    trusting.with_session("GET /sessions/current", &tv).await.is(200);
    deployment.add_node(EUROPE, &[over_tls]).await.with_session("GET /sessions/current", &tv).await.is(503);
}

#[tokio::test]
async fn a_changed_dns_answer_is_followed_and_the_last_one_outlasts_its_name_server() {
    let deployment = deploy_near("").await;
    let (east, name_server) = (deployment.client(EAST), NameServer::start());
    let (old, new) = (Link::to(&[east.internal], Default::default()), Link::to(&[east.internal], Default::default()));
    *name_server.only_answer.lock() = Some(old.address.ip());
    let named = [
        ("HOMEWARD__REGIONS__US_EAST__PEER_URL", "http://east.homeward.test:7000"),
        ("HOMEWARD__PEERS__NAMESERVERS", &name_server.address.to_string()),
    ];
    let (europe, tv) = (deployment.add_node(EUROPE, &named).await, east.start(&account("ada"), "tv").await.is(201));
    assert!(europe.heartbeat(&tv).await.is_confirmed() && old.forwards() == 1);
    *name_server.only_answer.lock() = Some(new.address.ip());
    until("the new address is used", async || europe.heartbeat(&tv).await.is_confirmed() && new.forwards() > 0).await;

    name_server.silence(true);
    pass(3.0).await;
    // This closes the connections.
    new.cut(true);
    pass(0.1).await;
    new.cut(false);
    europe.verdict(&tv).await.is(204);
    let reads = each(0..20, 20, async |_| europe.with_session("GET /sessions/current", &tv).await.status).await;
    assert_eq!(reads, [200; 20]);
}

#[tokio::test]
async fn a_misbehaving_peer_is_an_outage_and_never_an_ending() {
    let (deployment, peer) = (deploy_near("peers.timeout = '500ms'").await, MockServer::start().await);
    let tv = deployment.client(EAST).start(&account("ada"), "tv").await.is(201);
    let europe = deployment.add_node(EUROPE, &[("HOMEWARD__REGIONS__US_EAST__PEER_URL", &peer.uri())]).await;
    let slow = ResponseTemplate::new(200).set_delay(std::time::Duration::from_secs(30));
    for reply in [ResponseTemplate::new(200).set_body_string("<html>"), ResponseTemplate::new(410), slow] {
        peer.reset().await;
        Mock::given(any()).respond_with(reply).mount(&peer).await;
        assert_eq!(europe.heartbeat(&tv).await.is(204).header("homeward-degraded"), "home_unreachable");
        europe.with_session("GET /sessions/current", &tv).await.is(503);
    }
}
