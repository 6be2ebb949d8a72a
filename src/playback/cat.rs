//! The Common Access Token of CTA-5007: a CWT in COSE_Mac0, in base64url.
//!
//! It has no `catr` claim. With one the CDN would renew it by itself, and an evicted player would never stop.

use std::{convert::Infallible, net::IpAddr};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use minicbor::{Decoder, Encoder, data::Tag};

use super::{Stamps, Token};
use crate::{
    config::playback::CdnKey,
    model::{network::network_of, packing::Reader},
};

type Encoded = Result<Vec<u8>, minicbor::encode::Error<Infallible>>;

const CWT: Tag = Tag::new(61);
const MAC0: Tag = Tag::new(17);
/// The map {alg: HMAC 256/256}.
const PROTECTED: &[u8] = &[0xa1, 0x01, 0x05];
const KEY_ID: u8 = 4;

const ISSUER: u16 = 1;
const SUBJECT: u16 = 2;
const EXPIRY: u16 = 4;
const TOKEN_ID: u16 = 7;
const NETWORKS: u16 = 311;
const URI: u16 = 312;
/// Within [`URI`]: the part of the address, and how it is matched.
const PATH: u8 = 3;
const PREFIX: u8 = 1;

fn claims(token: &Token, issuer: &str, address: Option<IpAddr>) -> Encoded {
    let mut cbor = Encoder::new(Vec::with_capacity(160));
    cbor.map(5 + u64::from(address.is_some()))?;
    cbor.u16(ISSUER)?.str(issuer)?.u16(SUBJECT)?.str(&token.handle.to_string())?;
    cbor.u16(EXPIRY)?.u64(token.expires)?.u16(TOKEN_ID)?.bytes(&token.stamps.pack())?;
    if let Some(address) = address {
        // RFC 9164 would leave out the zeros at the prefix's end, but Eyevinn's verifier refuses such a token.
        let network = network_of(address);
        let (tag, bytes) = match network.network() {
            IpAddr::V4(address) => (52, address.octets().to_vec()),
            IpAddr::V6(address) => (54, address.octets().to_vec()),
        };
        cbor.u16(NETWORKS)?.array(1)?.tag(Tag::new(tag))?.array(2)?.u8(network.prefix_len())?.bytes(&bytes)?;
    }
    cbor.u16(URI)?.map(1)?.u8(PATH)?.map(1)?.u8(PREFIX)?.str(&token.path)?;
    Ok(cbor.into_writer())
}

/// What the MAC is taken of: RFC 9052, section 6.3.
fn mac_structure(claims: &[u8]) -> Encoded {
    let mut cbor = Encoder::new(Vec::with_capacity(16 + claims.len()));
    cbor.array(4)?.str("MAC0")?.bytes(PROTECTED)?.bytes(&[])?.bytes(claims)?;
    Ok(cbor.into_writer())
}

pub fn sign(
    token: &Token,
    key: &CdnKey,
    issuer: &str,
    address: Option<IpAddr>,
) -> Result<String, minicbor::encode::Error<Infallible>> {
    let claims = claims(token, issuer, address)?;
    let mac = key.mac.sign(&[&mac_structure(&claims)?]);
    let mut cbor = Encoder::new(Vec::with_capacity(64 + claims.len()));
    cbor.tag(CWT)?.tag(MAC0)?.array(4)?.bytes(PROTECTED)?;
    cbor.map(1)?.u8(KEY_ID)?.bytes(key.id.as_bytes())?.bytes(&claims)?.bytes(&mac)?;
    Ok(BASE64.encode(cbor.into_writer()))
}

/// Reads only what [`sign`] writes.
pub fn open(text: &str, keys: &[CdnKey]) -> Option<Token> {
    let bytes = BASE64.decode(text).ok()?;
    let mut cbor = Decoder::new(&bytes);
    let head = (cbor.tag().ok()?, cbor.tag().ok()?, cbor.array().ok()?, cbor.bytes().ok()?);
    (head == (CWT, MAC0, Some(4), PROTECTED)).then_some(())?;
    cbor.skip().ok()?;
    let claims = cbor.bytes().ok()?;
    let mac = cbor.bytes().ok().filter(|mac| mac.len() == 32)?;
    let signed = mac_structure(claims).ok()?;
    keys.iter().find(|key| key.mac.verifies(&[&signed], mac))?;

    let mut cbor = Decoder::new(claims);
    let (mut handle, mut expires, mut stamps, mut path) = (None, None, None, None);
    for _ in 0..cbor.map().ok()?? {
        match cbor.u16().ok()? {
            SUBJECT => handle = cbor.str().ok()?.parse().ok(),
            EXPIRY => expires = cbor.u64().ok(),
            TOKEN_ID => stamps = Stamps::read(&mut Reader(cbor.bytes().ok()?)).ok(),
            URI => {
                let keys = (cbor.map().ok()?, cbor.u8().ok()?, cbor.map().ok()?, cbor.u8().ok()?);
                path = cbor.str().ok().filter(|_| keys == (Some(1), PATH, Some(1), PREFIX));
            }
            _ => cbor.skip().ok()?,
        }
    }
    Some(Token { path: path?.into(), handle: handle?, expires: expires?, stamps: stamps? })
}
