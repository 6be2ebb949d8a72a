//! Requests of a machine that wants a seat, and its checks of the answers.

use jsonwebtoken::{Algorithm, DecodingKey, Validation, jwk::JwkSet};

use super::{Answer, Client, Value, json, send, token};

/// A token of a user of a licence.
pub fn licensee(licence: &str, user: impl ToString) -> String {
    token(json!({ "sub": user.to_string(), "license": licence }))
}

/// A certificate's claims, if a JWT library takes it under one of these keys.
pub fn verified(certificate: &str, keys: &JwkSet) -> Option<Value> {
    let key = DecodingKey::from_jwk(keys.find(&jsonwebtoken::decode_header(certificate).ok()?.kid?)?).unwrap();
    let mut validation = Validation::new(Algorithm::EdDSA);
    validation.leeway = 0;
    jsonwebtoken::decode(certificate, &key, &validation).ok().map(|data| data.claims)
}

impl Client {
    /// A start under the policy `seats`, with `more` fields.
    pub async fn seat(&self, token: &str, machine: impl ToString, mut more: Value) -> Answer {
        (more["policy"], more["device_id"]) = ("seats".into(), machine.to_string().into());
        self.start_with(token, more).await
    }

    pub async fn borrow(&self, session: &Answer, seconds: u64) -> Answer {
        let request = self.request("POST /sessions/current/borrow").header("homeward-session", session.id());
        send(request.json(&json!({ "seconds": seconds }))).await
    }

    pub async fn certificate_keys(&self) -> JwkSet {
        serde_json::from_value(send(self.request("GET /.well-known/jwks.json")).await.is(200).body).unwrap()
    }
}
