//! Pusher's signatures: HMAC-SHA256 in hex under the app's secret, over the strings as they were sent.

use md5::{Digest, Md5};

use crate::{
    config::App,
    model::{error::Error, secret::Key, time::Micros},
};

const WINDOW_SECONDS: u64 = 600;

pub fn sign(app: &App, text: &[u8]) -> String {
    hex::encode(Key::new(app.secret.expose()).sign(&[text]))
}

fn verifies(app: &App, text: &str, signature: &str) -> bool {
    hex::decode(signature)
        .is_ok_and(|mac| mac.len() == 32 && Key::new(app.secret.expose()).verifies(&[text.as_bytes()], &mac))
}

/// `auth` is `<app key>:<signature>`, as the app's backend gave it to a client.
pub fn check_auth(app: &App, auth: Option<&str>, signed: &str) -> Result<(), Error> {
    match auth.and_then(|auth| auth.split_once(':')) {
        Some((key, signature)) if key == app.key && verifies(app, signed, signature) => Ok(()),
        _ => Err(Error::Unauthorized("`auth` is not this app's signature for this socket".into())),
    }
}

pub fn check_request(app: &App, method: &str, path: &str, query: &str, body: &[u8]) -> Result<(), Error> {
    let mut pairs: Vec<_> =
        form_urlencoded::parse(query.as_bytes()).map(|(key, value)| (key.to_lowercase(), value)).collect();
    pairs.sort();
    let value = |name: &str| pairs.iter().find(|(key, _)| key == name).map_or("", |(_, value)| value);
    let signed: Vec<_> =
        pairs.iter().filter(|(key, _)| key != "auth_signature").map(|(key, value)| format!("{key}={value}")).collect();
    let age =
        value("auth_timestamp").parse().map_or(u64::MAX, |then: u64| then.abs_diff(Micros::wall_clock().seconds()));
    let problem = if value("auth_key") != app.key {
        "auth_key is not this app's key"
    } else if !verifies(app, &format!("{method}\n{path}\n{}", signed.join("&")), value("auth_signature")) {
        "auth_signature is not the signature of this method, path and query"
    } else if age > WINDOW_SECONDS {
        "auth_timestamp is more than 600 s from this node's clock"
    } else if !(body.is_empty() && value("body_md5").is_empty()) && value("body_md5") != hex::encode(Md5::digest(body))
    {
        "body_md5 is not the MD5 of the body"
    } else {
        return Ok(());
    };
    Err(Error::Unauthorized(problem.into()))
}
