//! Makes the calls that a home's fence asks for.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Fences, deadlines::Deadlines};
use crate::{
    external::{
        global::Stored,
        peer::calls::{Abstain, Plea},
        registry::FenceStep,
    },
    failover::successors::retired,
    model::{
        fence::{self, ABSTENTION, Call, Lease, Reply, Unopened},
        names::Region,
        operation::Fault,
        routing::{Note, Row, Table},
    },
    sessions::InboxState,
};

const WARN_EVERY: Duration = Duration::from_secs(60);

pub(super) struct Caller<'a> {
    fences: &'a Arc<Fences>,
    home: &'a Region,
    /// The zero of the fence's time.
    began: Instant,
    deadlines: Deadlines,
    /// The lease with its bytes, which a later release may write differently.
    last_read: Mutex<Option<Stored<Lease>>>,
    warned_at: Mutex<Option<Instant>>,
}

fn answer(is_yes: bool) -> Reply {
    if is_yes { Reply::Yes } else { Reply::No }
}

impl<'a> Caller<'a> {
    pub fn new(fences: &'a Arc<Fences>, home: &'a Region, began: Instant) -> Self {
        Self { fences, home, began, deadlines: Default::default(), last_read: None.into(), warned_at: None.into() }
    }

    pub async fn call(&self, call: &Call, row: &Row) -> Reply {
        let (home, routing) = (self.home, &self.fences.routing);
        let reply = match call {
            Call::ReadLease => self.noted("reading its lease", self.read_lease().await),
            Call::SwapLease { old, new } => self.noted("writing its lease", self.swap_lease(old, new, row).await),
            Call::ReadTable => self.read_table(row).await,
            Call::TakeOver(note) => self.noted("taking it over", Box::pin(self.take_over(row, note)).await),
            Call::Reclaim => Box::pin(self.reclaim(row)).await,
            Call::AskSuccessor { period, is_overdue } => {
                self.unless_retired(row, self.fences.promises.ask_successor(home, row, *period, *is_overdue)).await
            }
            Call::AskEveryone { is_overdue } => Ok(answer(Box::pin(self.ask_everyone(row, *is_overdue)).await)),
            _ if routing.registry_id().is_none() => Err(Fault::RegistryUnavailable),
            Call::Share { grant, has_served } => {
                self.on_registry(FenceStep::share(home, row.epoch, *grant, *has_served, rand::random())).await
            }
            Call::Extend { until, opens } => self.extend(row, self.began + *until, opens).await,
            Call::Clear { outwaited } => self.on_registry(FenceStep::clear(home, row.term, *outwaited)).await,
            Call::Watch(watch) => self.on_registry(FenceStep::watch(home, row.term, watch, rand::random())).await,
        };
        if let (Call::SwapLease { new: lease, .. }, Ok(Reply::Yes)) | (_, Ok(Reply::Lease(Some(lease)))) =
            (call, &reply)
        {
            self.note_claim(lease, row);
        }
        reply.unwrap_or(Reply::Failed)
    }

    /// What the next epoch begins with is read while the takeover is committed.
    fn note_claim(&self, lease: &Lease, row: &Row) {
        let is_claimed = lease.revocation(row.epoch).is_some() && row.served_by != self.fences.services.region;
        if is_claimed && self.fences.claims.lock().insert(self.home.clone(), lease.clone()).as_ref() != Some(lease) {
            tokio::spawn(self.fences.enforcer.clone().read_primaries_ahead(self.home.clone()));
        }
    }

    fn noted(&self, work: &'static str, result: Result<Reply, Fault>) -> Result<Reply, Fault> {
        self.fences.chores.note_setback(self.home, work, Some(result.as_ref().map(drop).map_err(|fault| *fault)));
        result
    }

    async fn on_registry(&self, step: FenceStep) -> Result<Reply, Fault> {
        self.fences.services.registry.run_for_fence(step).await
    }

    async fn read_lease(&self) -> Result<Reply, Fault> {
        let stored = self.fences.services.global.get::<Lease>(&Lease::name(self.home)).await?;
        self.last_read.lock().clone_from(&stored);
        Ok(Reply::Lease(stored.map(|stored| stored.value)))
    }

    async fn swap_lease(&self, old: &Option<Lease>, new: &Lease, row: &Row) -> Result<Reply, Fault> {
        let as_read = self.last_read.lock().clone().filter(|stored| Some(&stored.value) == old.as_ref());
        let (expected, sent) = (as_read.or_else(|| old.clone().map(Stored::written)), Instant::now());
        let is_written = self.fences.services.global.swap(&Lease::name(self.home), expected.as_ref(), new).await?;
        let (period, took) = (self.fences.period_of(row), sent.elapsed());
        let mut warned_at = self.warned_at.lock();
        if !fence::is_steady(period, took) && warned_at.is_none_or(|at| at.elapsed() >= WARN_EVERY) {
            let (home, millis, period) = (self.home, took.as_millis(), humantime::format_duration(period));
            tracing::warn!(
                "writing the lease of {home} took {millis} ms, too long for a failover.takeover_after of {period}"
            );
            *warned_at = Some(Instant::now());
        }
        Ok(answer(is_written))
    }

    /// Without the store, the successor's table will do: the grants then come from there too.
    async fn read_table(&self, row: &Row) -> Result<Reply, Fault> {
        let Err(fault) = Box::pin(self.fences.routing.update(|_| None::<()>)).await else { return Ok(Reply::Yes) };
        let Some(successor) = &row.successor else { return Ok(Reply::Yes) };
        Box::pin(self.fences.pings.ping(successor)).await.map(|_| Reply::Yes).ok_or(fault)
    }

    async fn take_over(&self, row: &Row, note: &Note) -> Result<Reply, Fault> {
        let (now, standbys) = (self.fences.routing.clocks.now(), self.fences.services.config().standbys());
        let take = |table: &mut Table| table.take_over(self.home, row.term, now, note.clone(), &standbys);
        let is_made = self.fences.routing.update_at_once(take).await?.is_some();
        // This task ends with the epoch that it watched.
        let fences = self.fences.clone();
        tokio::spawn(async move { fences.pings.spread_table().await });
        Ok(answer(is_made))
    }

    async fn reclaim(&self, row: &Row) -> Result<Reply, Fault> {
        let is_made = self.fences.routing.update(|table| table.reclaim(self.home, row.term)).await?.is_some();
        if is_made {
            tracing::warn!("the takeover of {} was never finished, so it stays here, in a new epoch", self.home);
        }
        Ok(answer(is_made))
    }

    /// This binds the next successor too, so it counts in a term that is retired.
    async fn ask_everyone(&self, row: &Row, is_overdue: bool) -> bool {
        let (services, table) = (&self.fences.services, self.fences.routing.table());
        let call = &Abstain(Plea { is_overdue, promise: self.fences.promises.promise_for(self.home, row, ABSTENTION) });
        let others = table.rows.keys().filter(|region| services.config().regions.contains_key(*region));
        let asks = others.filter(|region| **region != services.region).map(|region| services.peers.send(region, call));
        join_all(asks.collect::<Vec<_>>()).await.iter().all(|reply| *reply == Ok(true))
    }

    /// A term's promises stop counting here before the table names another successor.
    async fn unless_retired(&self, row: &Row, ask: impl Future<Output = Result<bool, Fault>>) -> Result<Reply, Fault> {
        let name = retired(self.home, row.term);
        let (is_promised, note) = tokio::join!(Box::pin(ask), self.fences.services.registry.note(&name));
        Ok(answer(note?.is_none() && is_promised?))
    }

    async fn extend(&self, row: &Row, until: Instant, opens: &Unopened) -> Result<Reply, Fault> {
        let registry = &self.fences.services.registry;
        // A shard that fails over gets `recovery_time` more than a whole registry, since its owners are only some.
        let spares_some =
            self.fences.maintainer.longest_lapse(self.home) < self.fences.services.config().failover.recovery_time;
        let replaced = self.fences.enforcer.replaced_partitions(self.home, row.epoch);
        let mut gates =
            self.deadlines.extend(registry, (self.home, row.epoch), until, (opens, &replaced), spares_some).await?;
        gates.need_store |= self.fences.enforcer.inboxes.of(self.home) == InboxState::Waiting;
        if !gates.were_open && !gates.left.is_zero() {
            registry.maintenance().hurry();
        }
        Ok(Reply::Gates(gates))
    }
}
