//! What one atomic step did to a pool, as `lua/lib/events.lua` writes it to the outbox.

use super::{
    names::{Epoch, Handle, Pool, Region},
    packing::{Malformed, Reader},
    session::{Ending, Reason},
    time::Micros,
};

pub(crate) const FORMAT: u8 = 1;

/// The order gives each kind its stored code, from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Started = 1,
    Ended,
    /// A slot's record, data or group is different now.
    Changed,
    /// With the name of the rule in `data`, if one was the cause.
    Refused,
    /// A guest joined a group.
    Joined,
    /// A member of a group ended. The slot may live on.
    Left,
    /// A group's slot ended, after each of its members.
    Closed,
    /// The pool's limit override or its refusal after a move, packed in `data`.
    Settings,
    /// Several devices use one session.
    Shared,
    /// A seat was borrowed, or made an ordinary one again.
    Borrowed,
}

impl Kind {
    pub(crate) const ALL: [Self; 10] = {
        use Kind::*;
        [Started, Ended, Changed, Refused, Joined, Left, Closed, Settings, Shared, Borrowed]
    };
}

#[derive(Debug)]
pub struct Step<'a> {
    pub epoch: Epoch,
    pub at: Micros,
    pub pool: Pool,
    pub mirrored: bool,
    /// The most slots that the pool may rightly hold after this step.
    pub capacity: u32,
    pub owner: &'a str,
    pub events: Vec<Event<'a>>,
}

#[derive(Debug)]
pub struct Event<'a> {
    pub kind: Kind,
    pub handle: Handle,
    pub record: &'a [u8],
    /// A packed [`Ending`], for the kinds that end something. A live session's may have its plan's limit here.
    pub ending: &'a [u8],
    pub data: &'a [u8],
    /// A slot's packed members, or for a member the slot's handle.
    pub group: &'a [u8],
}

impl<'a> Step<'a> {
    pub fn unpack(home: &Region, bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(bytes);
        reader.version(FORMAT)?;
        let mut step = Self {
            epoch: Epoch(reader.small(4)?),
            at: reader.time()?,
            pool: Pool::read(home, &mut reader)?,
            mirrored: reader.flag()?,
            capacity: reader.small(3)?,
            owner: reader.text(1)?,
            events: Vec::new(),
        };
        while !reader.is_empty() {
            step.events.push(Event::read(&mut reader)?);
        }
        Ok(step)
    }

    /// The sessions that this step ended.
    pub fn endings(&self) -> impl Iterator<Item = (&Event<'a>, Ending)> {
        let ended = self.events.iter().filter(|event| matches!(event.kind, Kind::Ended | Kind::Left));
        ended.filter_map(|event| Some((event, Ending::unpack(event.ending).ok()?)))
    }
}

impl<'a> Event<'a> {
    fn read(reader: &mut Reader<'a>) -> Result<Self, Malformed> {
        let code = reader.byte()?;
        Ok(Self {
            kind: Kind::ALL.into_iter().find(|kind| *kind as u8 == code).ok_or(Malformed)?,
            handle: Handle::read(reader)?,
            record: reader.sized(2)?,
            ending: reader.sized(2)?,
            data: reader.sized(4)?,
            group: reader.sized(4)?,
        })
    }

    pub fn reason(&self) -> Option<Reason> {
        Reason::from_code(*self.ending.first()?).ok()
    }

    pub(crate) fn limit(&self) -> Option<u32> {
        self.ending.try_into().ok().filter(|bytes: &[u8; 4]| bytes[0] == 0).map(u32::from_be_bytes)
    }

    /// The slot that the event's session is in.
    pub fn slot(&self) -> Handle {
        match self.kind {
            Kind::Joined | Kind::Left => Handle::read(&mut Reader(self.group)).unwrap_or(self.handle),
            _ => self.handle,
        }
    }
}
