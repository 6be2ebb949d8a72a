//! Akamai's token: fields parted by `~`, and their HMAC-SHA256.

use std::net::IpAddr;

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};

use super::{Stamps, Token};
use crate::{config::playback::CdnKey, model::packing::Reader};

const MAC_FIELD: &str = "~hmac=";

pub fn sign(token: &Token, key: &CdnKey, address: Option<IpAddr>) -> String {
    let Token { path, handle, expires, stamps } = token;
    let bound = address.map(|address| format!("ip={address}~")).unwrap_or_default();
    let fields = format!("{bound}exp={expires}~acl={path}*~id={handle}~data={}", BASE64.encode(stamps.pack()));
    [fields.as_str(), MAC_FIELD, &hex::encode(key.mac.sign(&[fields.as_bytes()]))].concat()
}

pub fn open(text: &str, keys: &[CdnKey]) -> Option<Token> {
    let (fields, digits) = text.rsplit_once(MAC_FIELD)?;
    let mut mac = [0; 32];
    hex::decode_to_slice(digits, &mut mac).ok()?;
    keys.iter().find(|key| key.mac.verifies(&[fields.as_bytes()], &mac))?;
    let mut fields = fields.split('~').skip_while(|field| field.starts_with("ip="));
    let mut next = |name: &str| fields.next()?.strip_prefix(name);
    Some(Token {
        expires: next("exp=")?.parse().ok()?,
        path: next("acl=")?.strip_suffix('*')?.into(),
        handle: next("id=")?.parse().ok()?,
        stamps: Stamps::read(&mut Reader(&BASE64.decode(next("data=")?).ok()?)).ok()?,
    })
}
