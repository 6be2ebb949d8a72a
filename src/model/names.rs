//! The names of things: regions, owners, pools and handles.

use std::{borrow::Borrow, fmt, str::FromStr, sync::Arc};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};
use sha2::{Digest as _, Sha256};
use ulid::Ulid;

use super::{
    packing::{Malformed, Reader},
    time::Micros,
};

/// Implements serde and `Debug` through a type's `Display` and `FromStr`.
macro_rules! as_text {
    ($name:ty) => {
        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }
        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(D::Error::custom)
            }
        }
        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:?}", self.to_string())
            }
        }
    };
}

/// A region's name. It stands in session IDs, Redis keys, headers and DNS labels as it is.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Region(Arc<str>);
as_text!(Region);

impl Region {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Region {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let allowed = |b: u8| b.is_ascii_lowercase() || b.is_ascii_digit() || b == b'-';
        if (1..=32).contains(&name.len()) && name.bytes().all(allowed) {
            Ok(Self(name.into()))
        } else {
            Err(format!("{name:?} is not a region name: use 1 to 32 of a-z, 0-9 and -"))
        }
    }
}

impl fmt::Display for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl Borrow<str> for Region {
    fn borrow(&self) -> &str {
        &self.0
    }
}

/// Whom a limit belongs to, or a user within a shared pool.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Owner(Arc<str>);
as_text!(Owner);

impl Owner {
    pub const MAX_BYTES: usize = 255;

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// For a visitor's start, which must name one. It is never stored.
    pub(crate) fn placeholder() -> Self {
        Self("visitor".into())
    }
}

impl FromStr for Owner {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // PostgreSQL cannot store NUL in text.
        if (1..=Self::MAX_BYTES).contains(&text.len()) && !text.contains('\0') {
            Ok(Self(text.into()))
        } else {
            Err(format!("must be 1 to {} bytes, without NUL", Self::MAX_BYTES))
        }
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// A session's public name.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Handle(Ulid);
as_text!(Handle);

pub(crate) type Tail = [u8; 10];

impl Handle {
    /// Stands for "no handle" in packed formats.
    pub const NONE: Self = Self(Ulid::nil());

    pub fn mint() -> Self {
        Self::with_tail(None, None, Micros::wall_clock())
    }

    /// A new handle of that time. It ends in the login's tag, as `lua/lib/logins.lua` needs it.
    ///
    /// The tail is what follows the time. Its first bit says that it was `drawn` from a request's key, so that all
    /// copies of that request have it: see `lua/lib/copies.lua`.
    pub(crate) fn with_tail(drawn: Option<Tail>, login: Option<LoginTag>, now: Micros) -> Self {
        let mut bytes = Ulid::from_parts(now.millis(), 0).to_bytes();
        bytes[6..].copy_from_slice(&drawn.unwrap_or_else(rand::random));
        bytes[6] = bytes[6] & 0x7f | u8::from(drawn.is_some()) << 7;
        if let Some(Hex(tag)) = login {
            bytes[16 - tag.len()..].copy_from_slice(&tag);
        }
        Self(Ulid::from_bytes(bytes))
    }

    pub(crate) fn drawn_tail(self) -> Option<Tail> {
        self.bytes().last_chunk().copied().filter(|tail: &Tail| tail[0] >= 0x80)
    }

    /// Random bytes, unless it was minted for a login.
    pub(crate) fn login_tag(self) -> LoginTag {
        let [.., a, b, c, d, e, f, g] = self.bytes();
        Hex([a, b, c, d, e, f, g])
    }

    pub fn bytes(self) -> [u8; 16] {
        self.0.to_bytes()
    }

    pub fn read(reader: &mut Reader) -> Result<Self, Malformed> {
        reader.array().map(Ulid::from_bytes).map(Self)
    }

    /// By the clock of the node that minted it.
    pub fn minted_at(self) -> Micros {
        Micros(self.0.timestamp_ms() * 1000)
    }
}

impl FromStr for Handle {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ulid::from_string(text).map(Self).map_err(|_| "not a handle: expected a 26-character ULID")
    }
}

impl fmt::Display for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Bytes that read as hex in JSON.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hex<const N: usize>(pub [u8; N]);

/// The first bytes of the SHA-256 of a policy's name.
pub type PolicyTag = Hex<4>;
/// An owner's name under the deployment's salt.
pub type Digest = Hex<12>;
/// What makes two starts "the same device", under the deployment's salt.
pub type Fingerprint = Hex<7>;
/// The `sid` of a login at the identity provider, under the deployment's salt.
pub type LoginTag = Hex<7>;
as_text!(Hex<4>);
as_text!(Hex<7>);
as_text!(Hex<12>);
as_text!(Hex<32>);

impl<const N: usize> Hex<N> {
    pub fn truncate(hash: [u8; 32]) -> Self {
        Self(std::array::from_fn(|i| hash[i]))
    }
}

impl PolicyTag {
    pub fn of(name: &str) -> Self {
        Self::truncate(Sha256::digest(name).into())
    }
}

impl<const N: usize> FromStr for Hex<N> {
    type Err = hex::FromHexError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut bytes = [0; N];
        hex::decode_to_slice(text, &mut bytes).map(|()| Self(bytes))
    }
}

impl<const N: usize> fmt::Display for Hex<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

/// Counts the times that a home has changed its serving region.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Epoch(pub u32);

/// The sessions of one owner under one policy.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Pool {
    pub home: Region,
    pub policy: PolicyTag,
    pub owner: Digest,
}

/// How the digests end that are no owner's. One owner in 2^48 has such a digest by chance.
const VISITORS: [u8; 6] = *b"\0visit";
const LOGIN: [u8; 6] = *b"\0login";

impl Pool {
    /// A pool for a session without an owner.
    pub(crate) fn for_visitor(home: Region, policy: PolicyTag, name: [u8; 6]) -> Self {
        Self::marked(home, policy, &name, VISITORS)
    }

    pub(crate) fn is_for_visitors(&self) -> bool {
        self.owner.0.ends_with(&VISITORS)
    }

    /// No real pool: it stands for those of a login at the identity provider, in a revocation that knows no owner.
    pub(crate) fn of_login(home: Region, policy: PolicyTag, login: LoginTag) -> Self {
        Self::marked(home, policy, &login.0, LOGIN)
    }

    pub(crate) fn is_of_login(&self) -> bool {
        self.owner.0.ends_with(&LOGIN)
    }

    fn marked(home: Region, policy: PolicyTag, first: &[u8], mark: [u8; 6]) -> Self {
        let owner = std::array::from_fn(|i| if i < 6 { first[i] } else { mark[i - 6] });
        Self { home, policy, owner: Hex(owner) }
    }

    /// The pool's name within its home.
    pub fn key(&self) -> [u8; 16] {
        let mut key = [0; 16];
        key[..4].copy_from_slice(&self.policy.0);
        key[4..].copy_from_slice(&self.owner.0);
        key
    }

    pub fn read(home: &Region, reader: &mut Reader) -> Result<Self, Malformed> {
        Ok(Self { home: home.clone(), policy: Hex(reader.array()?), owner: Hex(reader.array()?) })
    }

    /// Which of `partitions` the pool is in.
    pub fn partition(&self, partitions: u16) -> u16 {
        u16::from_be_bytes([self.owner.0[0], self.owner.0[1]]) % partitions
    }
}
