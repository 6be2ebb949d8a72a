//! Devices that start, heartbeat and end sessions through any region, for as long as a run lasts.

use tokio::{task::spawn_local, time::sleep};

use super::{
    client::{Device, Sim, region},
    history::Verdict,
    parts::{NODES, NodeId, REGIONS},
    settings::{HEARTBEAT, SEAT_LIMIT, SEATS, VIEWERS, WEB},
};

impl Sim {
    pub fn let_users_in(&self) {
        for home in 0..REGIONS.len() {
            let seats = (0..=SEAT_LIMIT).map(|number| Device::new(SEATS, home, number));
            for device in seats.chain([Device::new(WEB, home, 0)]) {
                spawn_local(self.clone().come_and_go(device));
            }
            (0..2).for_each(|number| drop(spawn_local(self.clone().watch(Device::new(VIEWERS, home, number)))));
            if self.world().has_all_parts() {
                spawn_local(self.clone().zap(Device::new(VIEWERS, home, 2)));
            }
        }
    }

    /// Half of the requests arrive in the owner's home region.
    pub fn node_for(&self, device: &Device) -> NodeId {
        self.roll(|dice| {
            let region = if dice.chance(0.25) { device.home } else { dice.region() };
            dice.node(region)
        })
    }

    /// Tries one node after another, as a client library does. False once the session has ended.
    async fn keep_alive(&self, credential: usize, node: &mut NodeId) -> bool {
        for _ in 0..NODES {
            match self.heartbeat(credential, *node).await.verdict {
                Verdict::Done => break,
                Verdict::Ended(_) => return false,
                _ => *node = NodeId((node.0 + 1) % NODES),
            }
        }
        true
    }

    async fn start_somewhere(&self, device: &Device) -> usize {
        loop {
            sleep(self.roll(|dice| dice.seconds(0.0..2.0))).await;
            if let (_, Some(credential)) = self.start(device, self.node_for(device)).await {
                return credential;
            }
        }
    }

    /// Keeps one session for as long as it can.
    async fn watch(self, device: Device) {
        loop {
            let epoch = || self.world().table().rows.get(&region(device.home)).map(|row| row.epoch);
            let (first_epoch, mut node) = (epoch(), self.node_for(&device));
            let credential = self.start_somewhere(&device).await;
            while self.keep_alive(credential, &mut node).await {
                let id = self.id(credential);
                let is_safe = epoch() == first_epoch && self.world().is_mirrored(&id);
                let now = self.now();
                if is_safe {
                    self.world().history.credentials[credential].safe_since.get_or_insert(now);
                }
                sleep(HEARTBEAT).await;
            }
        }
    }

    /// Starts again and again beside those who watch. A limit that is guessed too low would evict them.
    async fn zap(self, device: Device) {
        loop {
            sleep(self.roll(|dice| dice.seconds(1.0..5.0))).await;
            self.start_unrecorded(&device, None, self.node_for(&device)).await;
        }
    }

    async fn come_and_go(self, device: Device) {
        loop {
            let (mut credential, mut node) = (self.start_somewhere(&device).await, self.node_for(&device));
            while self.roll(|dice| dice.chance(0.7)) && self.keep_alive(credential, &mut node).await {
                if self.roll(|dice| dice.chance(0.1)) {
                    let rotated = self.rotate(credential, self.node_for(&device)).await;
                    spawn_local(self.clone().try_again_later(device.clone(), credential));
                    credential = rotated.unwrap_or(credential);
                }
                sleep(HEARTBEAT).await;
            }
            self.leave(&device, credential).await;
            spawn_local(self.clone().try_again_later(device.clone(), credential));
        }
    }

    /// An ending that fails is sent once more.
    async fn leave(&self, device: &Device, credential: usize) {
        let way = self.roll(|dice| dice.pick(&["logout", "one", "one", "all", "token", "token", "restart"]));
        for _ in 0..2 {
            let node = self.node_for(device);
            let answer = match way {
                "one" => self.revoke(device, Some(credential), node).await,
                "all" => self.revoke(device, None, node).await,
                "token" if device.policy == WEB => self.log_out_at_provider(credential, node).await,
                "restart" => return,
                _ => self.log_out(credential, node).await,
            };
            if answer.is_confirmed() || answer.verdict == Verdict::Accepted {
                return;
            }
        }
    }

    /// A thief with an ID that has ended.
    async fn try_again_later(self, device: Device, credential: usize) {
        for pause in [0.02..0.3, 2.0..6.0, 4.0..20.0] {
            sleep(self.roll(|dice| dice.seconds(pause))).await;
            self.read(credential, self.node_for(&device)).await;
        }
    }
}
