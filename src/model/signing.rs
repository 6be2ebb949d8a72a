//! Ed25519 keys that are made from secrets, and the JWTs that they sign.

use std::{fmt, sync::Arc};

use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::secret::{Key, Secret};

struct SigningKey {
    pair: Ed25519KeyPair,
    /// The public key, in base64url.
    public: String,
    /// Its thumbprint, by RFC 7638.
    id: String,
}

/// Keys under rotation: the first signs, all verify.
#[derive(Clone, Default)]
pub(crate) struct SigningKeys(Arc<[SigningKey]>);

impl SigningKey {
    /// Apps pin the result, so this must never change.
    fn of(secret: &Secret) -> Option<Self> {
        let seed = Key::new(secret.expose()).sign(&[b"the seed of a certificate key"]);
        let pair = Ed25519KeyPair::from_seed_unchecked(&seed).ok()?;
        let public = BASE64.encode(pair.public_key());
        let id = BASE64.encode(Sha256::digest(format!(r#"{{"crv":"Ed25519","kty":"OKP","x":"{public}"}}"#)));
        Some(Self { pair, public, id })
    }
}

impl SigningKeys {
    pub fn new(secrets: &[Secret]) -> Self {
        Self(secrets.iter().filter_map(SigningKey::of).collect())
    }

    pub fn sign(&self, claims: &impl Serialize) -> Option<String> {
        let key = self.0.first()?;
        let header = json!({ "alg": "EdDSA", "typ": "JWT", "kid": key.id }).to_string();
        let signed = [BASE64.encode(header), BASE64.encode(serde_json::to_vec(claims).ok()?)].join(".");
        Some(format!("{signed}.{}", BASE64.encode(key.pair.sign(signed.as_bytes()))))
    }

    /// The claims, expired or not, if one of the keys signed them.
    pub fn open<T: DeserializeOwned>(&self, jwt: &str) -> Option<T> {
        let (signed, signature) = jwt.rsplit_once('.')?;
        let signature = BASE64.decode(signature).ok()?;
        let verifies = |key: &SigningKey| {
            UnparsedPublicKey::new(&ED25519, key.pair.public_key()).verify(signed.as_bytes(), &signature).is_ok()
        };
        self.0.iter().any(verifies).then_some(())?;
        serde_json::from_slice(&BASE64.decode(signed.split_once('.')?.1).ok()?).ok()
    }

    /// As JSON Web Keys.
    pub fn public(&self) -> Vec<Value> {
        let jwk = |key: &SigningKey| json!({ "kty": "OKP", "crv": "Ed25519", "alg": "EdDSA", "use": "sig", "kid": key.id, "x": key.public });
        self.0.iter().map(jwk).collect()
    }
}

impl fmt::Debug for SigningKeys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "<{} keys>", self.0.len())
    }
}
