//! Pusher's signatures: HMAC-SHA256 in hex under the app's secret, over the strings as they were sent.

use md5::{Digest, Md5};
use percent_encoding::percent_decode_str;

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

/// What an SDK may have signed. Some sign the path and the query before they escape them and some after, and a
/// prefix of the path counts for some.
fn readings(method: &str, path: &str, query: &str) -> impl Iterator<Item = String> {
    let canonical = |mut pairs: Vec<(String, String)>| {
        pairs.retain(|(key, _)| key != "auth_signature");
        // The items of a list keep their order.
        pairs.sort_by(|a, b| a.0.cmp(&b.0));
        pairs.iter().map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>().join("&")
    };
    let decoded = form_urlencoded::parse(query.as_bytes()).map(|(key, value)| (key.to_lowercase(), value.into()));
    let as_sent =
        query.split('&').filter_map(|pair| pair.split_once('=')).map(|(key, value)| (key.to_lowercase(), value.into()));
    let queries = [canonical(decoded.collect()), canonical(as_sent.collect())];
    let paths = [path, &path[path.find("/apps/").unwrap_or(0)..]];
    let paths = paths.into_iter().flat_map(|path| [path.into(), percent_decode_str(path).decode_utf8_lossy()]);
    paths.flat_map(move |path| queries.clone().map(|query| format!("{method}\n{path}\n{query}")))
}

pub fn check_request(app: &App, method: &str, path: &str, query: &str, body: &[u8]) -> Result<(), Error> {
    let pairs: Vec<_> = form_urlencoded::parse(query.as_bytes()).collect();
    let value =
        |name: &str| pairs.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map_or("", |(_, value)| value);
    let age =
        value("auth_timestamp").parse().map_or(u64::MAX, |then: u64| then.abs_diff(Micros::wall_clock().seconds()));
    let problem = if value("auth_key") != app.key {
        "auth_key is not this app's key"
    } else if !readings(method, path, query).any(|signed| verifies(app, &signed, value("auth_signature"))) {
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
