//! What a server makes sure of before gates get their first deadline: in a new epoch, and after its registry has
//! lost data.
//!
//! The registry may have forgotten that it was closed for a hand-over, so the node reads the routing table again. And
//! this region may have abstained for an earlier server, so it waits that out.

use super::machine::{ABSTENTION, Call, Reply, Time, Unopened, View};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Opening {
    gates: Unopened,
    /// Only calls that left since then count.
    since: Time,
    has_table: bool,
    record: Record,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Record {
    Unknown,
    /// With its count, and when it is over.
    Abstaining(u64, Time),
    Clear,
}

impl Opening {
    pub fn of(gates: Unopened, now: Time, view: &View, calls: &mut Vec<Call>) -> Option<Self> {
        let opening =
            (!gates.is_empty()).then_some(Self { gates, since: now, has_table: false, record: Record::Unknown })?;
        opening.go_on(now, view, calls);
        Some(opening)
    }

    pub fn gates(&self) -> &Unopened {
        &self.gates
    }

    /// Asks for what is missing. Gives the gates once they may open.
    pub fn go_on(&self, now: Time, view: &View, calls: &mut Vec<Call>) -> Option<Unopened> {
        calls.extend((!self.has_table).then_some(Call::ReadTable));
        match self.record {
            Record::Unknown => calls.push(Call::Clear { outwaited: None }),
            Record::Abstaining(count, end) if now >= end => calls.push(Call::Clear { outwaited: Some(count) }),
            _ => {}
        }
        // A home in its first epoch has had no earlier server.
        let may_have_lost_one = view.epoch.0 > 1 && view.registry_age < ABSTENTION;
        (self.is_informed() && !view.is_changing && !may_have_lost_one).then(|| self.gates.clone())
    }

    fn is_informed(&self) -> bool {
        self.has_table && self.record == Record::Clear
    }

    /// Returns whether this was the last answer that was missing.
    pub fn hear(&mut self, now: Time, call: &Call, sent: Time, reply: &Reply) -> bool {
        let was_informed = self.is_informed();
        match (call, reply, self.record) {
            _ if sent < self.since => {}
            (Call::ReadTable, Reply::Yes, _) => self.has_table = true,
            (_, Reply::Cleared(None), _) => self.record = Record::Clear,
            (_, Reply::Cleared(Some(count)), Record::Abstaining(known, _)) if known == *count => {}
            (_, Reply::Cleared(Some(count)), _) => self.record = Record::Abstaining(*count, now + ABSTENTION),
            _ => {}
        }
        self.is_informed() && !was_informed
    }
}
