//! Stories in which a shard or another service fails, and only what depends on it may suffer.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;

use super::{
    client::{Device, Sim},
    cluster::slot_of_partition,
    faults::{Comeback, Fault, Harm},
    history::{Answer, Verdict},
    issuer::NEW_KEY_EVERY,
    parts::{EAST, EUROPE, NodeId, Part, Service, WEST},
    runner::tell,
    settings::{SEATS, VIEWER_LIMIT, VIEWERS, WEB},
};
use crate::model::session::Reason;

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn with_all_parts(story: impl AsyncFnOnce(&Sim) + Send + 'static) {
    tell(2, async |sim| {
        sim.world().add_all_parts();
        sim.settle().await;
        sleep(sim.roll(|dice| dice.seconds(0.0..1.0))).await;
        story(&sim).await;
    });
}

impl Sim {
    /// For as long as the fault lasts, the owners of a partition of us-east are served at once, at home and abroad.
    async fn goes_unnoticed(&self, fault: Fault, lasts: Duration, partition: u16) {
        let (place, end) = (self.begin(fault), self.now() + lasts);
        for node in NodeId::all().collect::<Vec<_>>().into_iter().cycle().take_while(|_| self.now() < end) {
            let (began, answer) = (self.now(), self.start_and_read_in(EAST, partition, node).await);
            assert!(answer.is_confirmed() && self.now() - began < seconds(2), "{fault:?} at {began:?}: {answer}");
            sleep(seconds(1) / 10).await;
        }
        self.end(place);
        sleep(seconds(5)).await;
        assert!(self.probe(EAST, &NodeId::of(EUROPE)).await.is_ok() && self.world().table().log.is_empty());
    }
}

#[test]
fn a_shard_that_fails_over_is_noticed_only_by_its_own_owners() {
    with_all_parts(async |sim| {
        sim.let_users_in();
        for (shard, other) in [(0, 1), (1, 0)] {
            sim.goes_unnoticed(Fault::Kill(Part::Shard(shard), Comeback::Whole), seconds(20), other).await;
            sim.goes_unnoticed(Fault::Pause(Part::Shard(shard)), seconds(20), other).await;
        }
    });
}

#[test]
fn a_slot_on_its_way_is_noticed_only_by_its_own_owners() {
    with_all_parts(async |sim| {
        sim.let_users_in();
        for (moving, other) in [(0, 1), (1, 0)] {
            sim.goes_unnoticed(Fault::SlotMove(slot_of_partition(moving)), seconds(18), other).await;
        }
    });
}

#[test]
fn a_shard_that_stays_down_sends_the_home_to_the_standby_within_forty_seconds() {
    with_all_parts(async |sim| {
        sim.let_users_in();
        sim.begin(Fault::Kill(Part::Shard(sim.roll(|dice| dice.pick(&[0, 1]))), Comeback::Whole));
        let took = sim.service_returns(EAST, &[NodeId::of(EUROPE)[0]], seconds(40)).await.ok();
        assert!(took.is_some_and(|took| took < seconds(40)) && sim.server_of(EAST) == WEST, "{took:?}");
    });
}

#[test]
fn a_silent_name_server_is_noticed_by_nobody() {
    with_all_parts(async |sim| sim.goes_unnoticed(Fault::Pause(Part::Service(Service::Names)), seconds(60), 0).await);
}

#[test]
fn without_the_plans_database_the_last_limit_moves_with_the_home() {
    with_all_parts(async |sim| {
        let start = async |policy, number| sim.start(&Device::new(policy, EAST, number), NodeId::of(EUROPE)[0]).await;
        let (west, mut viewers) = (NodeId::of(WEST)[0], vec![start(VIEWERS, 0).await.1.unwrap()]);
        start(SEATS, 0).await;
        sleep(seconds(1)).await;
        sim.begin(Fault::Pause(Part::Service(Service::Plans)));
        sim.begin(Fault::Kill(Part::Region(EAST), Comeback::Empty));
        // The node that takes the starts forgets what it had seen.
        sim.suffer_for(Fault::Kill(Part::Nodes(EUROPE), Comeback::Whole), seconds(1)).await;
        sleep(seconds(8)).await;
        for (policy, number) in (1..VIEWER_LIMIT).map(|number| (VIEWERS, number)).chain([(SEATS, 1)]) {
            let (answer, credential) = start(policy, number).await;
            assert!(answer.verdict == Verdict::Done && answer.degraded == Some("database_unavailable"), "{answer}");
            viewers.extend(credential.filter(|_| policy == VIEWERS));
            assert!(
                join_all(viewers.iter().map(|viewer| sim.heartbeat(*viewer, west)))
                    .await
                    .iter()
                    .all(Answer::is_confirmed)
            );
        }
        assert_eq!(start(SEATS, 2).await.0.verdict, Verdict::Refused("limit_reached"));
        let (beyond, _) = sim.start_unrecorded(&Device::new(VIEWERS, EAST, VIEWER_LIMIT), None, west).await;
        let verdicts = join_all(viewers.iter().map(|viewer| sim.read(*viewer, west))).await;
        let evicted = verdicts.iter().filter(|(answer, _)| answer.verdict == Verdict::Ended(Reason::Evicted));
        assert_eq!((beyond.verdict, evicted.count()), (Verdict::Done, 1));
    });
}

#[test]
fn without_the_issuer_a_node_uses_its_siblings_keys_and_another_region_says_that_it_cannot_tell() {
    with_all_parts(async |sim| {
        let ([first, sibling], device) = (NodeId::of(EAST), Device::new(WEB, EAST, 0));
        sim.begin(Fault::Calls(Part::Node(sibling), Part::Service(Service::Issuer), Harm::Cut));
        sleep(NEW_KEY_EVERY - sim.now()).await;
        assert!(sim.start(&device, first).await.0.is_confirmed());
        sim.begin(Fault::Pause(Part::Service(Service::Issuer)));
        assert!(sim.start(&device, sibling).await.0.is_confirmed());
        assert_eq!(sim.start(&device, NodeId::of(WEST)[0]).await.0.verdict, Verdict::Failed("issuer_unavailable"));
    });
}
