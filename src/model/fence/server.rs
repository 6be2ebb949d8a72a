//! The server's side: it earns grants, carries them to the gates, and gives way when it cannot serve.

use std::{collections::VecDeque, time::Duration};

use super::{
    Lease, grant,
    machine::{ABSTENTION, Call, Event, Gates, Mark, Reply, SharedGrant, TICK, Time, View, is_past},
    opening::Opening,
};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Server {
    pub(super) next_tick: Time,
    /// The end of this node's grant.
    pub(super) until: Time,
    beat_at: Option<Time>,

    lease: Option<KnownLease>,
    /// When the call to the store left that is still under way.
    renewing_since: Option<Time>,
    /// When the last call left that the store gave a grant for.
    store_granted_at: Option<Time>,
    has_store_failed: bool,
    revoked_since: Option<Time>,
    has_successor_refused: bool,

    /// The latest counts that this node has drawn from its registry: each with when its call left and came back.
    marks: VecDeque<(Mark, Time, Time)>,
    /// Whether the last call of each kind was answered: sharing, and extending.
    has_answered: (bool, bool),
    registry_at: Option<Time>,
    extension_failed_at: Option<Time>,
    opening: Option<Opening>,

    open_since: Option<Time>,
    /// When a node of the region last showed that the home is served, and the registry's count for that.
    served_at: Time,
    served_count: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct KnownLease {
    lease: Option<Lease>,
    /// When the last call left that found it so, and when the first came back.
    sent: Time,
    since: Time,
    /// This node wrote it, and may write the next without reading.
    is_own: bool,
}

/// The step that is being taken.
struct Turn<'a> {
    now: Time,
    view: &'a View,
    calls: &'a mut Vec<Call>,
}

impl Turn<'_> {
    fn eighths(&self, count: u32) -> Duration {
        self.view.period * count / 8
    }
}

impl Server {
    /// `claim` is the lease as this region claimed it, which spares the first renewal a read. Its registry has just
    /// closed the record, so it counts as answering.
    pub fn new(claim: Option<Lease>) -> Self {
        let known = |lease| KnownLease { lease: Some(lease), sent: Time::ZERO, since: Time::ZERO, is_own: true };
        Self { has_answered: (claim.is_some(), false), lease: claim.map(known), ..Self::default() }
    }

    pub(super) fn step(&mut self, now: Time, view: &View, event: Event, calls: &mut Vec<Call>) {
        let turn = &mut Turn { now, view, calls };
        match event {
            Event::Tick => self.tick(turn),
            Event::Answer { call, sent, reply } => self.hear(turn, call, sent, reply),
        }
    }

    fn has_registry(&self) -> bool {
        self.has_answered.0 || self.has_answered.1
    }

    /// The leader keeps the region's grant fresh. Another node steps in when its own runs low.
    fn renews(&self, turn: &Turn) -> bool {
        turn.view.is_leader || self.is_low(turn)
    }

    fn is_low(&self, turn: &Turn) -> bool {
        self.until < turn.now + turn.eighths(3)
    }

    /// The home has not been served for so long that the successor should have it.
    fn is_overdue(&self, turn: &Turn) -> bool {
        let View { period, recovery_time, .. } = *turn.view;
        turn.now >= self.served_at + recovery_time.saturating_sub(period).max(period + ABSTENTION)
    }

    fn tick(&mut self, turn: &mut Turn) {
        self.next_tick = turn.now + TICK.min(turn.eighths(1));
        if !self.is_low(turn) && self.opening.is_none() && !is_past(self.beat_at, turn.eighths(1), turn.now) {
            return;
        }
        self.beat_at = Some(turn.now);
        turn.calls.push(Call::Share { grant: None, has_served: false });
        if self.is_low(turn) || self.opening.is_some() {
            self.extend(turn);
        }
        if self.renews(turn) {
            self.ask_store(turn);
            self.ask_regions(turn);
        }
    }

    fn ask_store(&mut self, turn: &mut Turn) {
        let is_starting = self.registry_at.is_none() && turn.now < turn.view.period;
        if (self.has_registry() || is_starting) && is_past(self.renewing_since, turn.eighths(3), turn.now) {
            let is_own =
                self.lease.as_ref().is_some_and(|known| known.is_own && turn.now < known.since + turn.view.period);
            self.renewing_since = Some(turn.now);
            let renewal = self.renewal(turn).filter(|_| is_own);
            turn.calls.push(renewal.unwrap_or(Call::ReadLease));
        }
    }

    /// An overdue server lets the lease stand still for long enough that the successor can claim it.
    fn renewal(&self, turn: &Turn) -> Option<Call> {
        let View { epoch, period, has_store, .. } = *turn.view;
        let KnownLease { lease, since, .. } = self.lease.as_ref().filter(|_| self.has_registry())?;
        let is_giving_way = self.is_overdue(turn) && turn.now < *since + 4 * period;
        // A lease that is missing may have been claimed before the store lost it.
        if is_giving_way || lease.is_none() && !has_store {
            return None;
        }
        let period = lease.as_ref().map_or(period, |lease| lease.next_period(epoch, period, turn.now - *since));
        Some(Call::SwapLease { old: lease.clone(), new: Lease::renewed(lease.as_ref(), epoch, period)? })
    }

    /// Without a registry a promise buys no service. It only puts the takeover off, until `recovery_time`.
    fn ask_regions(&mut self, turn: &mut Turn) {
        let View { period, recovery_time, .. } = *turn.view;
        let may_recover = !is_past(self.registry_at, recovery_time.saturating_sub(period), turn.now);
        let is_store_late = self.has_store_failed || is_past(self.store_granted_at, period * 5 / 16, turn.now);
        if is_store_late && (self.has_registry() || may_recover) {
            let is_overdue = self.is_overdue(turn);
            turn.calls.push(Call::AskSuccessor { period, is_overdue });
            if self.has_successor_refused && self.has_store_failed && self.has_registry() {
                turn.calls.push(Call::AskEveryone { is_overdue });
            }
        }
    }

    fn hear(&mut self, turn: &mut Turn, call: Call, sent: Time, reply: Reply) {
        match (call, reply) {
            (call @ (Call::ReadLease | Call::SwapLease { .. }), reply) => self.hear_store(turn, call, sent, reply),
            (Call::AskSuccessor { period, .. }, reply) => {
                self.has_successor_refused = reply == Reply::No;
                if reply == Reply::Yes {
                    self.earn(turn, sent + grant(period));
                }
            }
            (Call::AskEveryone { .. }, Reply::Yes) => self.earn(turn, sent + grant(ABSTENTION)),
            (Call::Share { .. }, Reply::Shared { mark, served_at, grant }) => {
                (self.has_answered.0, self.registry_at) = (true, Some(turn.now));
                self.hear_region(turn, (mark, sent, turn.now), served_at, grant);
            }
            (Call::Share { .. }, _) => self.has_answered.0 = false,
            (Call::Extend { .. }, Reply::Gates(gates)) => {
                (self.has_answered.1, self.registry_at) = (true, Some(turn.now));
                self.hear_gates(turn, gates);
            }
            (Call::Extend { .. }, _) => (self.has_answered.1, self.extension_failed_at) = (false, Some(turn.now)),
            (call, reply) => {
                if self.opening.as_mut().is_some_and(|opening| opening.hear(turn.now, &call, sent, &reply)) {
                    self.extend(turn);
                }
            }
        }
    }

    fn hear_store(&mut self, turn: &mut Turn, call: Call, sent: Time, reply: Reply) {
        self.renewing_since.take_if(|since| *since <= sent);
        self.has_store_failed = reply == Reply::Failed;
        let next = match (call, reply) {
            (Call::SwapLease { new, .. }, Reply::Yes) => {
                self.earn_from_store(turn, sent, &new);
                self.lease = Some(KnownLease { lease: Some(new), sent, since: turn.now, is_own: true });
                None
            }
            (Call::SwapLease { old, .. }, reply) => {
                let known = self.lease.as_mut().filter(|known| known.lease == old);
                known.map(|known| known.is_own = false).filter(|()| reply == Reply::No).map(|()| Call::ReadLease)
            }
            (_, Reply::Lease(lease)) if self.lease.as_ref().is_none_or(|known| known.sent <= sent) => {
                self.note_lease(turn, lease, sent);
                self.renewal(turn).filter(|_| self.renews(turn))
            }
            _ => None,
        };
        if let Some(call) = next {
            self.renewing_since = Some(turn.now);
            turn.calls.push(call);
        }
    }

    fn note_lease(&mut self, turn: &mut Turn, lease: Option<Lease>, sent: Time) {
        let View { epoch, period, recovery_time, is_changing, .. } = *turn.view;
        let before = self.lease.take();
        let is_revoked = lease.as_ref().is_some_and(|lease| lease.revocation(epoch).is_some());
        // Another node of this region has renewed it, and did so after this one last asked.
        if let Some((before, lease)) = before.as_ref().zip(lease.as_ref().filter(|lease| lease.epoch == epoch))
            && before.lease.as_ref().is_some_and(|old| old.epoch == epoch && old.beat < lease.beat)
            && !is_revoked
        {
            self.earn_from_store(turn, before.sent, lease);
        }
        self.revoked_since = is_revoked.then(|| self.revoked_since.unwrap_or(turn.now));
        if self.revoked_since.is_some_and(|since| turn.now >= since + recovery_time.max(4 * period)) && !is_changing {
            turn.calls.push(Call::Reclaim);
        } else if is_revoked || lease.as_ref().is_some_and(|lease| lease.epoch > epoch) {
            turn.calls.push(Call::ReadTable);
        }
        let since = before.filter(|before| before.lease == lease).map_or(turn.now, |before| before.since);
        self.lease = Some(KnownLease { lease, sent, since, is_own: false });
    }

    fn earn_from_store(&mut self, turn: &mut Turn, sent: Time, lease: &Lease) {
        self.store_granted_at = self.store_granted_at.max(Some(sent));
        self.earn(turn, sent + grant(lease.period.min(turn.view.period)));
    }

    fn earn(&mut self, turn: &mut Turn, until: Time) {
        if until > self.until.max(turn.now) {
            self.until = until;
            self.extend(turn);
        }
    }

    fn extend(&mut self, turn: &mut Turn) {
        let opens = self.opening.as_mut().and_then(|opening| opening.go_on(turn.now, turn.view, turn.calls));
        turn.calls.push(Call::Extend { until: self.until, opens: opens.unwrap_or_default() });
    }

    /// A grant that another node shares reaches back to any call of this one that the registry counted before it.
    fn hear_region(&mut self, turn: &Turn, drawn: (Mark, Time, Time), served_at: u64, grant: Option<SharedGrant>) {
        self.marks.retain(|(mark, sent, _)| mark.life == drawn.0.life && turn.now < *sent + turn.view.period);
        self.marks.push_back(drawn);
        if let Some(SharedGrant { mark: shared, left }) = grant {
            let earlier = self.marks.iter().filter(|(mark, ..)| mark.life == shared.life && mark.count <= shared.count);
            self.until = earlier.map(|(_, sent, _)| *sent + left).fold(self.until, Time::max);
        }
        if self.served_count.replace(served_at).is_some_and(|before| before < served_at) {
            self.served_at = turn.now;
        }
    }

    fn hear_gates(&mut self, turn: &mut Turn, gates: Gates) {
        let has_served = self.shows_service(turn, &gates);
        if has_served {
            self.served_at = turn.now;
        }
        if self.opening.as_ref().map(Opening::gates) != Some(&gates.unopened) {
            self.opening = Opening::of(gates.unopened, turn.now, turn.view, turn.calls);
        }
        let latest = self.marks.back().filter(|_| self.until > turn.now);
        if let Some((mark, _, came_back)) = latest {
            let grant = Some(SharedGrant { mark: *mark, left: self.until - *came_back });
            turn.calls.push(Call::Share { grant, has_served });
        }
    }

    /// The gates must leave no gap between extensions, and a region that is slow, loses calls to its registry or cannot be
    /// called counts only while no better one stands by.
    fn shows_service(&mut self, turn: &Turn, gates: &Gates) -> bool {
        let View { period, quick, has_store, is_callable, is_successor_fit, .. } = *turn.view;
        self.open_since =
            (!gates.left.is_zero()).then(|| self.open_since.filter(|_| gates.were_open).unwrap_or(turn.now));
        let is_steady =
            gates.left >= turn.eighths(5) || self.open_since.is_some_and(|since| turn.now >= since + period);
        let is_good = gates.round_trip <= quick && is_past(self.extension_failed_at, period, turn.now) && is_callable;
        is_steady && (has_store || !gates.need_store) && (is_good || !is_successor_fit)
    }
}
