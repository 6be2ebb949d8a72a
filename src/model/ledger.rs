//! The ledger's vocabulary. A topic has members, and a member has a count to which nodes and other
//! regions each add their share.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{
    names::{Handle, Region},
    packing::{Malformed, Reader, Writer},
    time::Micros,
};

/// Part of the stored format and of the peer protocol.
pub const PARTITIONS: u8 = 16;
const FORMAT: u8 = 1;

/// What sockets listen to and are counted in: a letter for its kind, a colon, and its name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Topic(Arc<str>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    User = b'u' as isize,
    Conversation = b't' as isize,
    Channel = b'c' as isize,
    /// Whether a user of an app is signed in.
    AppUser = b'p' as isize,
    /// The sockets on which a user of an app is signed in.
    SignIn = b's' as isize,
}

impl Topic {
    pub fn new(kind: Kind, name: &str) -> Self {
        Self(format!("{}:{name}", char::from(kind as u8)).into())
    }

    /// An app's ID has no colon, so no app can name another's topic.
    pub fn in_app(kind: Kind, app: &str, name: &str) -> Self {
        Self::new(kind, &format!("{app}:{name}"))
    }

    pub fn from_text(text: &str) -> Self {
        Self(text.into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is(&self, kind: Kind) -> bool {
        self.0.as_bytes().first() == Some(&(kind as u8))
    }

    pub fn name(&self) -> &str {
        self.0.get(2..).unwrap_or_default()
    }

    pub fn app_and_name(&self) -> (&str, &str) {
        self.name().split_once(':').unwrap_or_default()
    }

    /// Whether it is a channel that keeps its last event for newcomers.
    pub(crate) fn is_cached(&self) -> bool {
        let prefixes = ["cache-", "private-cache-", "private-encrypted-cache-", "presence-cache-"];
        self.is(Kind::Channel) && prefixes.iter().any(|prefix| self.app_and_name().1.starts_with(prefix))
    }

    pub fn partition(&self) -> u8 {
        Sha256::digest(self.as_str())[0] % PARTITIONS
    }

    /// A member's name among all of a share.
    pub fn field(&self, member: &str) -> Vec<u8> {
        Writer::default().sized(2, self.as_str()).raw(member.as_bytes()).finish()
    }

    pub fn of_field(field: &[u8]) -> Result<(Self, String), Malformed> {
        let mut reader = Reader(field);
        Ok((Self::from_text(reader.text(2)?), str::from_utf8(reader.0).map_err(|_| Malformed)?.into()))
    }

    /// A share's checksum is the wrapping sum of its members' weights, each times its count.
    pub fn weight(&self, member: &str) -> u32 {
        let hash = Sha256::digest(self.field(member));
        u32::from_be_bytes([hash[0], hash[1], hash[2], hash[3]])
    }
}

impl std::borrow::Borrow<str> for Topic {
    fn borrow(&self) -> &str {
        &self.0
    }
}

/// Who has a share.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Contributor(pub String);

impl Contributor {
    pub fn node(node: Handle) -> Self {
        Self(format!("n{node}"))
    }

    pub fn region(region: &Region) -> Self {
        Self(format!("r{region}"))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Count {
    pub member: String,
    pub count: u32,
    /// What the last to count the member said of it.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub info: String,
}

pub type Counts = BTreeMap<Topic, Vec<Count>>;

/// Something to send to a topic's sockets.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Broadcast {
    pub topic: Topic,
    pub text: String,
    /// The listeners with this tag are left out.
    pub except: Option<u64>,
    /// After the text, close the sockets with this code.
    pub close: Option<u16>,
    /// Present if the text is kept for newcomers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub caching: Option<Caching>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Caching {
    /// Of two messages, every region keeps the later.
    pub triggered_at: Micros,
    /// It is sent again to a region that did not answer, and is of no use there unless it is the latest.
    pub is_repeat: bool,
}

impl Caching {
    /// As in Pusher.
    const TIME: Duration = Duration::from_secs(30 * 60);

    pub(crate) fn time_left(self) -> Duration {
        self.triggered_at.plus(Self::TIME).since(Micros::wall_clock())
    }
}

/// What Redis publishes on a topic.
pub enum Published<'a> {
    /// These members' totals have changed.
    Changed(Vec<&'a str>),
    Message {
        text: &'a [u8],
        except: Option<u64>,
        close: Option<u16>,
    },
}

impl Broadcast {
    pub fn new(topic: Topic, text: String, except: Option<u64>) -> Self {
        Self { topic, text, except, close: None, caching: None }
    }

    pub fn pack(&self, bytes: &mut Writer) {
        bytes.byte(2).uint(8, self.except.unwrap_or(0)).uint(2, self.close.unwrap_or(0)).raw(self.text.as_bytes());
    }
}

impl<'a> Published<'a> {
    pub fn unpack(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(bytes);
        match reader.byte()? {
            1 => Ok(Self::Changed(std::iter::from_fn(|| reader.text(2).ok()).collect())),
            2 => Ok(Self::Message {
                except: Some(reader.uint(8)?).filter(|tag| *tag > 0),
                close: Some(reader.uint(2)? as u16).filter(|code| *code > 0),
                text: reader.0,
            }),
            _ => Err(Malformed),
        }
    }
}

/// The members of a topic that appeared or went in one step, as the outbox carries them.
pub struct Transition<'a> {
    pub at: Micros,
    pub topic: Topic,
    /// True for a member that appeared.
    pub crossings: Vec<(&'a str, bool)>,
}

impl<'a> Transition<'a> {
    pub fn unpack(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(bytes);
        reader.version(FORMAT)?;
        let _epoch = reader.small(4)?;
        let at = reader.time()?;
        let topic = Topic::from_text(reader.text(2)?);
        let mut crossings = Vec::new();
        while !reader.is_empty() {
            crossings.push((reader.text(2)?, reader.flag()?));
        }
        Ok(Self { at, topic, crossings })
    }

    pub fn crossing(&self, member: &str) -> Option<bool> {
        self.crossings.iter().find(|(name, _)| *name == member).map(|(_, appeared)| *appeared)
    }
}

/// Something that happened in a channel, as the outbox carries it to the app's webhook.
pub struct Occurrence<'a> {
    pub at: Micros,
    pub topic: Topic,
    /// The webhook's event, as JSON.
    pub event: &'a [u8],
}

impl<'a> Occurrence<'a> {
    pub fn unpack(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(bytes);
        reader.version(FORMAT)?;
        let _epoch = reader.small(4)?;
        let at = reader.time()?;
        let topic = Topic::from_text(reader.text(2)?);
        Ok(Self { at, topic, event: reader.0 })
    }
}
