//! Asks as a client would whether a home is served, and checks guarantees 6, 7 and 8.

use std::time::Duration;

use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use tokio::time::{sleep, timeout};

use super::{
    client::{Device, Sim, place_of, region},
    faults::Fault,
    history::{Answer, Verdict},
    parts::{NodeId, Part, REGIONS},
    settings::{PROBES, TTL, VIEWERS},
    world::STEP,
};
use crate::{config::Failover, model::session::Reason};

/// For a start and a read together.
const PATIENCE: Duration = Duration::from_secs(8);
/// How long service must then last.
const STEADY: Duration = Duration::from_secs(10);

/// That of the eighth guarantee, for the longest `takeover_after` that any node had.
pub fn bound(takeover_after: Duration) -> Duration {
    Failover::default().recovery_time + 5 * takeover_after
}

impl Sim {
    pub fn server_of(&self, home: usize) -> usize {
        place_of(&self.world().table().rows[&region(home)].served_by)
    }

    pub fn successor_of(&self, home: usize) -> Option<usize> {
        self.world().table().rows[&region(home)].successor.as_ref().map(place_of)
    }

    /// In every partition. Gives the worst answer.
    async fn start_and_read(&self, home: usize, node: NodeId) -> Answer {
        let partitions = self.world().partitions();
        let answers = join_all((0..partitions).map(|partition| self.start_and_read_in(home, partition, node))).await;
        answers.into_iter().min_by_key(|answer| answer.verdict == Verdict::Done).unwrap()
    }

    pub async fn start_and_read_in(&self, home: usize, partition: u16, node: NodeId) -> Answer {
        let device = Device::new(PROBES, home, node.0).in_partition(partition, &self.world());
        match self.start_unrecorded(&device, None, node).await {
            (_, Some(id)) => {
                self.request("read", node, async move |node, _, context| node.sessions.by_id.read(&id, context).await)
                    .await
                    .0
            }
            (refusal, None) => refusal,
        }
    }

    /// Through any of the nodes. The error has the answers that came.
    pub async fn probe(&self, home: usize, nodes: &[NodeId]) -> Result<(), Vec<Answer>> {
        let mut tries: FuturesUnordered<_> = nodes.iter().map(|node| self.start_and_read(home, *node)).collect();
        let mut failures = Vec::new();
        let any = async {
            while let Some(answer) = tries.next().await {
                if answer.verdict == Verdict::Done {
                    return true;
                }
                failures.push(answer);
            }
            false
        };
        if timeout(PATIENCE, any).await == Ok(true) { Ok(()) } else { Err(failures) }
    }

    /// Guarantee 8: within `bound` from now, a time begins in which every probe succeeds.
    pub async fn service_returns(
        &self,
        home: usize,
        nodes: &[NodeId],
        bound: Duration,
    ) -> Result<Duration, Vec<Answer>> {
        let began = self.now();
        let mut served_since = None;
        loop {
            match self.probe(home, nodes).await {
                Ok(()) if self.now() - *served_since.get_or_insert(self.now()) >= STEADY => break,
                Ok(()) => {}
                Err(answers) if self.now() - began > bound + PATIENCE => return Err(answers),
                Err(_) => served_since = None,
            }
            sleep(Duration::from_secs(1)).await;
        }
        Ok(served_since.unwrap() - began)
    }

    pub fn is_unserved(&self, home: usize, answers: &[Answer]) {
        let (now, answers) = (self.now(), answers.iter().collect::<Vec<_>>());
        self.world().history.violate(now, "8: service does not return", REGIONS[home].into(), &answers);
    }

    /// With no fault left, every node must serve every home.
    pub async fn all_service_returns(&self, bound: Duration) {
        let each_home = (0..REGIONS.len()).map(async |home| {
            let any: Vec<_> = NodeId::all().collect();
            let through = self.roll(|dice| dice.pick(&any));
            if let Err(answers) = self.service_returns(home, &[through], bound).await {
                self.is_unserved(home, &answers);
            }
        });
        join_all(each_home).await;
    }

    /// Guarantees 6 and 7, in a calm deployment, through a node whose clock is two minutes off.
    pub async fn check_hot_path_and_clock(&self) {
        let home = self.roll(|dice| dice.region());
        let node = self.roll(|dice| dice.node(home));
        let skew = self.begin(Fault::Jump(Part::Node(node), self.roll(|dice| dice.pick(&[-120.0, 120.0]))));
        let device = Device::new(VIEWERS, home, 9);
        self.start(&device, node).await;
        let (start, Some(credential)) = self.start(&device, node).await else { return self.is_unserved(home, &[]) };
        let heartbeat = self.heartbeat(credential, node).await;
        if let Some(slow) = [&start, &heartbeat].into_iter().find(|answer| answer.received - answer.sent > 2 * STEP) {
            self.world().history.violate(slow.received, "6: more than one round trip", REGIONS[home].into(), &[slow]);
        }
        sleep(TTL - Duration::from_secs(1)).await;
        let (early, started_at) = self.read(credential, node).await;
        let age = started_at.map(|at| self.world().machines[home].clock().since(at));
        sleep(Duration::from_secs(2)).await;
        let late = self.read(credential, node).await.0;
        if age.is_none_or(|age| age.abs_diff(TTL).as_secs() > 1) || late.verdict != Verdict::Ended(Reason::Expired) {
            let answers = [&heartbeat, &early, &late];
            self.world().history.violate(late.received, "7: a node's clock decided", REGIONS[home].into(), &answers);
        }
        self.end(skew);
    }
}
