//! Session IDs and invitations: signed tokens of the form `<home>.<base64url>`.
//!
//! The bytes are a format version, a kind, the pool's key, the kind's own fields and a 128-bit MAC
//! over the prefix and all of those.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use serde::{Deserialize, Serialize};

use super::{
    names::{Handle, Pool},
    packing::{Malformed, Reader, Writer},
    secret::{Keyring, Secret},
    time::Micros,
};

pub const FORMAT: u8 = 1;
const MAC_BYTES: usize = 16;
const MAX_BYTES: usize = 96;

const PLAIN: u8 = 0;
const PROVISIONAL: u8 = 1;
const GUEST: u8 = 2;
const INVITATION: u8 = 3;

/// What a session ID says. Without its MAC it is no credential.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SessionId {
    pub pool: Pool,
    pub handle: Handle,
    /// The session that took the slot: this one, or the host who opened its group.
    pub slot: Handle,
    pub generation: u16,
    /// Admitted during an outage, so the registry may not have heard of it yet.
    pub provisional: bool,
}

impl SessionId {
    /// Of one who has joined another's group.
    pub(crate) fn is_guest(&self) -> bool {
        self.slot != self.handle
    }

    pub fn new(pool: Pool, handle: Handle) -> Self {
        Self { pool, handle, slot: handle, generation: 0, provisional: false }
    }

    pub fn sign(&self, keys: &Keyring) -> Secret {
        Secret::new(seal(&self.pool, self.pack(), keys))
    }

    pub fn verify(text: &str, keys: &Keyring) -> Option<Self> {
        open(text, Some(keys), Self::unpack)
    }

    /// Reads an ID without checking who made it.
    pub fn decode_unverified(text: &str) -> Option<Self> {
        open(text, None, Self::unpack)
    }

    /// A compact form for messages that are signed as a whole. No keyring verifies it.
    pub fn unsigned(&self) -> String {
        let mut bytes = self.pack();
        bytes.extend([0; MAC_BYTES]);
        join(&self.pool, &bytes)
    }

    fn pack(&self) -> Vec<u8> {
        let kind = match (self.slot == self.handle, self.provisional) {
            (false, _) => GUEST,
            (true, true) => PROVISIONAL,
            (true, false) => PLAIN,
        };
        let mut bytes = header(kind, &self.pool);
        bytes.raw(&self.handle.bytes()).uint(2, self.generation);
        if kind == GUEST {
            bytes.raw(&self.slot.bytes());
        }
        bytes.finish()
    }

    fn unpack(kind: u8, pool: Pool, reader: &mut Reader) -> Result<Self, Malformed> {
        let handle = Handle::read(reader)?;
        let generation = reader.uint(2)? as u16;
        let slot = match kind {
            PLAIN | PROVISIONAL => handle,
            GUEST => Handle::read(reader)?,
            _ => return Err(Malformed),
        };
        Ok(Self { pool, handle, slot, generation, provisional: kind == PROVISIONAL })
    }
}

/// Lets its bearer join the group in a slot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Invitation {
    pub pool: Pool,
    pub slot: Handle,
    pub expires_at: Micros,
}

impl Invitation {
    pub fn sign(&self, keys: &Keyring) -> Secret {
        let mut bytes = header(INVITATION, &self.pool);
        bytes.raw(&self.slot.bytes()).uint(7, self.expires_at.0);
        Secret::new(seal(&self.pool, bytes.finish(), keys))
    }

    pub fn verify(text: &str, keys: &Keyring) -> Option<Self> {
        open(text, Some(keys), |kind, pool, reader| match kind {
            INVITATION => Ok(Self { pool, slot: Handle::read(reader)?, expires_at: reader.time()? }),
            _ => Err(Malformed),
        })
    }
}

fn header(kind: u8, pool: &Pool) -> Writer {
    let mut bytes = Writer::with_capacity(MAX_BYTES);
    bytes.byte(FORMAT).byte(kind).raw(&pool.key());
    bytes
}

fn seal(pool: &Pool, mut bytes: Vec<u8>, keys: &Keyring) -> String {
    let mac = keys.sign(&[pool.home.as_str().as_bytes(), b".", &bytes]);
    bytes.extend_from_slice(&mac[..MAC_BYTES]);
    join(pool, &bytes)
}

fn join(pool: &Pool, bytes: &[u8]) -> String {
    let mut text = String::with_capacity(128);
    text.push_str(pool.home.as_str());
    text.push('.');
    BASE64.encode_string(bytes, &mut text);
    text
}

fn open<T>(
    text: &str,
    keys: Option<&Keyring>,
    fields: impl FnOnce(u8, Pool, &mut Reader) -> Result<T, Malformed>,
) -> Option<T> {
    let (home, encoded) = text.split_once('.')?;
    let mut buffer = [0; MAX_BYTES];
    let length = BASE64.decode_slice(encoded, &mut buffer).ok()?;
    let (bytes, mac) = buffer[..length].split_at(length.checked_sub(MAC_BYTES)?);
    if keys.is_some_and(|keys| !keys.verifies(&[home.as_bytes(), b".", bytes], mac)) {
        return None;
    }
    let mut reader = Reader(bytes);
    reader.version(FORMAT).ok()?;
    let kind = reader.byte().ok()?;
    let pool = Pool::read(&home.parse().ok()?, &mut reader).ok()?;
    fields(kind, pool, &mut reader).ok().filter(|_| reader.is_empty())
}
