//! A Redis subscription that outlives its connections.

use std::{
    collections::HashSet,
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::StreamExt;
use parking_lot::Mutex;
use redis::{RedisResult, Value, aio::PubSubSink};
use tokio::time::{sleep, timeout};

use super::{
    link::{Target, failure},
    ticker::Ticker,
};

const CHECK_EVERY: Duration = Duration::from_secs(1);

pub enum Heard<'a> {
    Message {
        channel: &'a str,
        payload: &'a [u8],
    },
    /// The connection is new, so whatever was published just before is lost.
    Gap,
}

pub struct Subscriber {
    target: Arc<Target>,
    /// Channels to join (true) and to leave (false).
    changes: Mutex<Vec<(String, bool)>>,
    applying: Ticker,
    /// All that was published before this was heard.
    alive_at: Mutex<Option<Instant>>,
}

impl Subscriber {
    pub fn new(target: Arc<Target>) -> Self {
        Self { target, changes: Mutex::default(), applying: Ticker::default(), alive_at: Mutex::default() }
    }

    /// At a [`Heard::Gap`], when that began at the earliest.
    pub(crate) fn alive_at(&self) -> Option<Instant> {
        *self.alive_at.lock()
    }

    pub fn set(&self, channel: String, wanted: bool) {
        self.changes.lock().push((channel, wanted));
        self.applying.hurry();
    }

    /// Waits until Redis has confirmed the changes so far, or for its timeout.
    pub async fn confirmed(&self) {
        self.applying.next_round(self.target.timeout).await;
    }

    pub async fn run(&self, mut hear: impl FnMut(Heard)) {
        #[cfg(test)]
        if crate::sim::seams::is_on() {
            return crate::sim::seams::subscribe(hear).await;
        }
        let mut wanted = HashSet::new();
        loop {
            let began = Instant::now();
            if let Err(error) = self.listen(&mut wanted, &mut hear).await {
                tracing::debug!("the subscription to {} broke: {error}", self.target.url);
            }
            self.take_changes(&mut wanted);
            sleep((CHECK_EVERY / 5).saturating_sub(began.elapsed())).await;
        }
    }

    /// The channels to join and those to leave.
    fn take_changes(&self, wanted: &mut HashSet<String>) -> (Vec<String>, Vec<String>) {
        let changes: std::collections::HashMap<_, _> = std::mem::take(&mut *self.changes.lock()).into_iter().collect();
        let (mut joined, mut left) = (Vec::new(), Vec::new());
        for (channel, want) in changes {
            if want && wanted.insert(channel.clone()) {
                joined.push(channel);
            } else if !want && wanted.remove(&channel) {
                left.push(channel);
            }
        }
        (joined, left)
    }

    async fn in_time<T>(&self, work: impl Future<Output = RedisResult<T>>) -> RedisResult<T> {
        timeout(2 * self.target.timeout, work).await.map_err(|_| failure(io::ErrorKind::TimedOut, "timed out"))?
    }

    async fn apply(&self, sink: &mut PubSubSink, (joined, left): (Vec<String>, Vec<String>)) -> RedisResult<()> {
        for channels in joined.chunks(500) {
            self.in_time(sink.subscribe(channels)).await?;
        }
        for channels in left.chunks(500) {
            self.in_time(sink.unsubscribe(channels)).await?;
        }
        self.in_time(sink.ping::<Value>()).await.map(drop)
    }

    async fn listen(&self, wanted: &mut HashSet<String>, hear: &mut impl FnMut(Heard)) -> RedisResult<()> {
        let generation = self.target.generation();
        let began = Instant::now();
        let (mut sink, mut stream) = self.in_time(self.target.listen()).await?.split();
        self.take_changes(wanted);
        self.apply(&mut sink, (wanted.iter().cloned().collect(), Vec::new())).await?;
        hear(Heard::Gap);
        let follow = async {
            while generation == self.target.generation() {
                let round = async {
                    let changes = self.take_changes(wanted);
                    let is_due = self.alive_at().is_none_or(|at| at < began || at.elapsed() >= CHECK_EVERY);
                    if is_due || changes != Default::default() {
                        self.apply(&mut sink, changes).await?;
                        *self.alive_at.lock() = Some(Instant::now());
                    }
                    RedisResult::Ok(())
                };
                self.applying.round(CHECK_EVERY / 4, round).await?;
            }
            Ok(())
        };
        let receive = async {
            while let Some(message) = stream.next().await {
                hear(Heard::Message { channel: message.get_channel_name(), payload: message.get_payload_bytes() });
            }
        };
        tokio::select! {
            result = follow => result,
            () = receive => Ok(()),
        }
    }
}
