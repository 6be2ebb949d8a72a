//! Keys as issuers publish them.

use std::process::Command;

use base64::{
    Engine,
    prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD as BASE64},
};
use wiremock::{Mock, MockServer, ResponseTemplate, matchers::path};

use crate::harness::*;

async fn publish(issuer: &MockServer, at: &str, document: impl ToString) {
    Mock::given(path(at))
        .respond_with(ResponseTemplate::new(200).set_body_string(document.to_string()))
        .mount(issuer)
        .await;
}

async fn status(client: &Client, token: String) -> u16 {
    client.with_token("GET /sessions", &token).await.status
}

/// A key, and its certificate as PEM.
fn certified(id: &str) -> (Signer, String) {
    let folder = tempfile::tempdir().unwrap();
    let openssl = |line: &str| output(Command::new("openssl").args(line.split(' ')).current_dir(&folder));
    let certificate = openssl("req -x509 -newkey rsa:2048 -nodes -subj /CN=issuer -keyout key.pem");
    openssl("pkcs8 -topk8 -nocrypt -in key.pem -outform DER -out key.der");
    (Signer::with_rsa_key(&std::fs::read(folder.path().join("key.der")).unwrap(), id), certificate)
}

#[tokio::test]
async fn a_sound_key_works_in_any_encoding_and_the_others_are_named() {
    let algorithms = ["RS512", "PS256", "ES384", "ES512", "RS256", "ES256"];
    let mut signers = Vec::from(algorithms.map(|algorithm| Signer::new(algorithm, algorithm)));
    let bytes = |value: &Value| BASE64.decode(value.as_str().unwrap()).unwrap();
    signers[4].jwk["n"] = BASE64_STANDARD.encode([vec![0], bytes(&signers[4].jwk["n"])].concat()).into();
    signers[5] = std::iter::repeat_with(|| Signer::new("ES256", "short"))
        .find(|signer| bytes(&signer.jwk["x"])[0] == 0)
        .unwrap();
    signers[5].jwk["x"] = BASE64.encode(&bytes(&signers[5].jwk["x"])[1..]).into();
    let (mut wrapped, certificate) = certified("x5c");
    let der: String = certificate.lines().filter(|line| !line.starts_with('-')).collect();
    wrapped.jwk = json!({ "kty": "RSA", "kid": "x5c", "x5c": [der] });
    signers.push(wrapped);

    let sound = signers.len();
    for (id, change) in [
        ("for-rs256", json!({ "alg": "RS256" })),
        ("sealing", json!({ "use": "enc" })),
        ("weak", json!({ "n": "AQAB" })),
    ] {
        let mut signer = Signer::new("PS256", id);
        signer.jwk.as_object_mut().unwrap().extend(change.as_object().unwrap().clone());
        signers.push(signer);
    }
    let issuer = MockServer::start().await;
    publish(&issuer, "/keys", key_set(&signers)).await;
    let mut deployment = deploy_one_near(&format!("auth.jwks_url = '{}/keys'", issuer.uri())).await;
    let east = deployment.client(EAST);
    for (place, signer) in signers.iter().enumerate() {
        assert_eq!(status(&east, signer.token()).await, if place < sound { 200 } else { 401 }, "{}", signer.header);
    }
    for text in [deployment.run("check").await.1, deployment.process(EAST).log()] {
        assert!(
            text.contains("\"weak\" is skipped: it has 24 bits") && text.contains("\"sealing\" is skipped"),
            "{text}"
        );
    }

    let (firebase, certificate) = certified("f");
    publish(&issuer, "/x509", json!({ "f": certificate })).await;
    deployment.reload(&format!("auth.jwks_url = '{}/x509'", issuer.uri())).await;
    assert_eq!([status(&east, firebase.token()).await, status(&east, signers[0].token()).await], [200, 401]);

    publish(&issuer, "/page", "<!doctype html>").await;
    publish(&issuer, "/discovery", json!({ "jwks_uri": "https://issuer.test/keys" })).await;
    for (at, cause) in [("missing", "404"), ("page", "a web page"), ("discovery", "https://issuer.test/keys")] {
        deployment.reload(&format!("auth.jwks_url = '{}/{at}'", issuer.uri())).await;
        assert_eq!(status(&east, firebase.token()).await, 503, "the old URL's keys");
        let (passed, printed) = deployment.run("check").await;
        assert!(!passed && printed.contains(cause), "{printed}");
        deployment.process(EAST).logs(cause).await;
    }
}

#[tokio::test]
async fn an_issuers_url_is_enough_and_its_keys_sign_for_no_other() {
    let (server, signers) = (MockServer::start().await, ["auth0", "supabase"].map(|id| Signer::new("ES256", id)));
    let [auth0, supabase] = ["auth0/", "supabase"].map(|name| format!("{}/{name}", server.uri()));
    let about = json!({ "issuer": auth0, "jwks_uri": format!("{auth0}keys") });
    publish(&server, "/auth0/.well-known/openid-configuration", &about).await;
    publish(&server, "/common/.well-known/openid-configuration", &about).await;
    publish(&server, "/auth0/keys", key_set(&signers[..1])).await;
    publish(&server, "/supabase/.well-known/jwks.json", key_set(&signers[1..])).await;

    let mut deployment = deploy_one_near(&format!("auth.issuer = ['{auth0}', '{supabase}']")).await;
    let (east, from) =
        (deployment.client(EAST), |signer: usize, issuer: &str| signers[signer].token_with(json!({ "iss": issuer })));
    assert_eq!(status(&east, from(0, &auth0)).await, 401, "a file with a secret trusts no more than before");
    assert!(server.received_requests().await.unwrap().is_empty());

    deployment.config["auth"].as_table_mut().unwrap().remove("hs256_secret");
    deployment.reload("").await;
    for (token, expected) in
        [(from(0, &auth0), 200), (from(1, &supabase), 200), (from(1, &auth0), 401), (from(0, "other"), 401)]
    {
        assert_eq!(status(&east, token).await, expected);
    }
    assert!(deployment.run("check").await.0);
    deployment.configure(&format!("auth.issuer = '{}/common'", server.uri()));
    let (passed, printed) = deployment.run("check").await;
    assert!(!passed && printed.contains(&format!("calls itself \"{auth0}\"")), "{printed}");
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn an_issuer_that_fails_is_asked_less_and_less() {
    let server = MockServer::start().await;
    let deployment = deploy_one_near(&format!("auth.jwks_url = '{}'", server.uri())).await;
    let (east, token, began) = (deployment.client(EAST), Signer::new("EdDSA", "d").token(), std::time::Instant::now());
    while began.elapsed().as_secs() < 10 {
        east.with_token("GET /sessions", &token).await.fails(503, "unavailable");
        pass(0.05).await;
    }
    assert!((3..=6).contains(&server.received_requests().await.unwrap().len()));
}

#[tokio::test]
async fn while_the_issuer_is_down_a_node_goes_by_its_regions_keys_and_admits_what_it_cannot_tell() {
    let (issuer, [old, new, unknown]) =
        (MockServer::start().await, ["old", "new", "unknown"].map(|id| Signer::new("EdDSA", id)));
    publish(&issuer, "/keys", json!({ "keys": [old.jwk] })).await;
    let deployment = deploy_one_near(&format!("auth.jwks_url = '{}/keys'", issuer.uri())).await;
    let (east, sibling) = (deployment.client(EAST), deployment.add_node(EAST, &[]).await);
    assert_eq!([status(&east, old.token()).await, status(&sibling, old.token()).await], [200, 200]);
    issuer.reset().await;
    publish(&issuer, "/keys", json!({ "keys": [old.jwk, new.jwk] })).await;
    assert_eq!(status(&east, new.token()).await, 200);
    issuer.reset().await;
    assert_eq!(status(&sibling, new.token()).await, 200);
    assert_eq!(status(&sibling, unknown.token()).await, 503);
    assert_eq!(status(&sibling, Signer::new("EdDSA", "old").token()).await, 401);
}
