//! The successor's side: it watches the lease and its own promises, and takes over in three steps.
//!
//! It claims the lease, closes its record of promises, and commits the routing table once every grant is over. Each
//! step is taken from what the stores show, so any of the region's nodes can finish what another has begun.

use std::time::Duration;

use super::{
    Lease,
    machine::{Call, Event, Promises, Reply, TICK, Time, View, Watch, is_past},
};
use crate::model::routing::Note;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Successor {
    pub(super) next_tick: Time,
    /// Who takes over, and from whom.
    note: Note,
    lease: Option<Seen<Option<Lease>>>,
    record: Option<Seen<Promises>>,
    /// When this node first saw the record in its present life.
    record_since: Time,
    /// When the grants end that came from the lease, and from promises.
    lease_ends: Time,
    promises_end: Time,
    /// The same without the promises to a server that is overdue.
    wanted_promises_end: Time,
    /// A claim or a commit is under way.
    is_writing: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Seen<T> {
    value: T,
    sent: Time,
    came_back: Time,
}

impl Successor {
    /// The note's reason gets the period added.
    pub fn new(note: Note) -> Self {
        let [next_tick, record_since, lease_ends, promises_end, wanted_promises_end] = [Time::ZERO; 5];
        let (lease, record, is_writing) = (None, None, false);
        Self { next_tick, note, lease, record, record_since, lease_ends, promises_end, wanted_promises_end, is_writing }
    }

    pub(super) fn step(&mut self, now: Time, view: &View, event: Event, calls: &mut Vec<Call>) {
        let before = self.watch(view);
        match event {
            Event::Tick => {
                // A node that is not the leader only keeps an eye on a lease that is being renewed.
                let is_relaxed = !view.is_leader && self.lease_ends > now + self.period(view) / 2;
                let closely = (view.period / 16).clamp(TICK / 2, 2 * TICK);
                self.next_tick = now + if is_relaxed { (view.period / 4).min(8 * TICK) } else { closely };
                calls.push(Call::ReadLease);
                // The lease is read more often than that, since each moment counts towards a takeover.
                let is_due = is_past(self.record.as_ref().map(|seen| seen.sent), TICK * 3 / 4, now);
                calls.extend(is_due.then(|| Call::Watch(before.clone())));
            }
            Event::Answer { sent, reply: Reply::Lease(lease), .. } => self.see_lease(now, view, lease, sent),
            Event::Answer { sent, reply: Reply::Promises(record), .. } => self.see_record(now, record, sent),
            Event::Answer { call: Call::SwapLease { new, .. }, reply, .. } => {
                self.is_writing = false;
                if reply != Reply::Yes {
                    return;
                }
                self.lease = Some(Seen { value: Some(new), sent: now, came_back: now });
            }
            Event::Answer { call: Call::TakeOver(_), .. } => return self.is_writing = false,
            Event::Answer { .. } => return,
        }
        let watch = self.watch(view);
        if watch.closes && !before.closes || watch.vouches_for.is_some() && before.vouches_for.is_none() {
            calls.push(Call::Watch(watch));
        }
        if let Some((due, call)) = self.next_step(now, view).filter(|_| !self.is_writing) {
            self.is_writing = now >= due;
            if self.is_writing { calls.push(call) } else { self.next_tick = self.next_tick.min(due) }
        }
    }

    /// A lease that is missing has taken its period with it, so the longest is assumed.
    fn period(&self, view: &View) -> Duration {
        let named = |seen: &Seen<Option<Lease>>| seen.value.as_ref().map_or(view.recovery_time, |lease| lease.period);
        self.lease.as_ref().map_or(view.period, named).max(view.period)
    }

    fn watch(&self, view: &View) -> Watch {
        let lease = self.lease.as_ref().and_then(|seen| Some((seen.value.as_ref()?, seen.sent)));
        let closes = lease.is_some_and(|(lease, _)| lease.revocation(view.epoch).is_some());
        let is_unclaimed = lease.is_some_and(|(lease, sent)| lease.epoch <= view.epoch && sent >= self.record_since);
        let record = self.record.as_ref().map(|seen| &seen.value);
        Watch {
            after: record.map(|record| record.mark).unwrap_or_default(),
            vouches_for: record
                .filter(|record| !record.is_sure && is_unclaimed && !closes)
                .map(|record| record.mark.life),
            closes,
            beat: lease.map_or(0, |(lease, _)| lease.beat),
            period: self.period(view),
        }
    }

    fn see_lease(&mut self, now: Time, view: &View, lease: Option<Lease>, sent: Time) {
        if self.lease.as_ref().is_some_and(|seen| sent < seen.sent) {
            return;
        }
        let beat = |lease: &Option<Lease>| lease.as_ref().map(|lease| lease.beat);
        // While this node could not see the store, the server may have missed it too.
        let is_still = |seen: Seen<_>| beat(&seen.value) == beat(&lease) && now < seen.came_back + view.period;
        let has_stood_still = self.lease.take().is_some_and(is_still);
        self.lease = Some(Seen { value: lease, sent, came_back: now });
        if !has_stood_still {
            self.lease_ends = now + self.period(view);
        }
    }

    fn see_record(&mut self, now: Time, record: Promises, sent: Time) {
        let before = self.record.as_ref();
        if before.is_some_and(|seen| sent < seen.sent) {
            return;
        }
        if before.is_none_or(|seen| seen.value.mark.life != record.mark.life) {
            self.record_since = now;
        }
        if !record.period.is_zero() {
            self.promises_end = self.promises_end.max(now + record.period);
        }
        if record.is_wanted {
            self.wanted_promises_end = self.promises_end;
        }
        self.record = Some(Seen { value: record, sent, came_back: now });
    }

    /// The write that comes next, and when it is due.
    fn next_step(&self, now: Time, view: &View) -> Option<(Time, Call)> {
        let (lease, record) = self.lease.as_ref().zip(self.record.as_ref())?;
        let period = self.period(view);
        // The record may have lost a promise just before this node first saw it.
        let lease_ends = self.lease_ends.max(self.record_since + period);
        let unused = Lease { epoch: view.epoch, beat: 0, period, revoked: None };
        let current = lease.value.as_ref().unwrap_or(&unused);
        if let Some(note) = current.revocation(view.epoch) {
            return record.value.is_closed.then(|| (lease_ends.max(self.promises_end), Call::TakeOver(note.clone())));
        }
        let is_current = current.epoch <= view.epoch && now < lease.came_back.min(record.came_back) + view.period / 2;
        let is_known = lease.value.is_some() || view.has_run && view.has_store;
        let promises_end = if view.is_successor_fit { self.wanted_promises_end } else { self.promises_end };
        (view.may_take_over && is_current && is_known).then(|| {
            let reason = format!("{} {}", self.note.reason, humantime::format_duration(period));
            let new = current.revoked(view.epoch, Note { reason, ..self.note.clone() });
            // The last renewal took half a round trip to be seen, and the claim takes the other half to arrive.
            let round_trip = (lease.came_back - lease.sent).min(period / 8);
            ((lease_ends - round_trip).max(promises_end), Call::SwapLease { old: lease.value.clone(), new })
        })
    }
}
