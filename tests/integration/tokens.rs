//! Which JWTs are believed.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use wiremock::{Mock, MockServer, ResponseTemplate, matchers::any};

use crate::harness::*;

async fn publish(issuer: &MockServer, reply: ResponseTemplate) {
    issuer.reset().await;
    Mock::given(any()).respond_with(reply).mount(issuer).await;
}

fn keys(signers: &[Signer]) -> ResponseTemplate {
    ResponseTemplate::new(200).set_body_json(key_set(signers))
}

#[tokio::test]
async fn keys_come_from_the_issuer_and_outlive_its_rotation_and_its_outage() {
    let signers = [("RS256", "r"), ("ES256", "e"), ("EdDSA", "d"), ("ES256", "new")];
    let (signers, issuer) = (signers.map(|(algorithm, id)| Signer::new(algorithm, id)), MockServer::start().await);
    publish(&issuer, keys(&signers[..3])).await;
    let auth = format!("auth.jwks_url = '{}'\nauth.jwks_refresh = '1s'", issuer.uri());
    let mut deployment = deploy_one_near(&auth).await;
    let east = deployment.client(EAST);
    let statuses = async |client: &Client| {
        each(&signers, 1, async |signer| client.with_token("GET /sessions", &signer.token()).await.status).await
    };
    assert_eq!(statuses(&east).await, [200, 200, 200, 401]);

    publish(&issuer, keys(&signers)).await;
    assert_eq!(statuses(&east).await, [200; 4]);

    publish(&issuer, ResponseTemplate::new(500)).await;
    deployment.regions[EAST].node.process.logs("were not refreshed").await;
    assert_eq!(statuses(&east).await, [200; 4]);
    assert_eq!(statuses(&deployment.add_node(EAST, &[]).await.client).await, [200; 4]);

    // A public key is no HMAC secret, whatever the token says.
    let public = BASE64.decode(signers[2].jwk["x"].as_str().unwrap()).unwrap();
    let (header, claims) = (Header { kid: Some("d".into()), ..Header::default() }, json!({ "sub": "ada", "exp": 4e9 }));
    let confused = jsonwebtoken::encode(&header, &claims, &EncodingKey::from_secret(&public).unwrap()).unwrap();
    let unsigned = format!("{}.{}.", BASE64.encode(r#"{"alg":"none"}"#), confused.split('.').nth(1).unwrap());
    for forged in [confused, unsigned] {
        east.with_token("GET /sessions", &forged).await.fails(401, "unauthorized");
    }

    deployment.reload(&format!("{auth}\nauth.audience = 'another'")).await;
    assert_eq!(statuses(&east).await, [401; 4]);
}

#[tokio::test]
async fn issuer_audience_and_time_are_checked() {
    let deployment = deploy_one_near("auth = { issuer = 'us', audience = 'homeward' }").await;
    for (change, status) in [
        (json!({}), 200),
        (json!({ "iss": "them" }), 401),
        (json!({ "aud": null }), 401),
        (json!({ "exp": 1 }), 401),
        (json!({ "nbf": 4_000_000_000_u64 }), 401),
        (json!({ "sub": [] }), 401),
    ] {
        let mut claims = json!({ "sub": "ada", "iss": "us", "aud": ["other", "homeward"] });
        claims.as_object_mut().unwrap().extend(change.as_object().unwrap().clone());
        deployment.client(EAST).with_token("GET /sessions", &token(claims)).await.is(status);
    }
}

#[tokio::test]
async fn an_owner_may_be_any_text_or_number() {
    let deployment = deploy_near("").await;
    let [east, _, europe] = deployment.three();
    for owner in [
        json!(42),
        json!("ada+tv@example.com"),
        json!("auth0|123"),
        json!("{a}:b"),
        json!("{a}:c"),
        json!("李 小龍/%2F?#"),
    ] {
        let started = east.start(&token(json!({ "sub": owner })), "tv").await.is(201);
        let text = owner.as_str().map_or(owner.to_string(), String::from);
        let escaped = percent_encoding::utf8_percent_encode(&text, percent_encoding::NON_ALPHANUMERIC);
        let listed = europe.look(&format!("/admin/pools/devices/{escaped}")).await;
        assert_eq!(
            (&listed["active"], &listed["sessions"][0]["handle"]),
            (&json!(1), &json!(started.handle())),
            "{owner}"
        );
    }
}

#[tokio::test]
async fn claims_are_read_as_issuers_write_them() {
    let settings = "auth = { issuer = ['https://a.test/', 'b'], audience = ['web', 'ios'], plan_claim = 'https://a.test/meta.plan' }
        policies.seats.owner_claim = 'org.id'";
    let deployment = deploy_one_near(settings).await;
    let east = deployment.client(EAST);
    let count = async |policy: &str, more: Value| {
        let mut claims = json!({ "sub": "ada", "iss": "https://a.test/", "aud": "ios" });
        claims.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        east.with_token(&format!("GET /sessions/count?policy={policy}"), &token(claims)).await
    };
    let nested = |plan: Value| json!({ "https://a.test/meta": { "plan": plan } });
    for (more, limit) in [
        (nested(json!("premium")), 4),
        (nested(json!("Premium")), 4),
        (nested(json!(["offline_access", "standard", "premium"])), 4),
        (json!({ "https://a.test/meta.plan": "standard", "https://a.test/meta": { "plan": "premium" } }), 2),
        (json!({ "iss": "b", "aud": null, "client_id": "web" }), 1),
        (json!({ "iss": "https://a.test", "exp": 4e9 }), 1),
    ] {
        assert_eq!(count("devices", more.clone()).await.is(200).body["limit"], limit, "{more}");
    }
    assert_eq!(east.metric_or_zero("unknown_plans_total", "").await, 0.0);
    for plan in [json!("gold"), json!({ "name": "premium" })] {
        assert_eq!(count("devices", nested(plan)).await.body["limit"], 1);
    }
    assert_eq!(count("devices", json!({ "https://a.test/meta": [{ "plan": "premium" }] })).await.body["limit"], 1);
    assert_eq!(east.metric("unknown_plans_total", "devices").await, 3.0);
    deployment.regions[EAST].node.process.logs("has no plan \"gold\"").await;

    count("seats", json!({ "org": { "id": 7 } })).await.is(200);
    count("seats", json!({ "org": { "id": ["acme"] } })).await.is(200);
    for (more, cause) in [
        (json!({ "org": { "id": ["acme", "other"] } }), "several owners"),
        (json!({ "aud": "account", "client_id": "web" }), "\"account\""),
        (json!({ "iss": "c" }), "\"c\""),
        (json!({ "exp": "4000000000" }), "`exp` claim is not a number"),
    ] {
        let refused = count("seats", more).await.is(401);
        assert!(refused.field("detail").contains(cause), "{}", refused.text);
    }
}

#[tokio::test]
async fn an_algorithm_works_or_is_named() {
    let (east, claims) = (shared_node().await, json!({ "sub": "kim", "exp": 4e9 }));
    for algorithm in [Algorithm::HS384, Algorithm::HS512] {
        let key = EncodingKey::from_secret(JWT_SECRET.as_bytes()).unwrap();
        east.with_token("GET /sessions", &jsonwebtoken::encode(&Header::new(algorithm), &claims, &key).unwrap())
            .await
            .is(200);
    }
    let mut odd = Signer::new("EdDSA", "odd");
    odd.header["alg"] = "ML-DSA-44".into();
    for (token, cause) in [
        (Signer::new("ES384", "e").token(), "\"ES384\" needs auth.jwks_url"),
        (odd.token(), "\"ML-DSA-44\" is not supported"),
        ("a.b.c.d.e".into(), "encrypted"),
        ("opaque".into(), "opaque"),
    ] {
        let refused = east.with_token("GET /sessions", &token).await.is(401);
        assert!(refused.field("detail").contains(cause), "{}", refused.text);
    }
}
