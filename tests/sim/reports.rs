//! What a node's parts find out and tell: troubles with their causes, wrong clocks, and how long a request was held.

use std::time::Duration;

use tokio::time::sleep;

use super::{
    client::{Device, Sim, region},
    faults::{Comeback, Fault, Harm},
    parts::{EAST, EUROPE, NodeId, Part, WEST},
    runner::tell,
    settings::PROBES,
};
use crate::{config::Failover, model::admin::Trouble, node::Node};

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn once_settled(story: impl AsyncFnOnce(&Sim) + Send + 'static) {
    tell(1, async |sim| {
        sim.settle().await;
        story(&sim).await;
    });
}

impl Sim {
    async fn look<T: 'static>(&self, id: NodeId, look: impl FnOnce(&Node) -> T + 'static) -> T {
        let answer = self.world().ask(id, async move |node| look(&node));
        answer.await.unwrap()
    }

    /// As the node tells its peers and operators.
    async fn trouble(&self, id: NodeId, cause: &'static str) -> Option<Trouble> {
        self.look(id, move |node| node.failover.pings.status().troubles.into_iter().find(|its| its.cause == cause))
            .await
    }

    async fn is_ready(&self, id: NodeId) -> bool {
        self.look(id, |node| node.unready_because().is_none()).await
    }
}

#[test]
fn a_lost_registry_is_named_with_its_address_until_it_is_back() {
    once_settled(async |sim| {
        let [node, _] = NodeId::of(EAST);
        let cut = sim.begin(Fault::Calls(Part::Nodes(EAST), Part::Registry(EAST), Harm::Cut));
        sleep(seconds(7)).await;
        let trouble = sim.trouble(node, "registry_unavailable").await.unwrap();
        assert!(trouble.home == "us-east" && trouble.detail.contains("us-east:6379"), "{trouble:?}");
        assert!(!sim.is_ready(node).await);
        sim.end(cut);
        sleep(seconds(5)).await;
        assert!(sim.trouble(node, "registry_unavailable").await.is_none() && sim.is_ready(node).await);
    });
}

#[test]
fn a_node_that_lacks_a_peer_is_not_ready_and_its_sibling_says_so() {
    once_settled(async |sim| {
        let [lacking, sibling] = NodeId::of(EUROPE);
        sim.begin(Fault::Calls(Part::Node(lacking), Part::Nodes(WEST), Harm::Cut));
        sleep(seconds(15)).await;
        assert_eq!([sim.is_ready(lacking).await, sim.is_ready(sibling).await], [false, true]);
        let told = sim.trouble(sibling, "peer_unreachable").await.unwrap().detail;
        assert_eq!(told, "on another of its nodes, others reach us-west, and this node does not");
    });
}

#[test]
fn a_home_that_nothing_takes_over_names_its_command_and_holds_requests_only_so_long() {
    once_settled(async |sim| {
        let [node, _] = NodeId::of(EUROPE);
        for place in [EAST, WEST] {
            sim.begin(Fault::Kill(Part::Region(place), Comeback::Empty));
        }
        let waited = async || {
            let (answer, session) = sim.start_unrecorded(&Device::new(PROBES, EAST, 0), None, node).await;
            assert!(session.is_none(), "{answer}");
            answer.received - answer.sent
        };
        let first = waited().await;
        assert!(first > seconds(2) && first <= Failover::default().hold_requests + seconds(1), "{first:?}");
        sleep(seconds(10)).await;
        assert!(waited().await < seconds(1));
        let advice = sim.trouble(node, "needs_operator").await.unwrap().detail;
        assert!(advice.ends_with("run `homeward region fail us-east --assume-stopped`"), "{advice}");
    });
}

#[test]
fn a_wrong_clock_shows_in_another_region_whichever_of_its_nodes_answers() {
    once_settled(async |sim| {
        sim.begin(Fault::Jump(Part::Node(NodeId::of(EAST)[1]), 120.0));
        sleep(seconds(6)).await;
        for _ in 0..10 {
            let skews = sim.look(NodeId::of(EUROPE)[0], |node| node.failover.skew.skews()).await;
            assert_eq!([EAST, WEST].map(|place| skews[&region(place)].nodes.round()), [120.0, 0.0]);
            sleep(seconds(1)).await;
        }
    });
}
