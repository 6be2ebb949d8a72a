//! Messages between a region's nodes, over the registry's pub/sub.
//!
//! Redis shares its channels among all its databases, so each message ends with its database's number. That is
//! written in white space, which a release that does not know the mark passes on as a harmless end of the JSON.

use std::time::Duration;

use super::{Registry, keys::LedgerKey::*};
use crate::{
    external::transport::{
        redis::{bytes, integer, items},
        script::script,
    },
    model::{
        ledger::{Broadcast, PARTITIONS, Published, Topic},
        operation::Fault,
        packing::{Reader, Writer},
    },
};

script!(PUBLISH, "realtime/publish");
script!(RECENT, "realtime/recent");
script!(RECALL, "realtime/recall");

pub(crate) enum Recalled {
    Message { text: Vec<u8>, time_left: Duration },
    Miss { is_first: bool },
}

/// A carriage return, the number's bits as spaces and tabs, and a line feed.
pub(super) fn mark_of(database: i64) -> Vec<u8> {
    let bits = format!("{database:b}").replace('0', " ").replace('1', "\t");
    format!("\r{bits}\n").into()
}

impl Registry {
    /// The JSON without its mark, or `None` if it is for another database.
    pub(crate) fn own_message<'a>(&self, text: &'a [u8]) -> Option<&'a [u8]> {
        if text.ends_with(b"\n") { text.strip_suffix(&self.mark[..]) } else { Some(text) }
    }

    /// `payload` is JSON.
    pub async fn publish(&self, channel: &str, payload: &[u8]) -> Result<(), Fault> {
        self.redis.command(redis::cmd("PUBLISH").arg(channel).arg([payload, &self.mark].concat())).await?;
        Ok(())
    }

    /// Sends them to this region's nodes, each topic's in order.
    pub async fn broadcast(&self, broadcasts: &[Broadcast]) -> Result<(), Fault> {
        if !self.redis.breaker().allows() {
            return Err(Fault::RegistryUnavailable);
        }
        let steps = broadcasts.iter().map(|broadcast| {
            let topic = &broadcast.topic;
            let caching = broadcast.caching.unwrap_or_default();
            let mut argument = Writer::default();
            argument.sized(2, topic.as_str()).uint(4, topic.weight("")).uint(7, caching.triggered_at.0);
            broadcast.pack(argument.uint(4, caching.time_left().as_millis() as u64).byte(caching.is_repeat));
            self.layout.ledger_step(topic.partition(), [Recent, Cached(topic)], argument.raw(&self.mark).finish())
        });
        // They join the queue here, in order.
        for reply in steps.map(|step| self.redis.queue(&PUBLISH, step)).collect::<Vec<_>>() {
            reply.await?;
        }
        Ok(())
    }

    /// The weight of its topic, for each message whose age is between the two.
    pub(crate) async fn recent_messages(&self, oldest: Duration, youngest: Duration) -> Vec<u32> {
        let common = Writer::default().duration(oldest).duration(youngest).finish();
        let steps = (0..PARTITIONS).map(|partition| self.layout.ledger_step(partition, [Recent], Vec::new()));
        let replies: Vec<u8> =
            self.redis.run_all(&RECENT, &common, steps).await.into_iter().flatten().flat_map(bytes).collect();
        let mut reader = Reader(&replies);
        std::iter::from_fn(|| reader.small(4).ok()).collect()
    }

    /// A topic's cached message. Of the misses within `one_miss_in`, only the first says that it is.
    pub(crate) async fn recall(&self, topic: &Topic, one_miss_in: Duration) -> Result<Recalled, Fault> {
        let argument = Writer::default().uint(4, one_miss_in.as_millis() as u64).finish();
        let mut reply = items(
            self.redis.run(&RECALL, self.layout.ledger_step(topic.partition(), [Cached(topic)], argument)).await?,
        );
        let status = reply.next().map_or(0, integer);
        let message = reply.next().map(bytes).unwrap_or_default();
        let Ok(Published::Message { text, .. }) = Published::unpack(&message) else {
            return Ok(Recalled::Miss { is_first: status < 0 });
        };
        let time_left = Duration::from_millis(reply.next().map_or(0, integer).max(0) as u64);
        Ok(Recalled::Message { text: text.trim_ascii_end().into(), time_left })
    }
}
