//! Playback tokens: short-lived passes for one title, which a CDN checks by itself.
//!
//! A token holds all that is needed to make the next one, so any node can renew it without the session's home.

mod akamai;
mod cat;
mod nginx;
mod path;

use std::{net::IpAddr, time::Duration};

use sha2::{Digest as _, Sha256};

pub(crate) use self::path::checked_path;
use crate::{
    config::playback::{Format, Playback},
    model::{
        attributes::Attributes,
        names::Handle,
        network::network_of,
        operation::{Mark, TokenUse},
        packing::{Malformed, Reader, Writer},
        time::Micros,
    },
};

/// More than the longest that is ever made, and CloudFront takes no more.
const MAX_BYTES: usize = 1024;
const STATE_FORMAT: u8 = 1;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Token {
    /// The prefix that it opens, as it stands in a URL.
    path: String,
    pub handle: Handle,
    /// In seconds since 1970.
    expires: u64,
    stamps: Stamps,
}

/// Homeward's own part of a token, which a CDN does not read.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Stamps {
    /// Later than that of the token that this one renews, whatever the nodes' clocks say.
    issued: Micros,
    /// That token's, or 0.
    parent: Micros,
    title_since: Micros,
    judged: Judged,
}

/// Checksums of what the start that began a line of tokens was admitted with.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Judged {
    /// Of the path and the attributes.
    title: u16,
    network: u16,
}

impl Judged {
    pub fn of(path: &str, attributes: &Attributes, address: Option<IpAddr>) -> Self {
        Self { title: checksum(&[path.as_bytes(), &attributes.pack()].concat()), network: network_checksum(address) }
    }
}

impl Stamps {
    fn write(self, bytes: &mut Writer) -> &mut Writer {
        bytes.byte(STATE_FORMAT).uint(7, self.issued.0).uint(7, self.parent.0).uint(7, self.title_since.0);
        bytes.uint(2, self.judged.title).uint(2, self.judged.network)
    }

    fn pack(self) -> Vec<u8> {
        self.write(&mut Writer::with_capacity(26)).finish()
    }

    fn read(reader: &mut Reader) -> Result<Self, Malformed> {
        reader.version(STATE_FORMAT)?;
        Ok(Self {
            issued: reader.time()?,
            parent: reader.time()?,
            title_since: reader.time()?,
            judged: Judged { title: reader.uint(2)? as u16, network: reader.uint(2)? as u16 },
        })
    }
}

/// Never zero, which stands for no title.
fn checksum(bytes: &[u8]) -> u16 {
    crc16::State::<crc16::XMODEM>::calculate(bytes).max(1)
}

fn network_checksum(address: Option<IpAddr>) -> u16 {
    address.map_or(0, |address| checksum(network_of(address).to_string().as_bytes()))
}

impl Token {
    pub fn first(path: String, judged: Judged, handle: Handle, life: Duration) -> Self {
        let now = Micros::wall_clock();
        let stamps = Stamps { issued: now, parent: Micros(0), title_since: now, judged };
        let mut token = Self { path, handle, expires: 0, stamps };
        token.extend(now, life);
        token
    }

    /// Turns it into the next one, with the same expiry.
    pub fn advance(&mut self, now: Micros) -> Mark {
        let Stamps { issued: presented, parent, title_since, judged } = self.stamps;
        // Two renewals of one token differ even on a node whose clock is behind.
        let issued = if now > presented { now } else { Micros(presented.0 + rand::random_range(1..1_000)) };
        self.stamps = Stamps { issued, parent: presented, title_since, judged };
        Mark { presented, parent, title_since, title: judged.title }
    }

    /// Whether the client is on another network than at its start.
    pub fn has_moved(&self, address: Option<IpAddr>) -> bool {
        self.stamps.judged.network != network_checksum(address)
    }

    pub fn extend(&mut self, now: Micros, life: Duration) {
        self.expires = now.plus(life).0.div_ceil(1_000_000);
    }

    /// Zero while it is valid.
    pub fn expired_for(&self, now: Micros) -> Duration {
        now.since(Micros(self.expires.saturating_mul(1_000_000)))
    }
}

impl Playback {
    /// `None` only with settings that are not valid.
    pub fn sign(&self, token: &Token, address: Option<IpAddr>) -> Option<String> {
        let key = self.keys.first()?;
        let address = self.bound(address);
        match self.format? {
            Format::Cat => cat::sign(token, key, &self.issuer, address).ok(),
            Format::Akamai => Some(akamai::sign(token, key, address)),
            Format::Nginx => Some(nginx::sign(token, key, address)),
        }
    }

    /// The token, expired or not, if one of the keys signed it.
    pub fn open(&self, text: &str) -> Option<Token> {
        match self.format.filter(|_| text.len() <= MAX_BYTES)? {
            Format::Cat => cat::open(text, &self.keys),
            Format::Akamai => akamai::open(text, &self.keys),
            Format::Nginx => nginx::open(text, &self.keys),
        }
    }

    /// Two tokens of one session with the same use are as good as copies of each other.
    pub fn use_of(&self, path: &str, judged: Judged, address: Option<IpAddr>) -> TokenUse {
        let place = self.bound(address).map(|address| match (self.format, address) {
            (Some(Format::Cat), _) | (Some(Format::Nginx), IpAddr::V4(_)) => network_of(address).network(),
            _ => address,
        });
        let mut digest = TokenUse::truncate(Sha256::digest(format!("{place:?} {path}")).into());
        digest.0[..2].copy_from_slice(&judged.title.to_be_bytes());
        digest
    }

    fn bound(&self, address: Option<IpAddr>) -> Option<IpAddr> {
        address.filter(|_| self.bind_network).map(|address| address.to_canonical())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{config::playback::CdnKey, model::secret::Secret};

    fn playback(format: Format, keys: &[u8]) -> Playback {
        let key = |byte: &u8| CdnKey::parse(&Secret::new(format!("{}:{}", "k".repeat(32), hex::encode([*byte; 32]))));
        let mut playback = Playback::default();
        (playback.format, playback.bind_network, playback.issuer) = (Some(format), true, "i".repeat(64));
        playback.keys = keys.iter().filter_map(key).collect();
        playback
    }

    #[test]
    fn the_longest_token_opens_with_its_key_and_no_changed_one_does() {
        let path = format!("/{}/", "a".repeat(path::MAX_BYTES - 2));
        let token = Token::first(path, Judged { title: 1, network: 2 }, Handle::mint(), Duration::from_secs(90));
        for format in [Format::Cat, Format::Akamai, Format::Nginx] {
            let address = "2001:1db8:1111:2222:3333:4444:5555:6666".parse().ok();
            let text = playback(format, &[1]).sign(&token, address).unwrap();
            let rotated = playback(format, &[2, 1]);
            assert_eq!(rotated.open(&text).as_ref(), Some(&token), "{format:?}, {} bytes", text.len());
            assert_eq!(playback(format, &[2]).open(&text), None);
            for place in 0..text.len() {
                let mut changed = text.clone();
                changed.replace_range(place..=place, if &text[place..=place] == "0" { "1" } else { "0" });
                assert!(rotated.open(&changed).is_none_or(|opened| opened == token), "{changed}");
                assert_eq!(rotated.open(&text[..place]), None);
            }
        }
    }

    #[test]
    fn stamps_rise_on_a_node_whose_clock_is_behind() {
        let mut token = Token::first("/".into(), Judged { title: 1, network: 2 }, Handle::mint(), Duration::ZERO);
        let [first, second] = [(); 2].map(|()| token.advance(Micros(1)));
        assert!(second.presented > first.presented && second.parent == first.presented);
    }
}
