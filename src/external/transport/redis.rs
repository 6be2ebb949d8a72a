//! Runs scripts on a Redis, many steps to a call.
//!
//! Each thread has its own connection and batcher, so a request never crosses threads.

use std::{collections::BTreeMap, io, sync::Arc, time::Duration};

use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use redis::{Cmd, RedisError, RedisResult, Value};
use thread_local::ThreadLocal;
use tokio::{
    sync::oneshot,
    time::{Instant, sleep, timeout_at},
};

use super::{
    batcher::Batcher,
    breaker::Breaker,
    linger::Linger,
    link::{Link, Target, failure},
    script::{Script, Step},
    ticker::Ticker,
};
use crate::model::packing::Reader;

/// With the budget of `lua/lib/work.lua`, this bounds how long one call holds Redis.
pub const MOST_STEPS: usize = 128;
pub const MOST_CALLS: usize = 64;
/// Between the tries of a step whose slot is on its way to another shard.
const MIGRATION_PAUSE: Duration = Duration::from_millis(25);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    Down,
    Full,
}

pub type Reply = Result<Value, Failure>;

type Ask = (&'static Script, Step);

/// On a Cluster a batch is several calls, and none waits for another.
enum Batched {
    Done(Reply),
    UnderWay(oneshot::Receiver<Reply>),
}

pub struct Redis {
    shared: Arc<Shared>,
    batchers: ThreadLocal<Batcher<Ask, Batched>>,
}

struct Shared {
    target: Arc<Target>,
    links: ThreadLocal<Link>,
    breaker: Breaker,
    maintenance: Ticker,
    /// `ARGV[1]` of batched calls.
    common: Vec<u8>,
}

impl Redis {
    pub fn new(name: &str, target: Arc<Target>, common: Vec<u8>) -> Self {
        let breaker = Breaker::new(format!("{name} at {}", target.url));
        let shared = Shared { target, links: ThreadLocal::new(), breaker, maintenance: Ticker::default(), common };
        Self { shared: shared.into(), batchers: ThreadLocal::new() }
    }

    pub fn target(&self) -> &Arc<Target> {
        &self.shared.target
    }

    pub fn breaker(&self) -> &Breaker {
        &self.shared.breaker
    }

    /// The loop that looks for restarts. A Redis that has lost its scripts is a new process, and gets
    /// the deciding ones back only after a round of it.
    pub fn maintenance(&self) -> &Ticker {
        &self.shared.maintenance
    }

    pub fn link(&self) -> &Link {
        self.shared.link()
    }

    /// Runs one step, in one call with all the others that are waiting.
    pub async fn run(&self, script: &'static Script, step: Step) -> Reply {
        if !self.breaker().allows() {
            return Err(Failure::Down);
        }
        self.run_despite_breaker(script, step).await
    }

    pub(crate) async fn run_despite_breaker(&self, script: &'static Script, step: Step) -> Reply {
        self.queue(script, step).await
    }

    /// The step is on its way when this returns, behind those that this thread has queued before.
    pub(crate) fn queue(&self, script: &'static Script, step: Step) -> impl Future<Output = Reply> + use<> {
        let batcher = self.batchers.get_or(|| {
            let shared = self.shared.clone();
            Batcher::with_linger(MOST_STEPS, MOST_CALLS, Linger::for_other_requests(), move |asks: Vec<Ask>| {
                let shared = shared.clone();
                async move {
                    match shared.target.shards {
                        None => shared.run_all(&shared.common, &asks).await.into_iter().map(Batched::Done).collect(),
                        Some(_) => shared.start_all(&shared.common, asks).into_iter().map(Batched::UnderWay).collect(),
                    }
                }
            })
        });
        let reply = batcher.ask((script, step));
        async {
            match reply.await.ok_or(Failure::Down)? {
                Batched::Done(reply) => reply,
                Batched::UnderWay(reply) => reply.await.unwrap_or(Err(Failure::Down)),
            }
        }
    }

    /// Runs steps that the caller has batched. It also probes an open breaker.
    pub async fn run_all(
        &self,
        script: &'static Script,
        common: &[u8],
        steps: impl IntoIterator<Item = Step>,
    ) -> Vec<Reply> {
        let asks: Vec<_> = steps.into_iter().map(|step| (script, step)).collect();
        match self.shared.target.shards {
            Some(_) if !script.decides => self.shared.run_on_shards(common, asks).await,
            _ => self.shared.run_all(common, &asks).await,
        }
    }

    pub async fn command(&self, command: &Cmd) -> Reply {
        if !self.breaker().allows() {
            return Err(Failure::Down);
        }
        self.shared.judge(self.link().command(command).await)
    }

    /// Loads scripts ahead of their first use. A failure only makes that use slower.
    pub async fn preload(&self, scripts: &[&'static Script]) {
        for script in scripts {
            let mut load = redis::cmd("SCRIPT");
            load.arg("LOAD").arg(script.text());
            if self.link().on_primaries(load).await.is_err() {
                return;
            }
        }
    }
}

impl Shared {
    fn link(&self) -> &Link {
        self.links.get_or(|| Link::new(self.target.clone()))
    }

    /// The places of each call's steps. A Cluster takes one slot to a call; any other Redis takes all partitions at once.
    fn calls_for(&self, asks: &[Ask]) -> Vec<Vec<usize>> {
        let mut groups: BTreeMap<_, Vec<usize>> = BTreeMap::new();
        for (place, (script, step)) in asks.iter().enumerate() {
            groups.entry((script.sha(), self.target.shards.is_some().then_some(step.slot))).or_default().push(place);
        }
        groups.values().flat_map(|places| places.chunks(MOST_STEPS)).map(Vec::from).collect()
    }

    /// Each call goes on to its end, whether or not anybody waits.
    fn start_all(self: &Arc<Self>, common: &[u8], asks: Vec<Ask>) -> Vec<oneshot::Receiver<Reply>> {
        let (mut senders, replies): (Vec<_>, _) =
            asks.iter().map(|_| oneshot::channel()).map(|(to, from)| (Some(to), from)).unzip();
        let all = Arc::new((common.to_vec(), asks));
        for places in self.calls_for(&all.1) {
            let senders: Vec<_> = places.iter().filter_map(|place| senders[*place].take()).collect();
            let (this, all) = (self.clone(), all.clone());
            tokio::spawn(async move {
                for (sender, reply) in senders.into_iter().zip(this.call_until_done(&all.0, &all.1, &places).await) {
                    let _if_anybody_waits = sender.send(reply);
                }
            });
        }
        replies
    }

    /// A shard that is half a timeout behind the first counts as down, or it would hold up the upkeep of all.
    async fn run_on_shards(self: &Arc<Self>, common: &[u8], asks: Vec<Ask>) -> Vec<Reply> {
        let mut replies = vec![Err(Failure::Down); asks.len()];
        let started = self.start_all(common, asks).into_iter().enumerate();
        let mut under_way: FuturesUnordered<_> =
            started.map(|(place, reply)| async move { (place, reply.await) }).collect();
        let mut deadline = Instant::now() + 4 * self.target.timeout;
        while let Ok(Some((place, reply))) = timeout_at(deadline, under_way.next()).await {
            replies[place] = reply.unwrap_or(Err(Failure::Down));
            if replies[place].is_ok() {
                deadline = deadline.min(Instant::now() + self.target.timeout / 2);
            }
        }
        replies
    }

    async fn run_all(&self, common: &[u8], asks: &[Ask]) -> Vec<Reply> {
        let calls = self.calls_for(asks);
        let results = join_all(calls.iter().map(|places| self.call_until_done(common, asks, places))).await;
        let mut replies = vec![Err(Failure::Down); asks.len()];
        for (places, results) in calls.into_iter().zip(results) {
            places.iter().zip(results).for_each(|(place, result)| replies[*place] = result);
        }
        replies
    }

    /// A script that has used up its budget leaves its last steps undone.
    async fn call_until_done(&self, common: &[u8], asks: &[Ask], places: &[usize]) -> Vec<Reply> {
        let mut replies = Vec::with_capacity(places.len());
        while replies.len() < places.len() {
            match self.call(common, asks, &places[replies.len()..]).await {
                Ok(values) => replies.extend(values.into_iter().map(Ok)),
                Err(failure) => replies.resize(places.len(), Err(failure)),
            }
        }
        replies
    }

    async fn call(&self, common: &[u8], asks: &[Ask], places: &[usize]) -> Result<Vec<Value>, Failure> {
        let script = asks[places[0]].0;
        let steps = || places.iter().map(|place| &asks[*place].1);
        let mut result = self.send(script, &invocation("EVALSHA", script.sha(), common, steps)).await;
        if result.as_ref().is_err_and(|error| error.code() == Some("NOSCRIPT")) {
            if script.decides {
                self.maintenance.next_round(self.target.timeout.min(Duration::from_secs(1))).await;
            }
            result = self.send(script, &invocation("EVAL", script.text(), common, steps)).await;
        }
        self.judge(result.and_then(|value| match value {
            Value::Array(replies) if !replies.is_empty() => Ok(replies),
            _ => Err(failure(io::ErrorKind::InvalidData, "a script's reply is not a list")),
        }))
    }

    /// A slot that is moving refuses calls with several keys. A request's waits for it, and upkeep comes again by itself.
    async fn send(&self, script: &Script, command: &Cmd) -> RedisResult<Value> {
        let mut first_refusal = None;
        loop {
            let result = self.link().command(command).await;
            let is_moving = script.decides && result.as_ref().is_err_and(|error| error.code() == Some("TRYAGAIN"));
            if !is_moving || first_refusal.get_or_insert_with(Instant::now).elapsed() > 2 * self.target.timeout {
                return result;
            }
            sleep(MIGRATION_PAUSE).await;
        }
    }

    fn judge<T>(&self, result: RedisResult<T>) -> Result<T, Failure> {
        result.inspect(|_| self.breaker.succeeded()).map_err(|error: RedisError| match error.code() {
            Some("OOM") => Failure::Full,
            code => {
                if matches!(code, Some("ERR" | "NOPERM" | "WRONGTYPE")) {
                    tracing::error!("Redis at {} refused a call: {error}", self.target.url);
                }
                if !self.target.has_living_shard() {
                    self.breaker.failed(error);
                }
                Failure::Down
            }
        })
    }
}

fn invocation<'a, I: Iterator<Item = &'a Step>>(verb: &str, script: &str, common: &[u8], steps: impl Fn() -> I) -> Cmd {
    let keys = || {
        steps().flat_map(|step| {
            let mut reader = Reader(&step.keys);
            std::iter::from_fn(move || reader.sized(2).ok())
        })
    };
    let key_count = keys().count();
    let bytes = steps().map(|step| step.keys.len() + step.argument.len()).sum::<usize>();
    let mut command = Cmd::with_capacity(2 * key_count + 4, bytes + script.len() + common.len() + 16);
    command.arg(verb).arg(script).arg(key_count);
    keys().chain([common]).chain(steps().map(|step| step.argument.as_slice())).for_each(|argument| {
        command.arg(argument);
    });
    command
}

/// The bytes of a reply that is a string.
pub fn bytes(value: Value) -> Vec<u8> {
    match value {
        Value::BulkString(bytes) => bytes,
        Value::SimpleString(text) | Value::VerbatimString { text, .. } => text.into(),
        _ => Vec::new(),
    }
}

/// The items of a reply that is a list.
pub fn items(value: Value) -> std::vec::IntoIter<Value> {
    match value {
        Value::Array(items) => items.into_iter(),
        _ => Vec::new().into_iter(),
    }
}

/// The strings of a reply that is a list, two by two.
pub fn pairs(mut items: impl Iterator<Item = Value>) -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> {
    std::iter::from_fn(move || items.next().map(bytes).zip(items.next().map(bytes)))
}

pub fn integer(value: Value) -> i64 {
    if let Value::Int(number) = value { number } else { 0 }
}
