//! Rules within a limit. `pool_model` tries them in random order.

use crate::harness::*;

fn settings(at_limit: &str) -> String {
    format!(
        "trusted_proxies = ['127.0.0.0/8']
        [policies.devices]
        at_limit = '{at_limit}'
        default_limit = 10
        rules = [
            {{ name = 'live', when = {{ kind = 'live' }}, limit = 1 }},
            {{ name = 'banned', when = {{ device_type = 'box' }}, limit = 0 }},
            {{ name = 'houses', distinct = 'network', limit = 2 }},
        ]"
    )
}

fn owner(claims: Value) -> String {
    let mut all = json!({ "sub": "ada" });
    all.as_object_mut().unwrap().extend(claims.as_object().unwrap().clone());
    token(all)
}

fn device(name: &str, attributes: Value) -> Value {
    json!({ "device_id": name, "device_name": name, "device_type": "tv", "attributes": attributes })
}

fn of_kind(name: &str, kind: &str) -> Value {
    device(name, json!({ "kind": kind }))
}

#[tokio::test]
async fn an_eviction_ends_a_session_that_the_rule_counts_also_after_a_failover() {
    let deployment = deploy(&settings("evict_oldest")).await;
    let ([east, west, europe], ada) = (deployment.three(), owner(json!({})));
    let film = east.start_with(&ada, of_kind("film", "vod")).await.is(201);
    let first = east.start_with(&ada, of_kind("first", "live")).await.is(201);
    let second = europe.start_with(&ada, of_kind("second", "live")).await.is(201);
    assert_eq!(second.body["evicted"], json!([first.handle()]));
    east.mirrored().await;
    west.change("fail", EAST).await.is(200);

    let gone = europe.verdict(&first).await.fails(410, "evicted");
    assert_eq!([&gone.body["rule"], &gone.body["by"]["device_name"]], ["live", "second"]);
    west.resume(&ada, &first).await.fails(410, "evicted");
    let third = west.start_with(&ada, of_kind("third", "live")).await.is(201);
    assert_eq!(third.body["evicted"], json!([second.handle()]));
    let read = west.with_session("GET /sessions/current", &film).await.is(200);
    assert_eq!((read.field("device_name"), &read.body["attributes"]["kind"]), ("film", &json!("vod")));

    let boxed = json!({ "device_id": "box", "device_type": "box", "attributes": { "kind": "live" } });
    assert_eq!(west.start_with(&ada, boxed).await.fails(409, "limit_reached").field("rule"), "banned");
    west.heartbeat(&third).await.is(204);
}

#[tokio::test]
async fn the_jwt_outranks_the_client_and_nothing_is_gained_by_silence() {
    let deployment = deploy_one_near(&settings("reject")).await;
    let (east, ada) = (deployment.client(EAST), owner(json!({})));
    let live = east.start_with(&ada, of_kind("first", "live")).await.is(201);
    for (jwt, body) in [
        (owner(json!({ "attributes": { "kind": "live" } })), of_kind("other", "vod")),
        (owner(json!({ "kind": "live" })), of_kind("other", "vod")),
        (ada.clone(), of_kind("other", "")),
        (ada.clone(), device("other", Value::Null)),
    ] {
        let refused = east.start_with(&jwt, body).await.fails(409, "limit_reached");
        assert!(refused.field("rule") == "live" && refused.field("detail").contains("`live`"));
    }

    // A resume is judged anew, unless it names no attribute.
    let film = east.start_with(&ada, of_kind("film", "vod")).await.is(201);
    let mut switch = of_kind("film", "live");
    switch["session_id"] = film.id().into();
    east.start_with(&ada, switch.clone()).await.fails(409, "limit_reached");
    east.resume(&ada, &film).await.is(200);
    switch["end"] = json!([live.handle()]);
    east.start_with(&ada, switch).await.is(200);
    east.start_with(&ada, of_kind("first", "live")).await.fails(409, "limit_reached");

    let from = async |address: &str| {
        let body = device(address, json!({ "kind": "vod", "network": "127.0.0.0/24" }));
        let request = east.request("POST /sessions").bearer_auth(owner(json!({ "sub": "bo" })));
        send(request.header("x-forwarded-for", address).json(&body)).await
    };
    each(["203.0.113.1", "203.0.113.2", "2001:db8::1"], 1, async |address| from(address).await.is(201)).await;
    assert_eq!(from("198.51.100.1").await.is(409).field("rule"), "houses");
}

#[tokio::test]
async fn racing_starts_keep_a_rule_and_bad_attributes_are_refused() {
    let deployment = deploy(&settings("reject")).await;
    let (regions, ada) = (deployment.three(), owner(json!({})));
    let starts =
        each(0..30, 30, async |n| regions[n % 3].start_with(&ada, of_kind(&n.to_string(), "live")).await).await;
    assert_eq!(starts.iter().filter(|start| start.status == 201).count(), 1);

    let east = &regions[0];
    let many: serde_json::Map<_, _> = (0..17).map(|n| (n.to_string(), "x".into())).collect();
    for (attributes, status) in [
        (json!(["live"]), 400),
        (json!({ "kind": ["live"] }), 400),
        (json!({ "a b": "x" }), 400),
        (json!({ "kind": "\0" }), 400),
        (json!({ "kind": "x".repeat(129) }), 413),
        (many.into(), 413),
    ] {
        let mut body = device("tv", attributes);
        assert_eq!(east.start_with(&ada, body.clone()).await.is(status).field("field"), "attributes");
        body["policy"] = "web".into();
        assert!(east.start_with(&ada, body).await.is_confirmed(), "a policy without rules ignores them");
    }
    east.admin("PUT /admin/pools/devices/ada/limit", json!({ "limit": 201 })).await.fails(400, "invalid_request");
}

fn expiry(token: &str) -> &str {
    token.split('~').find(|field| field.starts_with("exp=")).unwrap()
}

#[tokio::test]
async fn a_token_that_the_rules_no_longer_count_is_not_extended_also_after_a_drain() {
    let tokens = playback("devices", "akamai", ", bind_network = true");
    let mut deployment = deploy_near(&settings("reject")).await;
    deployment.reload(&tokens).await;
    let [east, west, _] = deployment.three();
    let watching = |kind: &str| owner(json!({ "kind": kind, "playback_path": "/tv/", "network": "HBO" }));
    let resume = async |jwt: String, tv: &Answer| {
        let mut body = device("tv", Value::Null);
        body["session_id"] = tv.id().into();
        east.start_with(&jwt, body).await
    };
    let tv = east.start_with(&watching("live"), device("tv", Value::Null)).await.is(201);
    let film = resume(watching("vod"), &tv).await.is(200).playback_token();
    east.start_with(&watching("live"), device("other", Value::Null)).await.is(201);
    resume(owner(json!({ "playback_path": "/live/" })), &tv).await.fails(409, "limit_reached");

    west.change("drain", EAST).await.is(200);
    west.verdict(&tv).await.is(204);
    pass(1.0).await;
    assert_eq!(expiry(&west.renew(&tv, &tv.playback_token()).await), expiry(&tv.playback_token()));
    assert_ne!(expiry(&west.renew(&tv, &film).await), expiry(&film));
    let read = west.with_session("GET /sessions/current", &tv).await;
    assert_eq!(read.body["attributes"], json!({ "kind": "vod", "device_type": "tv", "network": "127.0.0.0/24" }));

    let moved = west.request("POST /sessions/heartbeat").header("homeward-session", tv.id());
    let moved = send(moved.header(PLAYBACK_HEADER, film).header("x-forwarded-for", "203.0.113.7")).await;
    assert!(moved.is(400).field("detail").contains("another network"));
}

#[tokio::test]
async fn a_policys_first_rule_does_not_count_the_sessions_from_before_it() {
    let mut deployment = deploy_one_near("policies.devices.default_limit = 10").await;
    let (east, ada) = (deployment.client(EAST), owner(json!({})));
    east.start_with(&ada, of_kind("film", "vod")).await.is(201);
    deployment.reload(&settings("evict_oldest")).await;
    assert_eq!(east.start_with(&ada, of_kind("news", "live")).await.is(201).body["evicted"], json!([]));
}

#[tokio::test]
async fn nor_does_it_count_seats_with_certificates_or_overage_until_they_resume() {
    for feature in ["certificates = true", "default_overage = 1", "max_per_user = 5"] {
        let mut deployment = deploy_one_near(&format!("[policies.seats]\nplans.enterprise = 200\n{feature}")).await;
        let (east, ann) = (deployment.client(EAST), licensee("acme", "ann"));
        let early = east.seat(&ann, "early", json!({})).await.is(201);
        deployment.reload("policies.seats.rules = [{ name = 'cad', when = { app = 'cad' }, limit = 1 }]").await;
        let cad = json!({ "attributes": { "app": "cad" } });
        let late = east.seat(&ann, "late", cad.clone()).await.is(201);

        east.with_session("DELETE /sessions/current", &late).await.is(204);
        east.seat(&ann, "early", json!({ "session_id": early.id() })).await.is(200);
        assert_eq!(east.seat(&ann, "late", cad).await.is(409).field("rule"), "cad", "{feature}");
    }
}

#[tokio::test]
async fn a_resume_while_the_rules_are_off_keeps_a_seats_attributes() {
    let rules = "policies.seats.rules = [{ name = 'cad', when = { app = 'cad' }, limit = 1 }]";
    let mut deployment = deploy_one_near("policies.seats = { plans.enterprise = 200, certificates = true }").await;
    let (east, ann) = (deployment.client(EAST), licensee("acme", "ann"));
    let cad = json!({ "attributes": { "app": "cad" } });
    deployment.reload(rules).await;
    let first = east.seat(&ann, "first", cad.clone()).await.is(201);
    deployment.reload("policies.seats.rules = []").await;
    east.seat(&ann, "first", json!({ "session_id": first.id() })).await.is(200);
    deployment.reload(rules).await;
    assert_eq!(east.seat(&ann, "second", cad).await.is(409).field("rule"), "cad");
}
