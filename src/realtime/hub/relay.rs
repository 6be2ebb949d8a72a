//! Carries broadcasts to every node: here over the registry's pub/sub, and to each other region in
//! one call at a time, which keeps their order. A broadcast arrives at most once.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;

use super::Hub;
use crate::{
    external::peer::calls::Broadcasts,
    model::{
        ledger::{Broadcast, Caching},
        names::Region,
        operation::Fault,
    },
};

const CALL_BYTES: usize = 1024 * 1024;
const MOST_WAITING_BYTES: usize = 32 * 1024 * 1024;
const PAUSE: Duration = Duration::from_millis(300);

/// A peer has an entry for as long as a task is sending to it.
#[derive(Default)]
pub struct Relay(Mutex<HashMap<Region, Waiting>>);

#[derive(Default)]
struct Waiting {
    broadcasts: std::collections::VecDeque<Broadcast>,
    bytes: usize,
}

fn weight(broadcast: &Broadcast) -> usize {
    64 + broadcast.topic.as_str().len() + broadcast.text.len()
}

impl Hub {
    /// Returns once this region's registry has taken them.
    pub async fn broadcast(self: &Arc<Self>, broadcasts: Vec<Broadcast>) -> Result<(), Fault> {
        self.services.registry.broadcast(&broadcasts).await?;
        let mut peers = self.relay.0.lock();
        for peer in self.services.peers.names() {
            let waiting = peers.entry(peer.clone()).or_insert_with(|| {
                crate::external::transport::vital::spawn(self.clone().relay_to(peer.clone()));
                Waiting::default()
            });
            if waiting.bytes > MOST_WAITING_BYTES {
                self.services.metrics.broadcasts_lost.inc_by(broadcasts.len() as u64);
                continue;
            }
            waiting.bytes += broadcasts.iter().map(weight).sum::<usize>();
            waiting.broadcasts.extend(broadcasts.iter().cloned());
        }
        Ok(())
    }

    async fn relay_to(self: Arc<Self>, peer: Region) {
        while let Some(call) = self.relay.next_call(&peer) {
            if self.services.peers.call(&peer, &call).await != Ok(true) {
                let is_new = |broadcast: &&Broadcast| broadcast.caching.is_none_or(|caching| !caching.is_repeat);
                self.services.metrics.broadcasts_lost.inc_by(call.broadcasts.iter().filter(is_new).count() as u64);
                if self.relay.keep_cached(&peer, call.broadcasts) {
                    tokio::time::sleep(PAUSE).await;
                }
            }
        }
    }
}

impl Relay {
    /// A cache channel's last message is sent until it arrives, or the region would greet newcomers with an old one.
    /// Says whether there was any.
    fn keep_cached(&self, peer: &Region, failed: Vec<Broadcast>) -> bool {
        let mut cached: Vec<_> =
            failed.into_iter().filter_map(|broadcast| Some((broadcast.caching?, broadcast))).collect();
        cached.retain(|(caching, _)| !caching.time_left().is_zero());
        cached.sort_by_key(|(caching, _)| caching.triggered_at);
        let latest: HashMap<_, _> =
            cached.into_iter().map(|(caching, broadcast)| (broadcast.topic.clone(), (caching, broadcast))).collect();
        let mut peers = self.0.lock();
        let Some(waiting) = peers.get_mut(peer).filter(|_| !latest.is_empty()) else { return false };
        for (caching, broadcast) in latest.into_values() {
            waiting.bytes += weight(&broadcast);
            waiting
                .broadcasts
                .push_back(Broadcast { caching: Some(Caching { is_repeat: true, ..caching }), ..broadcast });
        }
        true
    }

    fn next_call(&self, peer: &Region) -> Option<Broadcasts> {
        let mut peers = self.0.lock();
        let waiting = peers.get_mut(peer)?;
        let mut broadcasts = Vec::new();
        let enough = waiting.bytes.saturating_sub(CALL_BYTES);
        while waiting.bytes > enough
            && let Some(broadcast) = waiting.broadcasts.pop_front()
        {
            waiting.bytes -= weight(&broadcast);
            broadcasts.push(broadcast);
        }
        if broadcasts.is_empty() {
            peers.remove(peer);
            return None;
        }
        Some(Broadcasts { broadcasts })
    }
}
