//! Reads an issuer's public keys, in the forms in which issuers publish them.

use aws_lc_rs::signature::{self, ParsedPublicKey, RsaParameters, RsaPublicKeyComponents, VerificationAlgorithm};
use rustls::{
    pki_types::{CertificateDer, pem::PemObject},
    server::ParsedCertificate,
};
use serde_json::Value;

use super::token::{Token, id_as_text};
use crate::model::{
    secret::from_base64,
    text::{self, excerpt},
};

const MOST_KEYS: usize = 1000;

static RSA: [(&str, &RsaParameters); 6] = [
    ("RS256", &signature::RSA_PKCS1_2048_8192_SHA256),
    ("RS384", &signature::RSA_PKCS1_2048_8192_SHA384),
    ("RS512", &signature::RSA_PKCS1_2048_8192_SHA512),
    ("PS256", &signature::RSA_PSS_2048_8192_SHA256),
    ("PS384", &signature::RSA_PSS_2048_8192_SHA384),
    ("PS512", &signature::RSA_PSS_2048_8192_SHA512),
];

/// Each with its name in a key, its algorithm's name in a token, and the bytes of a coordinate.
static CURVES: [(&str, &str, usize, &dyn VerificationAlgorithm); 5] = [
    ("P-256", "ES256", 32, &signature::ECDSA_P256_SHA256_FIXED),
    ("P-384", "ES384", 48, &signature::ECDSA_P384_SHA384_FIXED),
    ("P-521", "ES512", 66, &signature::ECDSA_P521_SHA512_FIXED),
    ("secp256k1", "ES256K", 32, &signature::ECDSA_P256K1_SHA256_FIXED),
    ("Ed25519", "EdDSA", 32, &signature::ED25519),
];

/// A key for each algorithm that it may be used with.
type Uses = Vec<(&'static str, ParsedPublicKey)>;

#[derive(Default)]
pub(crate) struct KeySet {
    keys: Vec<(Option<String>, Uses)>,
    /// Why each of the others cannot be used.
    pub skipped: Vec<String>,
    /// The keys that are not for signatures, as every Keycloak realm has one.
    pub for_encryption: Vec<String>,
}

fn usual_name(algorithm: &str) -> &str {
    if algorithm == "Ed25519" { "EdDSA" } else { algorithm }
}

pub(super) fn is_supported(algorithm: &str) -> bool {
    RSA.iter().map(|rsa| rsa.0).chain(CURVES.iter().map(|curve| curve.1)).any(|name| name == usual_name(algorithm))
}

impl KeySet {
    /// Fails unless a key can be used.
    pub fn read(document: &[u8]) -> Result<Self, String> {
        let text = text::decode(document).map_err(|problem| format!("it is no key set: {problem}"))?;
        let json: Value = serde_json::from_str(&text).map_err(|_| match text.trim_start().starts_with('<') {
            true => "it is a web page, and no key set",
            false => "it is no key set, and not even JSON",
        })?;
        let is_certificate = |value: &Value| value.as_str().is_some_and(|text| text.contains("BEGIN CERTIFICATE"));
        let mut set = Self::default();
        match (&json["keys"], &json) {
            (Value::Array(keys), _) | (_, Value::Array(keys)) => {
                keys.iter().take(MOST_KEYS).for_each(|jwk| set.add_jwk(jwk))
            }
            _ if json["kty"].is_string() => set.add_jwk(&json),
            // Firebase's form.
            (_, Value::Object(certificates)) if certificates.values().any(is_certificate) => {
                for (id, pem) in certificates.iter().take(MOST_KEYS) {
                    let der = CertificateDer::from_pem_slice(pem.as_str().unwrap_or_default().as_bytes());
                    set.add(
                        Some(id.clone()),
                        der.map_err(|_| "it is no certificate".into()).and_then(|der| in_certificate(&der)),
                    );
                }
            }
            _ => match json["jwks_uri"].as_str() {
                Some(url) => return Err(format!("it is a discovery document, and the key set is at {url:.200}")),
                None => return Err("it is no key set: it has no list `keys`".into()),
            },
        }
        if set.is_empty() {
            let causes = [set.skipped, set.for_encryption].concat().join("; ");
            return Err(format!(
                "it holds no signing key that can be used{}{causes}",
                if causes.is_empty() { "" } else { ": " }
            ));
        }
        Ok(set)
    }

    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    /// The token chooses only among the algorithms of a key's own kind, and not at all if the key names one.
    pub(super) fn verifies(&self, token: &Token) -> bool {
        let named = self.keys.iter().filter(|(id, _)| id.is_none() || token.key_id.is_none() || *id == token.key_id);
        let mut fitting = named.flat_map(|(_, uses)| uses).filter(|(name, _)| *name == usual_name(&token.algorithm));
        fitting.any(|(_, key)| key.verify_sig(token.signed, &token.signature).is_ok())
    }

    /// Whether the token names one of these keys, so that no other key set would judge it differently.
    pub(super) fn names(&self, token: &Token) -> bool {
        token.key_id.is_some() && self.keys.iter().any(|(id, _)| *id == token.key_id)
    }

    fn add_jwk(&mut self, jwk: &Value) {
        let id = id_as_text(&jwk["kid"]);
        let only_encrypts =
            jwk["key_ops"].as_array().is_some_and(|all| all.iter().any(|one| one == "encrypt" || one == "wrapKey"));
        if jwk["use"] == "enc" || jwk["use"].is_null() && only_encrypts {
            self.for_encryption.push(format!("{} is skipped: it is for encryption", label(&id)));
        } else {
            self.add(id, in_jwk(jwk));
        }
    }

    fn add(&mut self, id: Option<String>, uses: Result<Uses, String>) {
        match uses {
            Ok(uses) => self.keys.push((id, uses)),
            Err(cause) => self.skipped.push(format!("{} is skipped: {cause}", label(&id))),
        }
    }
}

fn label(id: &Option<String>) -> String {
    id.as_ref().map_or("a key without an ID".into(), |id| format!("the key {:?}", excerpt(id)))
}

fn in_jwk(jwk: &Value) -> Result<Uses, String> {
    let text = |name: &str| jwk[name].as_str().filter(|text| !text.is_empty());
    if let Some(usage) = text("use").filter(|usage| !usage.eq_ignore_ascii_case("sig")) {
        return Err(format!("its use is {:?}", excerpt(usage)));
    }
    let mut uses = match (text("kty"), jwk["x5c"][0].as_str()) {
        (_, Some(certificate)) if text("n").or(text("x")).is_none() => {
            in_certificate(&bytes_in(certificate).ok_or("its `x5c` is not base64")?.into())?
        }
        (Some("RSA"), _) => rsa(&number(jwk, "n")?, &number(jwk, "e")?)?,
        (Some("EC" | "OKP"), _) => on_curve(jwk)?,
        (Some("oct"), _) => return Err("it is a shared secret, which belongs in hs256_secret".into()),
        (kind, _) => return Err(format!("its type {:?} is not supported", excerpt(kind.unwrap_or_default()))),
    };
    let Some(algorithm) = text("alg") else { return Ok(uses) };
    uses.retain(|(name, _)| *name == usual_name(algorithm));
    if uses.is_empty() {
        Err(format!("its algorithm {:?} is not supported for it", excerpt(algorithm)))
    } else {
        Ok(uses)
    }
}

fn bytes_in(text: &str) -> Option<Vec<u8>> {
    from_base64(&text.split_whitespace().collect::<String>())
}

/// Without leading zeros, which Java's `BigInteger` adds and other writers drop.
fn number(jwk: &Value, name: &str) -> Result<Vec<u8>, String> {
    let bytes =
        jwk[name].as_str().and_then(bytes_in).ok_or_else(|| format!("its `{name}` is missing or not base64"))?;
    Ok(bytes.into_iter().skip_while(|byte| *byte == 0).collect())
}

fn rsa(n: &[u8], e: &[u8]) -> Result<Uses, String> {
    if !(256..=1024).contains(&n.len()) {
        return Err(format!("it has {} bits, and an RSA key needs 2048 to 8192", 8 * n.len()));
    }
    let key = RsaPublicKeyComponents { n, e };
    let uses = RSA.iter().map(|(name, parameters)| Some((*name, key.to_parsed_public_key(parameters).ok()?)));
    uses.collect::<Option<_>>().ok_or_else(|| "its numbers are no RSA key".into())
}

fn on_curve(jwk: &Value) -> Result<Uses, String> {
    let curve = jwk["crv"].as_str().unwrap_or_default();
    let known = CURVES.iter().find(|(name, ..)| *name == curve);
    let (_, algorithm, width, verification) =
        *known.ok_or_else(|| format!("its curve {:?} is not supported", excerpt(curve)))?;
    let coordinate = |name| number(jwk, name).map(|bytes| [vec![0; width.saturating_sub(bytes.len())], bytes].concat());
    // 4 marks a point that has both coordinates.
    let point =
        if curve == "Ed25519" { coordinate("x")? } else { [vec![4], coordinate("x")?, coordinate("y")?].concat() };
    let key = ParsedPublicKey::new(verification, point).map_err(|_| format!("it is no point on {curve}"))?;
    Ok(vec![(algorithm, key)])
}

/// The certificate is only a wrapper, and its dates and signer are not looked at.
fn in_certificate(der: &CertificateDer) -> Result<Uses, String> {
    let certificate =
        ParsedCertificate::try_from(der).map_err(|error| format!("its certificate cannot be read: {error}"))?;
    let key = certificate.subject_public_key_info();
    let rsa = RSA.iter().map(|(name, parameters)| (*name, *parameters as &dyn VerificationAlgorithm));
    let all = rsa.chain(CURVES.iter().map(|(_, name, _, verification)| (*name, *verification)));
    let uses: Uses =
        all.filter_map(|(name, verification)| Some((name, ParsedPublicKey::new(verification, &key).ok()?))).collect();
    if uses.is_empty() { Err("its certificate holds no key of a supported kind".into()) } else { Ok(uses) }
}
