//! A token for nginx's `secure_link`: `HASH.EXPIRES.STATE`.
//!
//! nginx takes the path and the network from the request. The state repeats them, for the node that renews the token.

use std::net::IpAddr;

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use md5::{Digest as _, Md5};
use percent_encoding::percent_decode_str;
use subtle::ConstantTimeEq;

use super::{Stamps, Token};
use crate::{
    config::playback::CdnKey,
    model::{
        names::Handle,
        packing::{Reader, Writer},
    },
};

/// The key comes last, since what follows a key could be extended by anyone.
fn hash(expires: &str, state: &str, path: &str, network: &str, key: &CdnKey) -> String {
    let path: Vec<u8> = percent_decode_str(path).collect();
    let parts = [expires.as_bytes(), state.as_bytes(), &path, network.as_bytes(), key.hex.expose().as_bytes()];
    BASE64.encode(Md5::digest(parts.join(&b' ')))
}

pub fn sign(token: &Token, key: &CdnKey, address: Option<IpAddr>) -> String {
    // nginx has only the address's text, from which the /64 of an IPv6 address cannot be cut.
    let network = match address {
        None => "-".into(),
        Some(IpAddr::V6(address)) => address.to_string(),
        Some(IpAddr::V4(address)) => {
            let [first, second, third, _] = address.octets();
            format!("{first}.{second}.{third}")
        }
    };
    let mut state = Writer::with_capacity(96);
    token.stamps.write(&mut state).raw(&token.handle.bytes()).sized(1, &network).sized(2, &token.path);
    let state = BASE64.encode(state.finish());
    let expires = token.expires.to_string();
    [hash(&expires, &state, &token.path, &network, key), expires, state].join(".")
}

pub fn open(text: &str, keys: &[CdnKey]) -> Option<Token> {
    let (given, rest) = text.split_once('.')?;
    let (expires, state) = rest.split_once('.')?;
    let bytes = BASE64.decode(state).ok()?;
    let reader = &mut Reader(&bytes);
    let stamps = Stamps::read(reader).ok()?;
    let handle = Handle::read(reader).ok()?;
    let network = reader.text(1).ok()?;
    let path = reader.text(2).ok()?;
    keys.iter().find(|key| hash(expires, state, path, network, key).as_bytes().ct_eq(given.as_bytes()).into())?;
    Some(Token { path: path.into(), handle, expires: expires.parse().ok()?, stamps })
}
