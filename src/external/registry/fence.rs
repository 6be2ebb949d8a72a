//! The fence's calls to a registry: its record of promises, its shared grant, and its gates' deadlines.

use std::time::Duration;

use redis::Value;

use super::{
    Registry,
    keys::{self, Key},
};
use crate::{
    external::transport::{
        redis::{bytes, integer},
        script::{Script, Step, script},
    },
    model::{
        fence::{ABSTENTION, Mark, Promises, Reply, SharedGrant, Watch},
        names::{Epoch, Region},
        operation::Fault,
        packing::{Malformed, Reader, Writer},
        primaries::Identity,
        time::Micros,
    },
};

script!(PROMISE, "fence/promise");
script!(ABSTAIN, "fence/abstain");
script!(CLEAR, "fence/clear_promises");
script!(WATCH, "fence/watch_promises");
script!(SHARE, "fence/share_grant");
script!(EXTEND, "fence/extend_gate");
script!(STAND_DOWN, "fence/stand_down");

/// One of the fence's scripts on one key, with its argument and the way to read its reply.
pub(crate) struct FenceStep {
    pub script: &'static Script,
    pub step: Step,
    pub read: fn(Value) -> Result<Reply, Malformed>,
}

/// A gate after an extension.
#[derive(Clone, Copy)]
pub(crate) struct Extended {
    pub now: Micros,
    pub era: u32,
    pub is_unopened: bool,
    pub is_loading: bool,
    pub was_open: bool,
    pub left: Duration,
}

impl FenceStep {
    fn on_record(script: &'static Script, home: &Region, argument: &mut Writer) -> Self {
        let read = |reply| Ok(if integer(reply) == 1 { Reply::Yes } else { Reply::No });
        Self { script, step: Step::on_key(keys::promise(home), argument.finish()), read }
    }

    pub fn promise(home: &Region, term: u64, period: Duration, is_overdue: bool) -> Self {
        Self::on_record(&PROMISE, home, Writer::default().uint(7, term).duration(period).byte(is_overdue))
    }

    pub fn abstain(home: &Region, term: u64, is_overdue: bool) -> Self {
        Self { script: &ABSTAIN, ..Self::promise(home, term, ABSTENTION, is_overdue) }
    }

    pub fn clear(home: &Region, term: u64, outwaited: Option<u64>) -> Self {
        let read = |reply| Ok(Reply::Cleared(Some(integer(reply) as u64).filter(|count| *count > 0)));
        Self { read, ..Self::on_record(&CLEAR, home, Writer::default().uint(7, term).uint(7, outwaited.unwrap_or(0))) }
    }

    /// `nonce` is random.
    pub fn watch(home: &Region, term: u64, watch: &Watch, nonce: [u8; 8]) -> Self {
        let mut argument = Writer::default();
        write_mark(argument.raw(&nonce).uint(7, term), watch.after);
        argument.sized(1, watch.vouches_for.as_ref().map_or(&[][..], |life| life)).byte(watch.closes);
        Self { read: promises, ..Self::on_record(&WATCH, home, argument.uint(7, watch.beat).duration(watch.period)) }
    }

    pub fn share(home: &Region, epoch: Epoch, grant: Option<SharedGrant>, has_served: bool, nonce: [u8; 8]) -> Self {
        let mut argument = Writer::default();
        argument.raw(&nonce).byte(has_served).uint(4, epoch.0);
        if let Some(SharedGrant { mark, left }) = grant {
            write_mark(&mut argument, mark).duration(left);
        }
        Self { script: &SHARE, step: Step::on_key(keys::grant(home), argument.finish()), read: shared }
    }
}

/// None of these heeds an open breaker, which requests may have tripped.
impl Registry {
    pub(crate) async fn run_for_fence(&self, FenceStep { script, step, read }: FenceStep) -> Result<Reply, Fault> {
        self.unless_barred()?;
        Ok(read(self.redis.run_despite_breaker(script, step).await?)?)
    }

    /// `deadlines` has each partition's deadline by its own clock, and the era in which it may get its first.
    pub(crate) async fn extend_gates(
        &self,
        home: &Region,
        epoch: Epoch,
        left: Duration,
        deadlines: &[(Micros, u32)],
    ) -> Result<Vec<Option<Extended>>, Fault> {
        self.unless_barred()?;
        let step = |(partition, (deadline, era)): (u16, &(Micros, u32))| {
            let argument = Writer::default().uint(7, deadline.0).uint(4, *era).finish();
            self.layout.partition_step(home, partition, &[Key::Gate], argument)
        };
        let (common, steps) =
            (Writer::default().uint(4, epoch.0).duration(left).finish(), (0..).zip(deadlines).map(step));
        let replies = self.redis.run_all(&EXTEND, &common, steps.collect::<Vec<_>>()).await;
        if replies.iter().all(Result::is_err) {
            return Err(Fault::RegistryUnavailable);
        }
        Ok(replies.into_iter().map(|reply| extended(Reader(&bytes(reply.ok()?))).ok()).collect())
    }

    /// Shuts each gate for `rest`, or with an era begins that. Another process may be the primary, so all connections
    /// are made again.
    pub(crate) async fn stand_down(&self, home: &Region, rest: Duration, gates: &[(u16, Identity, Option<u32>)]) {
        let step = |(partition, Identity { era, process }, new_era): &(u16, Identity, Option<u32>)| {
            let mut argument = Writer::default();
            argument.uint(4, *era).sized(1, process.map(|id| format!("{id:016x}")).unwrap_or_default());
            self.layout.partition_step(home, *partition, &[Key::Gate], argument.uint(4, new_era.unwrap_or(0)).finish())
        };
        let (common, steps) = (Writer::default().duration(rest).finish(), gates.iter().map(step).collect::<Vec<_>>());
        let _done_again_next_round = self.redis.run_all(&STAND_DOWN, &common, steps).await;
        if !self.is_cluster() {
            self.redis.target().doubt();
        }
    }

    fn unless_barred(&self) -> Result<(), Fault> {
        if self.redis.breaker().is_barred() { Err(Fault::RegistryUnavailable) } else { Ok(()) }
    }
}

fn write_mark(argument: &mut Writer, mark: Mark) -> &mut Writer {
    argument.raw(&mark.life).uint(7, mark.count)
}

fn read_mark(reader: &mut Reader) -> Result<Mark, Malformed> {
    Ok(Mark { life: reader.array()?, count: reader.uint(7)? })
}

fn read_duration(reader: &mut Reader) -> Result<Duration, Malformed> {
    reader.uint(7).map(Duration::from_micros)
}

fn promises(reply: Value) -> Result<Reply, Malformed> {
    let reply = bytes(reply);
    let reader = &mut Reader(&reply);
    if reader.is_empty() {
        return Ok(Reply::No);
    }
    let (mark, period) = (read_mark(reader)?, read_duration(reader)?);
    Ok(Reply::Promises(Promises {
        mark,
        period,
        is_wanted: reader.flag()?,
        is_sure: reader.flag()?,
        is_closed: reader.flag()?,
    }))
}

fn shared(reply: Value) -> Result<Reply, Malformed> {
    let reply = bytes(reply);
    let reader = &mut Reader(&reply);
    let (mark, served_at) = (read_mark(reader)?, reader.uint(7)?);
    let grant =
        (!reader.is_empty()).then(|| Ok(SharedGrant { mark: read_mark(reader)?, left: read_duration(reader)? }));
    Ok(Reply::Shared { mark, served_at, grant: grant.transpose()? })
}

fn extended(mut reader: Reader) -> Result<Extended, Malformed> {
    Ok(Extended {
        now: reader.time()?,
        era: reader.small(4)?,
        is_unopened: reader.flag()?,
        is_loading: reader.flag()?,
        was_open: reader.flag()?,
        left: read_duration(&mut reader)?,
    })
}
