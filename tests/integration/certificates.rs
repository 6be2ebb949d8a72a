//! Signed answers.

use std::time::Duration;

use crate::harness::*;

const KEY: &str = "the-certificate-key-of-the-tests-0123456789";

fn settings(more: &str) -> String {
    format!("secrets.certificate_keys = ['{KEY}']\n[policies.seats]\ncertificates = true\n{more}")
}

async fn renew(client: &Client, seat: &Answer, last: Option<&str>, nonce: &str) -> Answer {
    let body = json!({ "session_id": seat.id(), "certificate": last, "nonce": nonce });
    send(client.request("POST /sessions/heartbeat").json(&body)).await
}

#[tokio::test]
async fn a_certificate_names_its_licence_machine_and_nonce_and_keys_rotate() {
    let mut deployment = deploy(&settings("default_limit = 1")).await;
    let ([east, west, europe], ann) = (deployment.three(), licensee("acme", "ann"));
    let keys = west.certificate_keys().await;
    let seat = east.seat(&ann, "Zoë's \"laptop\"", json!({ "nonce": "one" })).await.is(201);
    let next = renew(&europe, &seat, None, "two").await.is(200);
    for (answer, nonce) in [(&seat, "one"), (&next, "two")] {
        let claims = verified(answer.field("certificate"), &keys).unwrap();
        let named = ["sub", "user", "policy", "machine", "nonce", "handle"].map(|name| claims[name].as_str().unwrap());
        assert_eq!(named, ["acme", "ann", "seats", "Zoë's \"laptop\"", nonce, seat.handle()]);
        assert!((359..=360).contains(&(claims["exp"].as_u64().unwrap() - claims["iat"].as_u64().unwrap())));
    }
    east.heartbeat(&seat).await.is(204);
    renew(&east, &seat, None, &"n".repeat(129)).await.fails(413, "too_large");
    east.seat(&ann, "copy", json!({ "session_id": seat.id() })).await.fails(409, "limit_reached");
    assert_eq!(
        east.start_with(&ann, json!({ "device_id": "tv", "nonce": [] })).await.is(201).find_field("certificate"),
        None
    );

    deployment.reload(&format!("secrets.certificate_keys = ['{KEY}-next', '{KEY}']")).await;
    let (rotated, both) = (renew(&east, &seat, None, "three").await, east.certificate_keys().await);
    assert!(verified(rotated.field("certificate"), &keys).is_none() && both.keys[1] == keys.keys[0]);
    assert!([&seat, &rotated].iter().all(|answer| verified(answer.field("certificate"), &both).is_some()));
    east.with_session("DELETE /sessions/current", &seat).await.is(204);
    renew(&east, &seat, Some(rotated.field("certificate")), "four").await.fails(410, "logout");
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_traveller_is_kept_alive_and_certified_by_one_call_home() {
    let deployment = deploy(&settings("heartbeat = '1s'\nttl = '4s'")).await;
    let ([east, _, europe], ann) = (deployment.three(), licensee("acme", "ann"));
    let seat = east.seat(&ann, "laptop", json!({})).await.is(201);
    for _ in 0..10 {
        pass(0.8).await;
        assert!(renew(&europe, &seat, None, "n").await.is(200).is_confirmed());
    }
    assert_eq!(europe.metric("forwards_total", EAST).await, 10.0);
}

#[tokio::test]
async fn a_certificate_is_extended_soon_when_its_home_hangs() {
    let mut deployment = deploy(&settings("[peers]\ntimeout = '9s'")).await;
    let ([east, _, europe], ann) = (deployment.three(), licensee("acme", "ann"));
    let seat = east.seat(&ann, "laptop", json!({})).await.is(201);
    deployment.process(EAST).signal(Signal::STOP);
    let body = json!({ "session_id": seat.id(), "certificate": seat.field("certificate") });
    let request = europe.request("POST /sessions/heartbeat").json(&body);
    assert!(send(request.timeout(Duration::from_secs(8))).await.is(200).is_degraded());
}

#[tokio::test]
async fn in_an_outage_a_valid_certificate_is_extended_and_none_is_created() {
    let mut deployment = deploy_one_near(&settings("heartbeat = '1s'\nttl = '4s'\non_outage = 'admit'")).await;
    let (east, ann) = (deployment.client(EAST), licensee("acme", "ann"));
    let keys = east.certificate_keys().await;
    let [seat, other] =
        [east.seat(&ann, "one", json!({})).await.is(201), east.seat(&ann, "two", json!({})).await.is(201)];
    deployment.redis(EAST).servers[0].process.kill();

    let first = seat.field("certificate");
    let forged = format!("{}A", &first[..first.len() - 2]);
    let mut last = renew(&east, &seat, Some(first), "n").await.is(200);
    for presented in [None, Some(other.field("certificate")), Some(&forged)] {
        assert!(renew(&east, &seat, presented, "n").await.is(204).is_degraded());
    }
    assert_eq!(east.seat(&ann, "three", json!({})).await.is(201).find_field("certificate"), None);
    while verified(first, &keys).is_some() {
        last = renew(&east, &seat, Some(last.field("certificate")), "later").await.is(200);
        pass(0.3).await;
    }
    assert!(last.is_degraded() && verified(last.field("certificate"), &keys).unwrap()["nonce"] == "later");
    renew(&east, &seat, Some(first), "n").await.is(204);
}
