//! Which JWTs are believed.

use aws_lc_rs::{
    encoding::AsDer,
    rsa::KeySize,
    signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair},
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use wiremock::{Mock, MockServer, ResponseTemplate, matchers::any};

use crate::harness::*;

struct Signer {
    algorithm: Algorithm,
    key: EncodingKey,
    jwk: Value,
}

impl Signer {
    fn new(algorithm: Algorithm, id: &str) -> Self {
        let (key, mut jwk) = match algorithm {
            Algorithm::RS256 => {
                let pair = RsaKeyPair::generate(KeySize::Rsa2048).unwrap();
                let modulus = BASE64.encode(pair.public_key().modulus().big_endian_without_leading_zero());
                // PKCS#8 wraps the PKCS#1 key in 26 bytes.
                (
                    EncodingKey::from_rsa_der(&pair.as_der().unwrap().as_ref()[26..]),
                    json!({ "kty": "RSA", "n": modulus, "e": "AQAB" }),
                )
            }
            Algorithm::ES256 => {
                let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
                let (x, y) = pair.public_key().as_ref()[1..].split_at(32);
                let jwk = json!({ "kty": "EC", "crv": "P-256", "x": BASE64.encode(x), "y": BASE64.encode(y) });
                (EncodingKey::from_ec_der(pair.to_pkcs8v1().unwrap().as_ref()), jwk)
            }
            _ => {
                let pair = Ed25519KeyPair::generate().unwrap();
                let jwk = json!({ "kty": "OKP", "crv": "Ed25519", "x": BASE64.encode(pair.public_key()) });
                (EncodingKey::from_ed_der(pair.to_pkcs8v1().unwrap().as_ref()), jwk)
            }
        };
        jwk["kid"] = id.into();
        Self { algorithm, key, jwk }
    }

    fn token(&self) -> String {
        let header = Header { kid: self.jwk["kid"].as_str().map(String::from), ..Header::new(self.algorithm) };
        jsonwebtoken::encode(&header, &json!({ "sub": "ada", "exp": 4_000_000_000_u64 }), &self.key).unwrap()
    }
}

async fn publish(issuer: &MockServer, reply: ResponseTemplate) {
    issuer.reset().await;
    Mock::given(any()).respond_with(reply).mount(issuer).await;
}

fn key_set(signers: &[Signer]) -> ResponseTemplate {
    ResponseTemplate::new(200)
        .set_body_json(json!({ "keys": signers.iter().map(|signer| &signer.jwk).collect::<Vec<_>>() }))
}

#[tokio::test]
async fn keys_come_from_the_issuer_and_outlive_its_rotation_and_its_outage() {
    let signers =
        [(Algorithm::RS256, "r"), (Algorithm::ES256, "e"), (Algorithm::EdDSA, "d"), (Algorithm::ES256, "new")];
    let (signers, issuer) = (signers.map(|(algorithm, id)| Signer::new(algorithm, id)), MockServer::start().await);
    publish(&issuer, key_set(&signers[..3])).await;
    let auth = format!("auth.jwks_url = '{}'\nauth.jwks_refresh = '1s'", issuer.uri());
    let mut deployment = deploy_one_near(&auth).await;
    let east = deployment.client(EAST);
    let statuses = async |client: &Client| {
        each(&signers, 1, async |signer| client.with_token("GET /sessions", &signer.token()).await.status).await
    };
    assert_eq!(statuses(&east).await, [200, 200, 200, 401]);

    publish(&issuer, key_set(&signers)).await;
    assert_eq!(statuses(&east).await, [200; 4]);

    publish(&issuer, ResponseTemplate::new(500)).await;
    deployment.regions[EAST].node.process.logs("were not refreshed").await;
    assert_eq!(statuses(&east).await, [200; 4]);
    assert_eq!(statuses(&deployment.add_node(EAST, &[]).await.client).await, [200; 4]);

    // A public key is no HMAC secret, whatever the token says.
    let public = BASE64.decode(signers[2].jwk["x"].as_str().unwrap()).unwrap();
    let confused = Signer {
        algorithm: Algorithm::HS256,
        key: EncodingKey::from_secret(&public).unwrap(),
        jwk: signers[2].jwk.clone(),
    };
    let unsigned = format!("{}.{}.", BASE64.encode(r#"{"alg":"none"}"#), confused.token().split('.').nth(1).unwrap());
    for forged in [confused.token(), unsigned] {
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
