//! An issuer that publishes a further key every so often, and signs with it from then on.

use std::time::Duration;

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use serde_json::json;

use super::history::Time;

pub const NEW_KEY_EVERY: Duration = Duration::from_secs(20);

fn latest(now: Time) -> u8 {
    now.div_duration_f64(NEW_KEY_EVERY) as u8
}

fn key(number: u8) -> Ed25519KeyPair {
    Ed25519KeyPair::from_seed_unchecked(&[number; 32]).unwrap()
}

pub fn key_set(now: Time) -> Vec<u8> {
    let public = |number: u8| json!({ "kty": "OKP", "crv": "Ed25519", "kid": number.to_string(), "x": BASE64.encode(key(number).public_key()) });
    json!({ "keys": (0..=latest(now)).map(public).collect::<Vec<_>>() }).to_string().into()
}

pub fn token(issued: Time) -> String {
    let parts =
        [json!({ "alg": "EdDSA", "kid": latest(issued).to_string() }), json!({ "sub": "any", "exp": u32::MAX })];
    let signed = parts.map(|part| BASE64.encode(part.to_string())).join(".");
    format!("{signed}.{}", BASE64.encode(key(latest(issued)).sign(signed.as_bytes())))
}
