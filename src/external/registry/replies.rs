//! Decodes what the pool scripts reply.

use redis::Value;

use crate::{
    external::transport::redis::{bytes, integer, items},
    model::{
        attributes,
        names::Handle,
        operation::{Admission, Decline, Fault, Found, Listing, Outcome, Place},
        packing::{Malformed, Reader},
        session::{Ending, Record, Session},
        time::Micros,
    },
};

pub struct Reply {
    pub verdict: Verdict,
    /// The packed step that went to the outbox; empty when nothing happened.
    pub step: Vec<u8>,
    /// The gate's era, or 0 from a script that took a short way.
    pub era: u32,
}

#[derive(Debug)]
pub enum Verdict {
    Decided(Outcome),
    /// Nothing was left to end. This packed ending stands.
    EndedBefore(Vec<u8>),
    /// The step did a part, or met a change. Ask again, for sessions started after this time.
    Again(Micros),
}

/// Why a script did not get to the pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Halt {
    /// No node has looked at the gate lately.
    Unmaintained,
    /// The pool must first be loaded from the mirror, for this era.
    Unloaded(u32),
    Fault(Fault),
}

impl<T: Into<Fault>> From<T> for Halt {
    fn from(fault: T) -> Self {
        Self::Fault(fault.into())
    }
}

impl Halt {
    pub fn fault(self) -> Fault {
        match self {
            Self::Fault(fault) => fault,
            Self::Unmaintained | Self::Unloaded(_) => Fault::RegistryUnavailable,
        }
    }
}

pub(super) fn decode(value: Value) -> Result<Reply, Halt> {
    let mut parts = items(value);
    let [word, payload, step] = std::array::from_fn(|_| parts.next().map(bytes).unwrap_or_default());
    let mut reader = Reader(&payload);
    let verdict = match word.as_slice() {
        b"unmaintained" => return Err(Halt::Unmaintained),
        b"unloaded" => return Err(Halt::Unloaded(reader.small(4)?)),
        b"not_served" => return Err(Fault::NotServed.into()),
        b"closed" => return Err(Fault::HandingOver.into()),
        b"fenced" => return Err(Fault::Fenced.into()),
        b"again" => Verdict::Again(reader.time().unwrap_or_default()),
        b"done" if !payload.is_empty() => Verdict::EndedBefore(payload),
        word => Verdict::Decided(outcome(word, reader)?),
    };
    Ok(Reply { verdict, step, era: parts.next().map_or(0, integer) as u32 })
}

fn outcome(word: &[u8], mut reader: Reader) -> Result<Outcome, Malformed> {
    Ok(match word {
        b"done" => Outcome::Done,
        b"superseded" => Outcome::Superseded,
        b"admitted" => Outcome::Admitted(Admission {
            handle: Handle::read(&mut reader)?,
            generation: reader.uint(2)? as u16,
            refreshed: reader.flag()?,
            limit: reader.small(3)?,
            active: reader.small(3)?,
            evicted: Vec::new(),
            // Only the general start says.
            overage: reader.flag().unwrap_or(false),
            borrowed_until: reader.time().ok().filter(|time| time.0 > 0),
        }),
        b"found" => Outcome::Found(Box::new(found(reader)?)),
        b"limit_reached" => Outcome::LimitReached(listing(reader)?),
        b"rule_broken" => Outcome::LimitReached(Listing { rule: Some(reader.text(1)?.into()), ..listing(reader)? }),
        b"queued" => {
            let place = Place { position: reader.small(3)?, ask_again_in_seconds: reader.small(3)? };
            Outcome::LimitReached(Listing { place: Some(place), ..listing(reader)? })
        }
        b"borrowed" => Outcome::Declined(Decline::Borrowed),
        b"all_borrowed" => Outcome::Declined(Decline::AllBorrowed),
        b"no_machine" => Outcome::Declined(Decline::NoMachine),
        b"listed" => Outcome::Listed(listing(reader)?),
        b"ended" => Outcome::Ended(Ending::unpack(reader.0)?),
        b"awaited" => Outcome::Awaited,
        b"rotated" => Outcome::Rotated { generation: reader.uint(2)? as u16 },
        b"invited" => Outcome::Invited { expires_at: reader.time()? },
        b"moved_out" => Outcome::MovedOut { limit: reader.optional(3)? },
        b"rate_limited" => Outcome::RateLimited { retry_after_ms: reader.uint(7)?.div_ceil(1000) },
        b"too_many_tokens" => Outcome::TooManyTokens { retry_after_ms: reader.uint(7)?.div_ceil(1000) },
        b"not_home" => Outcome::NotHome,
        b"not_yours" => Outcome::Declined(Decline::NotYours),
        b"not_leader" => Outcome::Declined(Decline::NotLeader),
        b"group_full" => Outcome::Declined(Decline::GroupFull),
        b"invitation_expired" => Outcome::Declined(Decline::InvitationExpired),
        b"rotated_too_often" => Outcome::Declined(Decline::RotatedTooOften),
        _ => return Err(Malformed),
    })
}

fn found(mut reader: Reader) -> Result<Found, Malformed> {
    let handle = Handle::read(&mut reader)?;
    let record = Record::unpack(reader.sized(2)?)?;
    Ok(Found {
        session: Session::of_record(handle, &record)?,
        ttl_seconds: record.ttl_seconds,
        machine: attributes::find(record.attributes, attributes::MACHINE).map(String::from),
        revision: reader.small(3)?,
        owner: reader.text(1)?.into(),
        data: Some(reader.text(4)?).filter(|data| !data.is_empty()).map(String::from),
        members: Session::unpack_all(reader)?,
    })
}

fn listing(mut reader: Reader) -> Result<Listing, Malformed> {
    Ok(Listing {
        limit: reader.small(3)?,
        is_limit_unknown: reader.flag()?,
        overridden: reader.flag()?,
        active: reader.small(3)?,
        next_lapse_at: Some(reader.time()?).filter(|time| time.0 > 0),
        more: reader.flag()?,
        sessions: Session::unpack_all(reader)?,
        rule: None,
        place: None,
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::external::transport::layouts::tests::pack;

    #[test]
    fn an_admission_is_read_as_the_scripts_write_it() {
        let handle = Handle::mint();
        let fields = json!({"handle": handle.bytes(), "generation": 2, "refreshed": 1, "limit": 4, "count": 3});
        let admission = Admission {
            handle,
            generation: 2,
            refreshed: true,
            limit: 4,
            active: 3,
            evicted: Vec::new(),
            overage: false,
            borrowed_until: None,
        };
        assert_eq!(outcome(b"admitted", Reader(&pack("admitted", fields))).unwrap(), Outcome::Admitted(admission));
    }
}
