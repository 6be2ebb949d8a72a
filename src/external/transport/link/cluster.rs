//! Takes a command to the shard that holds its key, and looks for the successors of shards that are lost.

use std::{io, sync::Arc, time::Duration};

use futures_util::{
    FutureExt,
    future::{join_all, select_ok},
};
use redis::{Cmd, RedisError, RedisResult, Value};
use tokio::time::{Instant, sleep, timeout};

use super::{Call, Line, Link, failure};
use crate::external::transport::{
    shards::{Shard, Shards, slot_for},
    target::Address,
};

const MOST_REDIRECTS: u32 = 5;
const PAUSE: Duration = Duration::from_millis(20);
const PROBE_EVERY: Duration = Duration::from_millis(200);

/// `MOVED` and `ASK` name a slot and an address, whose host is left out when it is the same.
fn redirect(error: &RedisError, from: &Address) -> Option<(u16, Address)> {
    let (slot, address) = error.detail()?.split_once(' ')?;
    let (host, port) = address.rsplit_once(':')?;
    Some((slot.parse().ok()?, (if host.is_empty() { &from.0 } else { host }.into(), port.parse().ok()?)))
}

impl Link {
    /// It sends a command again only after an answer which says that nothing was done.
    pub(super) async fn route(&self, shards: &Shards, command: &Cmd) -> RedisResult<Value> {
        let (slot, began) = (slot_for(command), Instant::now());
        let (mut importer, mut redirects) = (None::<Arc<Shard>>, 0);
        loop {
            let (shard, call) = match importer.take() {
                Some(importer) => (importer, Call::Asking(command)),
                None => (self.shard_of(shards, slot).await?, Call::One(command)),
            };
            let result = self.on_shard(&shard, call).await;
            let Err(error) = &result else { return result };
            match (error.code(), redirect(error, &shard.address).filter(|_| redirects < MOST_REDIRECTS)) {
                (Some("MOVED"), Some((slot, to))) => {
                    shards.note_move(slot, shards.at(to));
                    self.probe();
                    redirects += 1;
                }
                (Some("ASK"), Some((_, to))) => (importer, redirects) = (Some(shards.at(to)), redirects + 1),
                // Unless told otherwise, all shards refuse while a lost one's replicas hold their election.
                (Some("CLUSTERDOWN"), _) if began.elapsed() < 2 * self.target.timeout => sleep(PAUSE).await,
                (Some("CLUSTERDOWN"), _) => {
                    self.note_failure(&shard, error);
                    return result;
                }
                _ => return result,
            }
        }
    }

    pub(super) async fn shard_of(&self, shards: &Shards, slot: Option<u16>) -> RedisResult<Arc<Shard>> {
        if shards.of(slot).is_none() {
            self.learn_slots(shards).await?;
        }
        shards.of(slot).ok_or_else(|| failure(io::ErrorKind::NotFound, "no node of the Cluster holds the slot"))
    }

    pub(super) async fn on_shard(&self, shard: &Shard, call: Call<'_>) -> RedisResult<Value> {
        if shard.breaker.is_open() {
            self.probe();
            return Err(failure(io::ErrorKind::NotConnected, &shard.breaker.complaint()));
        }
        let result = self.with(&self.line_to(&shard.address), call).await;
        match &result {
            Ok(_) => shard.breaker.succeeded(),
            Err(error) if matches!(error.code(), None | Some("LOADING")) => self.note_failure(shard, error),
            Err(_) => {}
        }
        result
    }

    fn note_failure(&self, shard: &Shard, error: &RedisError) {
        shard.breaker.failed(error);
        self.probe();
    }

    fn line_to(&self, address: &Address) -> Arc<Line> {
        let mut nodes = self.nodes.lock();
        nodes.get(address).cloned().unwrap_or_else(|| {
            let line = Line { address: Some(address.clone()), ..Line::default() };
            nodes.entry(address.clone()).or_insert(line.into()).clone()
        })
    }

    async fn ask(&self, address: &Address, command: &Cmd) -> RedisResult<Value> {
        self.with(&self.line_to(address), Call::One(command)).await
    }

    /// From whichever node answers first. One that is behind is corrected by the next `MOVED`.
    async fn learn_slots(&self, shards: &Shards) -> RedisResult<()> {
        let mut slots = redis::cmd("CLUSTER");
        let (slots, mut nodes) = (&*slots.arg("SLOTS"), shards.addresses());
        nodes.extend(self.target.url.hosts.iter().filter(|seed| !nodes.contains(seed)).cloned().collect::<Vec<_>>());
        let asks =
            nodes.iter().map(|node| async move { self.ask(node, slots).await.map(|reply| (reply, node)) }.boxed());
        let ((reply, (host, _)), _) = select_ok(asks.collect::<Vec<_>>()).await?;
        shards.learn(reply, host);
        Ok(())
    }

    /// Reads the slots again, and goes on for as long as a shard is lost. No request waits for it.
    fn probe(&self) {
        let Some(Ok(turn)) = self.target.shards.as_ref().map(|shards| shards.probing.clone().try_lock_owned()) else {
            return;
        };
        let link = Self::new(self.target.clone());
        tokio::spawn(async move {
            while link.probe_once().await {}
            drop(turn);
        });
    }

    /// Returns whether a shard is still lost.
    async fn probe_once(&self) -> bool {
        let Some(shards) = &self.target.shards else { return false };
        let (lost, ping) = (shards.lost(), &redis::cmd("PING"));
        let pings = lost.iter().map(|shard| async move {
            let answer = timeout(self.target.timeout / 2, self.ask(&shard.address, ping)).await;
            if matches!(answer, Ok(Ok(_))) {
                shard.breaker.succeeded();
            }
        });
        let _tried_again =
            tokio::join!(self.learn_slots(shards), join_all(pings.collect::<Vec<_>>()), sleep(PROBE_EVERY));
        !shards.lost().is_empty()
    }
}
