//! A request that is sent twice with one `Idempotency-Key` acts once, through whichever regions.

use std::time::Duration;

use reqwest::RequestBuilder;

use crate::harness::*;

const ROTATE: &str = "POST /sessions/current/rotate";

fn keyed(client: &Client, line: &str, key: &str) -> RequestBuilder {
    client.request(line).header("idempotency-key", key)
}

async fn start(client: &Client, token: &str, key: &str, body: Value) -> Answer {
    send(keyed(client, "POST /sessions", key).bearer_auth(token).json(&body)).await
}

async fn log_in(client: &Client, key: &str, body: &Value) -> Answer {
    send(keyed(client, "POST /backend/sessions", key).bearer_auth(BACKEND_KEY).json(body)).await.is(201)
}

async fn rotate(client: &Client, key: &str, session: &Answer) -> Answer {
    send(keyed(client, ROTATE, key).header("homeward-session", session.id())).await
}

fn tv() -> Value {
    json!({ "device_id": "tv" })
}

#[tokio::test]
async fn a_start_acts_once_also_when_its_session_has_ended_and_its_home_has_moved() {
    let deployment = deploy("policies.full.fingerprint = []").await;
    let (clients, ada) = (deployment.three(), token(json!({ "sub": "ada" })));
    let [east, west, europe] = &clients;
    let first = start(east, &ada, "one", tv()).await.is(201);
    for copy in each(&clients, 3, async |client| start(client, &ada, "one", tv()).await.is(201)).await {
        assert_eq!(copy.id(), first.id());
    }
    east.heartbeat(&first).await.is(204);
    assert_ne!(start(east, &account("bo"), "one", tv()).await.is(201).id(), first.id());

    let laptop = start(europe, &ada, "one", json!({ "device_id": "laptop" })).await.is(201);
    assert_eq!(start(west, &ada, "one", tv()).await.is(201).id(), first.id());
    europe.change("drain", EAST).await.is(200);
    assert_eq!(start(west, &ada, "one", tv()).await.is(201).id(), first.id());
    assert!(west.verdict(&laptop).await.is_confirmed());
    west.verdict(&first).await.fails(410, "evicted");
    assert_eq!(start(west, &ada, "two", tv()).await.is(201).body["evicted"], json!([laptop.handle()]));

    let unnamed = json!({ "device_id": "tv", "policy": "full" });
    let copies = each(&clients, 3, async |client| start(client, &ada, "three", unnamed.clone()).await.is(201)).await;
    assert!(copies.iter().all(|copy| copy.id() == copies[0].id() && copy.body["active"] == 1));
    start(west, &ada, &"k".repeat(256), tv()).await.fails(413, "too_large");
}

#[tokio::test]
async fn a_copy_of_a_start_whose_session_has_ended_opens_nothing() {
    let settings = "secrets.certificate_keys = ['the-certificate-key-of-the-tests-0123456789']
        policies.seats.certificates = true\n";
    let deployment = deploy_near(&[settings, &playback("devices", "akamai", "")].concat()).await;
    let east = deployment.client(EAST);
    let claims = token(json!({ "sub": "ada", "license": "acme", "playback_path": "/films/7/" }));
    for (policy, proof) in [("seats", "certificate"), ("devices", "playback_token")] {
        let again = async || start(&east, &claims, "one", json!({ "device_id": "tv", "policy": policy })).await.is(201);
        let (first, copy) = (again().await, again().await);
        assert!(copy.id() == first.id() && copy.find_field(proof).is_some(), "{}", copy.text);
        east.with_session("DELETE /sessions/current", &first).await.is(204);
        let copy = again().await;
        assert!(copy.id() == first.id() && copy.find_field(proof).is_none(), "{}", copy.text);
    }
    let other_title = start(&east, &viewer("ada", "/films/8/"), "one", tv()).await.is(201);
    assert!(east.heartbeat(&other_title).await.is_confirmed());
}

#[tokio::test]
async fn a_copy_gets_round_no_rule_and_that_of_a_resume_starts_nothing() {
    let rule = "policies.devices.rules = [{ name = 'live', when = { kind = 'live' }, limit = 1 }]\n";
    let deployment = deploy_near(&[rule, &playback("devices", "akamai", "")].concat()).await;
    let [east, _, europe] = deployment.three();
    let watch = async |client, kind: &str, key, id: &str| {
        let body = json!({ "device_id": "tv", "attributes": { "kind": kind }, "session_id": id });
        start(client, &viewer("ada", &format!("/{kind}/")), key, body).await
    };
    let first = watch(&east, "live", "one", "").await.is(201);
    for client in [&east, &europe] {
        assert_ne!(watch(client, "film", "two", first.id()).await.is(200).playback_token(), "");
    }
    let copy = watch(&europe, "live", "one", "").await.is(201);
    assert_eq!([copy.id(), &copy.playback_token()], [first.id(), ""]);

    east.with_session("DELETE /sessions/current", &first).await.is(204);
    let copy = watch(&europe, "film", "two", first.id()).await.is(200);
    assert_eq!([copy.id(), &copy.playback_token()], [first.id(), ""]);
    assert_eq!(east.with_token("GET /sessions/count", &account("ada")).await.body["active"], 0);
}

#[tokio::test]
async fn a_guest_joins_once() {
    let deployment = deploy_near("policies.devices.group_size = 3").await;
    let [east, _, europe] = deployment.three();
    let host = east.start(&account("ada"), "tv").await.is(201);
    let invited = east.with_session("POST /sessions/current/invitations", &host).await.is(201);
    let body = json!({ "device_id": "tv", "invitation": invited.field("invitation") });
    let first = start(&east, &account("bo"), "one", body.clone()).await.is(201);
    pass(0.01).await;
    assert_eq!(start(&europe, &account("bo"), "one", body.clone()).await.id(), first.id());
    east.with_session("DELETE /sessions/current", &first).await.is(204);
    start(&europe, &account("bo"), "one", body).await.fails(410, "logout");
}

#[tokio::test]
async fn a_login_and_a_visit_get_one_home_although_each_region_is_the_nearest() {
    let deployment = deploy(BACKEND).await;
    let clients = deployment.three();
    let through_all = async |key: &str, body: Value| {
        let mut copies = each(&clients, 3, async |client| log_in(client, key, &body).await).await;
        assert!(copies.iter().all(|copy| copy.id() == copies[0].id()), "{copies:?}");
        copies.remove(0)
    };
    let visit = through_all("one", json!({ "private": { "cart": 7 } })).await;
    let login = json!({ "owner": "ada", "sid": "at-the-provider", "session_id": visit.id() });
    let first = through_all("two", login.clone()).await;
    assert_eq!(log_in(&clients[2], "two", &login).await.id(), first.id());
    assert_eq!(clients[1].backend_read(&first).await.is(200).body["private"], json!({ "cart": 7 }));
    clients[1].backend_read(&visit).await.fails(410, "replaced");
    assert_eq!(clients[0].backend("GET /owners/ada/sessions", None, "").await.is(200).body["active"], 1);
    assert_eq!(log_in(&clients[2], "three", &json!({ "owner": "ada" })).await.field("home_region"), EUROPE);
}

#[tokio::test]
async fn a_rotation_a_login_and_a_revoke_all_act_once_across_a_takeover() {
    let mut deployment = Plan { settings: BACKEND, default_failover: true, ..Plan::default() }.start().await;
    let ([east, west, europe], ada, bo) = (deployment.three(), account("ada"), account("bo"));
    let revoke_all = async |client, key| send(keyed(client, "DELETE /sessions", key).bearer_auth(&bo)).await;
    let old = east.start(&ada, "tv").await.is(201);
    let new = rotate(&europe, "one", &old).await.is(200);
    assert_eq!(rotate(&east, "one", &old).await.is(200).id(), new.id());
    rotate(&east, "two", &old).await.fails(410, "replaced");
    east.with_session(ROTATE, &old).await.fails(410, "replaced");

    let earlier = east.start(&bo, "tv").await.is(201);
    revoke_all(&east, "three").await.is(204);
    let later = east.start(&bo, "phone").await.is(201);
    revoke_all(&europe, "three").await.is(204);
    let login = log_in(&east, "four", &json!({ "owner": "cy" })).await;
    east.mirrored().await;

    deployment.processes(EAST).into_iter().for_each(|process| process.signal(Signal::STOP));
    assert_eq!(rotate(&europe, "one", &old).await.is(200).id(), new.id());
    assert_eq!(log_in(&europe, "four", &json!({ "owner": "cy" })).await.id(), login.id());
    revoke_all(&west, "three").await.is(204);
    assert!(west.verdict(&new).await.is_confirmed() && west.verdict(&later).await.is_confirmed());
    west.verdict(&earlier).await.fails(410, "revoked");
    revoke_all(&west, "five").await.is(204);
    west.verdict(&later).await.fails(410, "revoked");
}

#[tokio::test]
async fn a_node_that_got_no_answer_withdraws_its_start_unless_a_copy_has_been_given_the_session() {
    let deployment = deploy("peers.timeout = '1s'").await;
    let [east, _, europe] = deployment.three();
    let (ada, bo) = (account("ada"), account("bo"));
    for owner in [&ada, &bo] {
        east.with_token("GET /sessions/count", owner).await.is(200);
    }
    let active = async |owner| east.with_token("GET /sessions/count", owner).await.is(200).body["active"] == 1;
    let link = &deployment.regions[EUROPE].node.links[EAST];
    // The start arrives, and its withdrawal must wait until the link is mended.
    link.slow(Duration::from_secs(4));
    each([&ada, &bo], 2, async |owner| start(&europe, owner, "one", tv()).await.is(503)).await;
    until("both have arrived", async || active(&ada).await && active(&bo).await).await;
    let given = start(&east, &ada, "one", tv()).await.is(201);
    link.slow(Duration::ZERO);
    until("the start that nobody got is withdrawn", async || !active(&bo).await).await;
    pass(1.0).await;
    assert!(east.verdict(&given).await.is_confirmed());
    assert!(east.verdict(&start(&east, &bo, "one", tv()).await.is(201)).await.is_confirmed());
}
