//! One typed function for each script that works on a pool. Those that admit a session are in `starts`.

use std::time::Duration;

use super::{
    Registry,
    heartbeats::HEARTBEAT,
    keys::Key,
    replies::{Halt, Reply, decode},
};
use crate::{
    config::{MAX_LIMIT, Policy},
    external::transport::{
        redis::{bytes, integer, items},
        script::{Script, script},
    },
    model::{
        mirror::{Content, Item},
        names::{Handle, Owner, Pool, Region},
        operation::{Fault, List, Mark, Revoke, Rights, Selection},
        packing::{Reader, Writer},
        revocation::Once,
        session::Reason,
        session_id::SessionId,
        time::Micros,
    },
};

script!(pub(super) START, "sessions/start", decides);
script!(TOUCH, "sessions/touch", decides);
script!(FOLLOW, "sessions/follow", decides);
script!(BORROW, "sessions/borrow", decides);
script!(FINISH, "sessions/finish", decides);
script!(REVOKE, "sessions/revoke", decides);
script!(LIST, "sessions/list", decides);
script!(WRITE_DATA, "sessions/write_data", decides);
script!(ROTATE, "sessions/rotate", decides);
script!(INVITE, "sessions/invite", decides);
script!(SET_LIMIT, "sessions/set_limit", decides);
script!(MOVE_OUT, "sessions/move_out", decides);
script!(POSTPONE, "expiry/postpone", decides);
script!(TAKE_DUE, "expiry/take_due", decides);
script!(SWEEP, "expiry/sweep", decides);
script!(LOAD, "failover/load", decides);
script!(COPY, "failover/copy", decides);
script!(ERASE, "sessions/erase", decides);

/// How a policy's sessions are kept, which every script needs to know.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Retention {
    pub mirrored: bool,
    pub ttl: Duration,
    pub lifetime: Option<Duration>,
}

impl Retention {
    /// Without its policy a pool is kept for long: another node may know the policy already.
    pub fn of(policy: Option<&Policy>) -> Self {
        policy.map_or(Self { mirrored: true, ttl: Duration::from_secs(30 * 86_400), lifetime: None }, |policy| Self {
            mirrored: policy.mirror,
            ttl: policy.ttl,
            lifetime: policy.max_lifetime,
        })
    }

    pub(super) fn write(self, argument: &mut Writer) -> &mut Writer {
        argument.byte(self.mirrored).duration(self.ttl).duration(self.lifetime.unwrap_or_default())
    }
}

/// A plan's limit. It is a guess while the plans database is away.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limit {
    pub slots: u32,
    pub is_guess: bool,
}

pub(super) type Replied = Result<Reply, Halt>;

/// `via` is the tag of the region that a request came through, or 0.
impl Registry {
    /// Call it only after a round of [`Self::maintenance`].
    pub async fn preload_scripts(&self) {
        let scripts =
            [&HEARTBEAT, &TOUCH, &START, &FINISH, &REVOKE, &LIST, &WRITE_DATA, &TAKE_DUE, &SWEEP, &LOAD, &COPY];
        self.redis.preload(&scripts).await;
    }

    pub async fn extend(&self, id: &SessionId, retention: Retention, via: u8, awaited: bool) -> Replied {
        self.on_session(&TOUCH, id, retention, |argument| argument.raw(&[via, 1, 0, 0, awaited.into()])).await
    }

    pub async fn watch(&self, id: &SessionId, retention: Retention, awaited: bool) -> Replied {
        self.on_session(&TOUCH, id, retention, |argument| argument.raw(&[0, 0, 1, 0, awaited.into()])).await
    }

    /// With `heard_via`, the read also counts as a heartbeat.
    pub async fn read(&self, id: &SessionId, retention: Retention, heard_via: Option<u8>, awaited: bool) -> Replied {
        let flags = [heard_via.unwrap_or(0), heard_via.is_some().into(), 0, 1, awaited.into()];
        self.on_session(&TOUCH, id, retention, |argument| argument.raw(&flags)).await
    }

    pub(crate) async fn follow(&self, id: &SessionId, retention: Retention, mark: Mark, sharing_ends: bool) -> Replied {
        self.on_session(&FOLLOW, id, retention, |argument| mark.write(argument.byte(sharing_ends))).await
    }

    pub(crate) async fn borrow(&self, id: &SessionId, policy: &Policy, span: Duration, via: u8) -> Replied {
        let most = policy.max_borrowed.unwrap_or(2 * MAX_LIMIT);
        self.on_session(&BORROW, id, Retention::of(Some(policy)), |argument| {
            argument.byte(via).duration(span).uint(3, most)
        })
        .await
    }

    pub async fn finish(&self, id: &SessionId, retention: Retention, reason: Reason) -> Replied {
        self.on_session(&FINISH, id, retention, |argument| argument.byte(reason as u8).byte(id.provisional)).await
    }

    pub(crate) async fn end_sessions(
        &self,
        revoke: &Revoke,
        once: Option<Once>,
        retention: Retention,
        started_after: Micros,
        even_fenced: bool,
    ) -> Replied {
        let (one, spared, until) = match revoke.selection {
            Selection::One(handle) => (handle, None, None),
            Selection::All { except, started_before } => (Handle::NONE, except, started_before),
            Selection::Login { started_before, .. } => (Handle::NONE, None, Some(started_before)),
        };
        let (login, or_unknown) = match &revoke.selection {
            Selection::Login { tag, or_unknown, .. } => (&tag.0[..], *or_unknown),
            _ => (&[][..], false),
        };
        self.on_pool(&REVOKE, &revoke.pool, retention, |argument| {
            argument.raw(&one.bytes()).raw(&spared.unwrap_or(Handle::NONE).bytes()).uint(7, started_after.0);
            argument.uint(7, until.map_or(u64::MAX, |time| time.0)).byte(even_fenced).sized(1, holder(&revoke.rights));
            argument.sized(1, login).byte(or_unknown).byte(once.is_some_and(|once| once.covers_all));
            argument.sized(1, number(once))
        })
        .await
    }

    pub async fn list(&self, list: &List, retention: Retention, limit: Limit) -> Replied {
        self.on_pool(&LIST, &list.pool, retention, |argument| {
            argument.uint(3, limit.slots).byte(limit.is_guess).uint(7, list.started_after.0).uint(2, list.page_size)
        })
        .await
    }

    pub(crate) async fn store_data(
        &self,
        id: &SessionId,
        retention: Retention,
        revision: u32,
        data: &str,
        (ttl_seconds, room_for_visitors): (Option<u32>, u64),
    ) -> Replied {
        self.on_session(&WRITE_DATA, id, retention, |argument| {
            argument.uint(3, revision).sized(4, data).uint(4, ttl_seconds.unwrap_or(0)).uint(7, room_for_visitors)
        })
        .await
    }

    pub(crate) async fn next_generation(&self, id: &SessionId, retention: Retention, once: Option<Once>) -> Replied {
        self.on_session(&ROTATE, id, retention, |argument| argument.sized(1, number(once))).await
    }

    pub async fn invite(&self, id: &SessionId, retention: Retention, lasts: Duration) -> Replied {
        self.on_session(&INVITE, id, retention, |argument| argument.duration(lasts)).await
    }

    pub async fn set_limit(&self, pool: &Pool, retention: Retention, owner: &Owner, limit: Option<u32>) -> Replied {
        let stored = limit.map_or(0, |limit| limit + 1);
        self.on_pool(&SET_LIMIT, pool, retention, |argument| argument.uint(3, stored).sized(1, owner.as_str())).await
    }

    pub async fn move_out(&self, pool: &Pool, retention: Retention, owner: &Owner, claim: u64) -> Replied {
        self.on_pool(&MOVE_OUT, pool, retention, |argument| argument.uint(6, claim).sized(1, owner.as_str())).await
    }

    pub(crate) async fn erase(
        &self,
        pool: &Pool,
        retention: Retention,
        name: &Owner,
        is_own: bool,
        started_after: Micros,
    ) -> Replied {
        self.on_pool(&ERASE, pool, retention, |argument| {
            argument.byte(is_own).uint(7, started_after.0).sized(1, name.as_str())
        })
        .await
    }

    /// Some of a partition's pools that need a sweep, and whether more are due.
    pub(crate) async fn take_due<'a>(
        &self,
        home: &Region,
        partition: u16,
        policies: impl Iterator<Item = &'a Policy>,
    ) -> Result<(Vec<Pool>, bool), Fault> {
        let mut policies_packed = Writer::default();
        for policy in policies {
            Retention::of(Some(policy)).write(policies_packed.raw(&policy.tag.0));
        }
        let prefix = self.layout.key(home, partition, Key::Pool);
        let step = self.layout.partition_step(home, partition, &[Key::Gate, Key::Index], prefix);
        let mut reply = items(self.redis.run_all(&TAKE_DUE, &policies_packed.finish(), [step]).await.remove(0)?);
        let has_more = reply.next().map(integer) == Some(1);
        let names = reply.next().map(bytes).unwrap_or_default();
        let pools = names.chunks(16).map(|name| Pool::read(home, &mut Reader(name)));
        Ok((pools.collect::<Result<_, _>>()?, has_more))
    }

    /// Whether the pool needs no sweep now.
    pub async fn postpone(&self, pool: &Pool, retention: Retention) -> Result<bool, Fault> {
        let argument = retention.write(Writer::with_capacity(31).raw(&pool.key())).finish();
        Ok(integer(
            self.redis
                .run(&POSTPONE, self.layout.pool_step(pool, &[Key::Gate, Key::Index, Key::Pool], argument))
                .await?,
        ) == 1)
    }

    pub async fn sweep(&self, pool: &Pool, retention: Retention) -> Replied {
        self.on_pool(&SWEEP, pool, retention, |argument| argument).await
    }

    /// The limit is the last that the pool's plan was known to give.
    pub(crate) async fn load_part(
        &self,
        pool: &Pool,
        retention: Retention,
        era: u32,
        (capacity, limit): (u32, Option<u32>),
        items: &[Item],
        last: bool,
    ) -> Replied {
        self.on_pool(&LOAD, pool, retention, |argument| {
            let owner = items.iter().map(|item| item.owner.as_str()).find(|owner| !owner.is_empty());
            argument.uint(4, era).byte(last).uint(3, capacity).uint(3, limit.map_or(0, |limit| limit + 1));
            argument.sized(1, owner.unwrap_or_default());
            items.iter().fold(argument, |argument, item| {
                let dated = &item.at.0.to_be_bytes()[1..];
                let (kind, first, data, group): (u8, &[u8], &[u8], &[u8]) = match &item.content {
                    Content::Live { record, data, group, .. } => (1, record, data, group),
                    Content::Ended { ending } => (2, ending, &[], &[]),
                    Content::Settings { packed } => (3, packed, dated, &[]),
                };
                argument.byte(kind).raw(&item.handle.bytes()).sized(2, first).sized(4, data).sized(4, group)
            })
        })
        .await
    }

    pub async fn copy(&self, pool: &Pool, retention: Retention, started_after: Micros) -> Replied {
        self.on_pool(&COPY, pool, retention, |argument| argument.uint(7, started_after.0)).await
    }

    async fn on_session(
        &self,
        script: &'static Script,
        id: &SessionId,
        retention: Retention,
        rest: impl FnOnce(&mut Writer) -> &mut Writer,
    ) -> Replied {
        self.on_pool(script, &id.pool, retention, |argument| {
            rest(argument.raw(&id.handle.bytes()).raw(&id.slot.bytes()).uint(2, id.generation))
        })
        .await
    }

    pub(super) async fn on_pool(
        &self,
        script: &'static Script,
        pool: &Pool,
        retention: Retention,
        rest: impl FnOnce(&mut Writer) -> &mut Writer,
    ) -> Replied {
        use Key::*;
        let mut argument = Writer::with_capacity(256);
        rest(retention.write(argument.raw(&pool.key())));
        let keys = [Gate, Index, Outbox, Endings, OlderEndings, Pool, Order, Data];
        decode(self.redis.run(script, self.layout.pool_step(pool, &keys, argument.finish())).await?)
    }
}

/// As `lua/lib/receipts.lua` takes it.
fn number(once: Option<Once>) -> Vec<u8> {
    once.map(|once| once.number.to_be_bytes().to_vec()).unwrap_or_default()
}

pub(super) fn holder(rights: &Rights) -> &str {
    match rights {
        Rights::All | Rights::Backend => "",
        Rights::HeldBy(user) => user.as_str(),
    }
}
