//! An issuer's key, for any algorithm.

use aws_lc_rs::{
    rand::SystemRandom,
    rsa::KeySize,
    signature::{self, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaEncoding, RsaKeyPair},
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};

use super::{Value, json};

type Sign = Box<dyn Fn(&[u8]) -> Vec<u8>>;

pub struct Signer {
    pub header: Value,
    pub jwk: Value,
    sign: Sign,
}

impl Signer {
    pub fn new(algorithm: &str, id: &str) -> Self {
        let (mut jwk, sign) = match algorithm {
            "RS256" => rsa(RsaKeyPair::generate(KeySize::Rsa2048).unwrap(), &signature::RSA_PKCS1_SHA256),
            "RS512" => rsa(RsaKeyPair::generate(KeySize::Rsa2048).unwrap(), &signature::RSA_PKCS1_SHA512),
            "PS256" => rsa(RsaKeyPair::generate(KeySize::Rsa2048).unwrap(), &signature::RSA_PSS_SHA256),
            "ES256" => on_curve("P-256", &signature::ECDSA_P256_SHA256_FIXED_SIGNING),
            "ES384" => on_curve("P-384", &signature::ECDSA_P384_SHA384_FIXED_SIGNING),
            "ES512" => on_curve("P-521", &signature::ECDSA_P521_SHA512_FIXED_SIGNING),
            _ => {
                let pair = Ed25519KeyPair::generate().unwrap();
                let jwk = json!({ "kty": "OKP", "crv": "Ed25519", "x": BASE64.encode(pair.public_key()) });
                (jwk, Box::new(move |bytes: &[u8]| pair.sign(bytes).as_ref().to_vec()) as Sign)
            }
        };
        jwk["kid"] = id.into();
        Self { header: json!({ "alg": algorithm, "kid": id }), jwk, sign }
    }

    pub fn with_rsa_key(pkcs8: &[u8], id: &str) -> Self {
        let (jwk, sign) = rsa(RsaKeyPair::from_pkcs8(pkcs8).unwrap(), &signature::RSA_PKCS1_SHA256);
        Self { header: json!({ "alg": "RS256", "kid": id }), jwk, sign }
    }

    pub fn token(&self) -> String {
        self.token_with(json!({}))
    }

    pub fn token_with(&self, more: Value) -> String {
        let mut claims = json!({ "sub": "ada", "exp": 4_000_000_000_u64 });
        claims.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        let signed = [&self.header, &claims].map(|part| BASE64.encode(part.to_string())).join(".");
        format!("{signed}.{}", BASE64.encode((self.sign)(signed.as_bytes())))
    }
}

pub fn key_set(signers: &[Signer]) -> Value {
    json!({ "keys": signers.iter().map(|signer| &signer.jwk).collect::<Vec<_>>() })
}

fn rsa(pair: RsaKeyPair, padding: &'static dyn RsaEncoding) -> (Value, Sign) {
    let modulus = BASE64.encode(pair.public_key().modulus().big_endian_without_leading_zero());
    let sign = move |bytes: &[u8]| {
        let mut signature = vec![0; pair.public_modulus_len()];
        pair.sign(padding, &SystemRandom::new(), bytes, &mut signature).unwrap();
        signature
    };
    (json!({ "kty": "RSA", "n": modulus, "e": "AQAB" }), Box::new(sign))
}

fn on_curve(curve: &str, algorithm: &'static signature::EcdsaSigningAlgorithm) -> (Value, Sign) {
    let pair = EcdsaKeyPair::generate(algorithm).unwrap();
    let point = &pair.public_key().as_ref()[1..];
    let (x, y) = point.split_at(point.len() / 2);
    let jwk = json!({ "kty": "EC", "crv": curve, "x": BASE64.encode(x), "y": BASE64.encode(y) });
    (jwk, Box::new(move |bytes| pair.sign(&SystemRandom::new(), bytes).unwrap().as_ref().to_vec()))
}
