//! Stories with a known right ending. Each stands for a kind of fault that once left a home unserved, or broke a promise.

use std::time::Duration;

use tokio::time::sleep;

use super::{
    client::{Device, Sim, region},
    faults::{Comeback, Fault, Harm},
    history::Verdict,
    parts::{EAST, EUROPE, NodeId, Part, WEST},
    runner::tell,
    service::bound,
    settings::{PROBES, SEATS, WEB},
};
use crate::{
    config::Failover,
    model::{routing::Action, session::Reason},
};

const SEEDS: u64 = 2;
const EAST_WITHOUT_STORE: Fault = Fault::Calls(Part::Nodes(EAST), Part::Store, Harm::Cut);

fn seconds(count: f64) -> Duration {
    Duration::from_secs_f64(count)
}

fn node(region: usize) -> NodeId {
    NodeId::of(region)[0]
}

fn slow_registry(round_trip: f64) -> Fault {
    Fault::Calls(Part::Nodes(EAST), Part::Registry(EAST), Harm::Slow(seconds(round_trip)))
}

fn death_of(region: usize) -> Fault {
    Fault::Kill(Part::Region(region), Comeback::Empty)
}

/// Tells a story in a deployment that has settled and has users.
fn with_users(story: impl AsyncFnOnce(&Sim) + Send + 'static) {
    tell(SEEDS, async |sim| {
        sim.settle().await;
        sim.let_users_in();
        sleep(sim.roll(|dice| dice.seconds(2.0..3.0))).await;
        story(&sim).await;
    });
}

impl Sim {
    /// For a traveller in the region.
    async fn east_is_served(&self, through: usize, by: usize) {
        match self.service_returns(EAST, &[node(through)], bound(Failover::default().takeover_after)).await {
            Ok(took) => assert!(took <= seconds(25.0) && self.server_of(EAST) == by, "after {took:?}"),
            Err(answers) => self.is_unserved(EAST, &answers),
        }
    }

    fn leave_east_without_store(&self) {
        self.world().drops_errands = true;
        self.begin(EAST_WITHOUT_STORE);
    }

    fn assert_nothing_moved(&self) {
        assert!(self.world().table().rows.values().all(|row| row.epoch.0 == 1));
    }
}

#[test]
fn a_redis_that_takes_most_of_its_timeout_gives_its_home_up() {
    with_users(async |sim| {
        sim.begin(slow_registry(0.8));
        sleep(seconds(22.0)).await;
        sim.east_is_served(EUROPE, WEST).await;
    });
}

#[test]
fn a_redis_that_is_slow_but_in_time_keeps_its_home_and_fences_no_heartbeat() {
    with_users(async |sim| {
        let (_, seat) = sim.start(&Device { owner: "ada".into(), ..Device::new(SEATS, EAST, 0) }, node(EAST)).await;
        sim.begin(slow_registry(0.45));
        for turn in 0..60 {
            let answer = sim.heartbeat(seat.unwrap(), NodeId::of(EAST)[turn % 2]).await;
            assert!(answer.is_confirmed(), "{answer}");
        }
        sim.assert_nothing_moved();
    });
}

#[test]
fn a_region_whose_links_are_all_too_slow_gives_its_home_up() {
    with_users(async |sim| {
        sim.begin(Fault::Link(Part::Nodes(EAST), Part::Outside(EAST), Harm::Slow(seconds(2.13))));
        sim.east_is_served(EUROPE, WEST).await;
    });
}

#[test]
fn a_region_that_cannot_load_its_home_gives_it_up() {
    with_users(async |sim| {
        sim.leave_east_without_store();
        sleep(seconds(3.0)).await;
        sim.suffer_for(Fault::Kill(Part::Registry(EAST), Comeback::Empty), seconds(0.5)).await;
        sim.east_is_served(EUROPE, WEST).await;
    });
}

#[test]
fn without_the_store_a_standby_that_has_lost_its_redis_still_keeps_a_home_served() {
    with_users(async |sim| {
        sim.begin(Fault::Kill(Part::Store, Comeback::Whole));
        sleep(seconds(3.0)).await;
        sim.suffer_for(Fault::Kill(Part::Registry(WEST), Comeback::Empty), seconds(4.0)).await;
        sim.east_is_served(EAST, EAST).await;
    });
}

#[test]
fn a_pause_while_the_store_is_full_closes_nothing() {
    with_users(async |sim| {
        sim.begin(Fault::FullStore);
        sleep(seconds(3.0)).await;
        sim.suffer_for(Fault::Pause(Part::Nodes(EAST)), seconds(4.0)).await;
        sim.east_is_served(EUROPE, EAST).await;
    });
}

#[test]
fn a_standby_that_is_far_from_the_store_takes_over() {
    with_users(async |sim| {
        sim.begin(Fault::Calls(Part::Nodes(WEST), Part::Store, Harm::Slow(seconds(1.33))));
        sleep(seconds(3.0)).await;
        sim.begin(death_of(EAST));
        sim.east_is_served(EUROPE, WEST).await;
    });
}

#[test]
fn a_region_that_was_taken_over_stands_by_again() {
    with_users(async |sim| {
        sim.suffer_for(Fault::Pause(Part::Nodes(EAST)), seconds(5.0)).await;
        for dies in [WEST, EUROPE] {
            sleep(seconds(12.0)).await;
            sim.begin(death_of(dies));
        }
        sim.east_is_served(EAST, EAST).await;
        assert!(sim.world().table().is_active(&region(EAST)));
    });
}

#[test]
fn a_standby_without_room_is_passed_over() {
    tell(SEEDS, async |sim| {
        sim.world().settings = "regions.us-west.capacity = 7".into();
        sim.settle().await;
        sleep(seconds(8.0)).await;
        sim.begin(death_of(EAST));
        sim.east_is_served(WEST, EUROPE).await;
    });
}

#[test]
fn a_redis_clock_that_steps_moves_nothing() {
    with_users(async |sim| {
        for step in [-3.0, -20.0, 3_600.0] {
            sim.suffer_for(Fault::Jump(Part::Registry(EAST), step), seconds(8.0)).await;
        }
        sim.east_is_served(EUROPE, EAST).await;
        sim.assert_nothing_moved();
    });
}

#[test]
fn a_redis_clock_that_is_set_back_behind_a_cut_makes_no_second_server() {
    with_users(async |sim| {
        sim.begin(Fault::Jump(Part::Registry(EAST), -20.0));
        sim.begin(Fault::Link(Part::Nodes(EAST), Part::Outside(EAST), Harm::Cut));
        sim.east_is_served(EUROPE, WEST).await;
    });
}

#[test]
fn links_that_flap_stop_no_home_for_long() {
    with_users(async |sim| {
        sim.begin(Fault::Link(Part::Nodes(EAST), Part::Outside(EAST), Harm::Flap(seconds(3.0))));
        sleep(seconds(30.0)).await;
        sim.east_is_served(EUROPE, WEST).await;
        assert_eq!(sim.world().table().rows[&region(EAST)].epoch.0, 2);
    });
}

#[test]
fn a_first_try_that_arrives_after_the_second_replaces_nothing() {
    tell(SEEDS, async |sim| {
        sim.settle().await;
        let device = Device::new(SEATS, EAST, 0);
        sim.start(&Device::new(SEATS, EAST, 1), node(EAST)).await;
        let late = Fault::Calls(Part::Node(node(EAST)), Part::Registry(EAST), Harm::Late(1.0, seconds(3.0)));
        let ((_, seat), ()) = tokio::join!(sim.start(&device, node(EAST)), sim.suffer_for(late, seconds(0.1)));
        sleep(seconds(4.0)).await;
        assert!(sim.read(seat.unwrap(), node(EAST)).await.0.is_confirmed());
    });
}

#[test]
fn a_logout_token_that_is_sent_again_is_not_taken_for_safe() {
    tell(SEEDS, async |sim| {
        sim.settle().await;
        let login = sim.start(&Device::new(WEB, EAST, 0), node(EAST)).await.1.unwrap();
        sim.leave_east_without_store();
        for _ in 0..2 {
            let answer = sim.log_out_at_provider(login, node(EAST)).await;
            assert!(matches!(answer.verdict, Verdict::Failed(_)), "{answer}");
        }
    });
}

#[test]
fn a_logout_that_finds_its_id_rotated_is_safe_only_with_that_rotation() {
    tell(SEEDS, async |sim| {
        sim.settle().await;
        let seat = sim.start(&Device::new(SEATS, EAST, 0), node(EAST)).await.1.unwrap();
        sim.leave_east_without_store();
        sim.rotate(seat, node(EAST)).await;
        let answer = sim.log_out(seat, node(EAST)).await;
        assert!(answer.degraded.is_some(), "{answer}");
    });
}

#[test]
fn a_start_that_was_refused_in_the_end_leaves_no_ghost() {
    tell(SEEDS, async |sim| {
        sim.settle().await;
        let [first, second, third] = [0, 1, 2].map(|number| Device::new(SEATS, EAST, number));
        let leaves = sim.start(&first, node(EAST)).await.1.unwrap();
        sim.start(&second, node(EAST)).await;
        let late = Fault::Calls(Part::Node(node(EAST)), Part::Registry(EAST), Harm::Late(1.0, seconds(4.0)));
        let ((refusal, _), ()) = tokio::join!(sim.start(&third, node(EAST)), sim.suffer_for(late, seconds(0.1)));
        assert_eq!(refusal.verdict, Verdict::Refused("limit_reached"));
        sim.log_out(leaves, node(EAST)).await;
        sleep(seconds(4.0)).await;
        assert!(sim.start(&first, node(EAST)).await.0.is_confirmed());
    });
}

#[test]
fn a_killed_or_hung_region_is_served_again_within_three_seconds() {
    tell(8, async |sim| {
        sleep(sim.roll(|dice| dice.seconds(3.0..4.0))).await;
        sim.probe(EAST, &[node(EUROPE)]).await.ok().unwrap();
        sim.begin(sim.roll(|dice| dice.pick(&[death_of(EAST), Fault::Pause(Part::Region(EAST))])));
        let (answer, _) = sim.start_unrecorded(&Device::new(PROBES, EAST, 0), None, node(EUROPE)).await;
        eprintln!("{answer}, after {:?}", answer.received - answer.sent);
        assert!(answer.is_confirmed() && answer.received - answer.sent < seconds(3.0));
    });
}

#[test]
fn a_revoke_all_that_waits_covers_the_same_sessions_whatever_the_nodes_clock() {
    tell(SEEDS, async |sim| {
        sim.settle().await;
        let device = Device::new(WEB, EAST, 0);
        sim.begin(Fault::Link(Part::Nodes(EUROPE), Part::Nodes(EAST), Harm::Cut));
        for skew in [-120.0, 120.0] {
            let jump = sim.begin(Fault::Jump(Part::Nodes(EUROPE), skew));
            let before = sim.start(&device, node(EAST)).await.1.unwrap();
            assert_eq!(sim.revoke(&device, None, node(EUROPE)).await.verdict, Verdict::Accepted);
            let after = sim.start(&Device { number: 1, ..device.clone() }, node(EAST)).await.1.unwrap();
            sleep(seconds(3.0)).await;
            assert_eq!(sim.read(before, node(EAST)).await.0.verdict, Verdict::Ended(Reason::Revoked));
            assert!(sim.read(after, node(EAST)).await.0.is_confirmed());
            sim.end(jump);
        }
    });
}

#[test]
fn a_revoke_all_that_arrives_after_its_copy_from_the_queue_spares_later_sessions_also_after_a_restart() {
    tell(SEEDS, async |sim| {
        sim.settle().await;
        let device = Device::new(WEB, EAST, 0);
        sim.start(&device, node(EUROPE)).await;
        let late = sim.begin(Fault::Calls(Part::Nodes(EUROPE), Part::Nodes(EAST), Harm::Late(1.0, seconds(25.0))));
        assert_eq!(sim.revoke(&device, None, node(EUROPE)).await.verdict, Verdict::Accepted);
        sim.end(late);
        sim.suffer_for(Fault::Kill(Part::Registry(EAST), Comeback::Empty), seconds(0.5)).await;
        sleep(seconds(5.0)).await;
        let after = sim.start(&device, node(EAST)).await.1.unwrap();
        for _ in 0..25 {
            sleep(seconds(1.0)).await;
            assert!(sim.heartbeat(after, node(EAST)).await.is_confirmed());
        }
    });
}

#[test]
fn a_standby_that_could_not_serve_well_is_passed_over_until_it_can() {
    tell(SEEDS, async |sim| {
        sim.settle().await;
        sim.world().drops_errands = true;
        let slow = Fault::Calls(Part::Nodes(WEST), Part::Registry(WEST), Harm::Slow(seconds(0.6)));
        for fault in [slow, Fault::Calls(Part::Nodes(WEST), Part::Store, Harm::Cut)] {
            assert_eq!(sim.successor_of(EAST), Some(WEST));
            sim.suffer_for(fault, seconds(11.0)).await;
            assert_eq!(sim.successor_of(EAST), Some(EUROPE));
            sleep(seconds(9.0)).await;
        }
        sim.assert_nothing_moved();
    });
}

#[test]
fn a_successor_that_is_drained_as_its_server_dies_takes_the_home() {
    tell(SEEDS, async |sim| {
        sim.settle().await;
        let die_at_once = async {
            while sim.world().table().is_active(&region(WEST)) {
                sleep(seconds(0.01)).await;
            }
            sim.begin(death_of(EAST));
        };
        tokio::join!(sim.change(Action::Drain, WEST, node(EUROPE)), die_at_once);
        sim.east_is_served(EUROPE, WEST).await;
    });
}

#[test]
fn only_a_regions_last_node_is_given_time_to_restart() {
    tell(4, async |sim| {
        sim.settle().await;
        let [first, second] = NodeId::of(WEST).map(Fault::Stop);
        tokio::join!(sim.inflict(first), sim.inflict(second));
        sleep(seconds(8.0)).await;
        sim.assert_nothing_moved();
        sleep(seconds(20.0)).await;

        sim.inflict(Fault::Stop(sim.roll(|dice| dice.node(EUROPE)))).await;
        sim.begin(death_of(EUROPE));
        sleep(seconds(3.0)).await;
        assert_eq!(sim.server_of(EUROPE), EAST);
    });
}

#[test]
fn a_node_that_stays_on_a_replaced_redis_breaks_no_promise_and_moves_no_home() {
    with_users(async |sim| {
        for straggler in NodeId::of(EAST) {
            sim.suffer_for(Fault::Switchover(EAST, Part::Node(straggler)), seconds(20.0)).await;
            sleep(seconds(3.0)).await;
        }
        sim.east_is_served(EUROPE, EAST).await;
        sim.assert_nothing_moved();
    });
}

#[test]
fn a_replaced_redis_stays_shut_when_the_calls_that_shut_it_come_late() {
    tell(4, async |sim| {
        sim.settle().await;
        let ([straggler, sibling], device) = (NodeId::of(EAST), Device::new(PROBES, EAST, 0));
        let id = sim.start_unrecorded(&device, None, sibling).await.1.unwrap();
        sim.begin(Fault::Switchover(EAST, Part::Node(straggler)));
        sleep(seconds(4.0)).await;
        assert_eq!(sim.revoke(&device, None, sibling).await.verdict, Verdict::Done);
        sim.begin(Fault::Calls(Part::Node(straggler), Part::Registry(EAST), Harm::Late(0.6, seconds(6.0))));
        let read_after = async |turn: u32| {
            sleep(seconds(0.2) * turn).await;
            let id = id.clone();
            sim.request("read", straggler, async move |node, _, context| node.sessions.by_id.read(&id, context).await)
                .await
                .0
        };
        let answers = futures_util::future::join_all((0..200).map(read_after)).await;
        answers.iter().for_each(|answer| assert!(!answer.is_confirmed(), "{answer}"));
    });
}

#[test]
fn a_replica_that_is_promoted_during_a_comparison_ends_nothing_in_the_mirror() {
    tell(1, async |sim| {
        sim.settle().await;
        let (gate, device) = (b"hw1:{0}:us-east:gate", Device::new(PROBES, EAST, 0));
        let is_loading =
            || sim.world().machines[EAST].server.data.field(gate, b"gate").is_some_and(|gate| gate[2] == 1);
        let id = sim.start_unrecorded(&device, None, node(EAST)).await.1.unwrap();
        let pool = [&b"hw1:{0}:us-east:"[..], &id.pool.key()].concat();
        for steps in [4, 8, 12, 16, 20, 24, 28] {
            sleep(seconds(4.0)).await;
            sim.suffer_for(Fault::Kill(Part::Registry(EAST), Comeback::Whole), seconds(0.1)).await;
            for awaited in [true, false] {
                while is_loading() != awaited {
                    sleep(seconds(0.01)).await;
                }
            }
            sleep(seconds(0.01) * steps).await;
            // It lacks the pool, and has the old primary's gate.
            for words in [&[&b"DEL"[..], &pool][..], &[b"HSET", gate, b"process", b"the old one"]] {
                sim.world().machines[EAST].server.data.run(words, 0);
            }
            sleep(seconds(3.0)).await;
            let id = id.clone();
            let read = sim.request("read", node(EAST), async move |node, _, context| {
                node.sessions.by_id.read(&id, context).await
            });
            assert!(read.await.0.is_confirmed(), "after {steps} steps");
        }
    });
}

#[test]
fn a_region_that_alone_has_lost_the_store_serves_new_owners_and_outlives_its_lender() {
    with_users(async |sim| {
        sim.begin(EAST_WITHOUT_STORE);
        for turn in 0..30 {
            let device = Device { owner: format!("new-{turn}"), ..Device::new(PROBES, EAST, 0) };
            assert!(sim.start_unrecorded(&device, None, node(EAST)).await.0.is_confirmed());
            sleep(seconds(0.5)).await;
        }
        sim.begin(death_of(WEST));
        sleep(seconds(10.0)).await;
        assert_eq!([sim.server_of(EAST), sim.server_of(WEST)], [EAST, EAST]);
    });
}

#[test]
fn a_region_that_nobody_can_call_gives_its_home_up_within_thirty_seconds() {
    with_users(async |sim| {
        sim.begin(Fault::Calls(Part::Outside(EAST), Part::Nodes(EAST), Harm::Cut));
        sim.east_is_served(EUROPE, WEST).await;
    });
}

#[test]
fn a_store_that_dies_while_a_successor_is_replaced_leaves_the_home_served() {
    with_users(async |sim| {
        let retired = format!("hw1:note:retired:us-east:{}", sim.world().table().rows[&region(EAST)].term);
        sim.begin(Fault::Calls(Part::Nodes(WEST), Part::Registry(WEST), Harm::Slow(seconds(0.55))));
        while sim.world().machines[EAST].server.data.text(retired.as_bytes()).is_none() {
            sleep(seconds(0.01)).await;
        }
        sim.begin(Fault::Kill(Part::Store, Comeback::Whole));
        sim.east_is_served(EAST, EAST).await;
    });
}

#[test]
fn a_node_on_a_replaced_redis_cannot_release_its_home() {
    with_users(async |sim| {
        sim.begin(Fault::Switchover(EAST, Part::Node(node(EAST))));
        sleep(sim.roll(|dice| dice.seconds(1.0..5.0))).await;
        sim.change(Action::Drain, EAST, node(EAST)).await;
        sleep(seconds(5.0)).await;
        assert_eq!(sim.server_of(EAST), EAST);
    });
}

#[test]
fn a_copy_of_a_refused_start_replaces_nothing() {
    tell(SEEDS, async |sim| {
        sim.settle().await;
        let [first, second, third] = [0, 1, 2].map(|number| Device::new(SEATS, EAST, number));
        let leaves = sim.start(&first, node(EUROPE)).await.1.unwrap();
        sim.start(&second, node(EAST)).await;
        let twice = sim.begin(Fault::Calls(Part::Nodes(EUROPE), Part::Nodes(EAST), Harm::Repeated(1.0, seconds(3.0))));
        assert_eq!(sim.start(&third, node(EUROPE)).await.0.verdict, Verdict::Refused("limit_reached"));
        sim.end(twice);
        sim.log_out(leaves, node(EAST)).await;
        let seat = sim.start(&third, node(EAST)).await.1.unwrap();
        sleep(seconds(4.0)).await;
        assert!(sim.read(seat, node(EAST)).await.0.is_confirmed());
    });
}

#[test]
fn a_redis_that_loses_most_calls_gives_its_home_up() {
    with_users(async |sim| {
        sim.begin(Fault::Link(Part::Nodes(EAST), Part::Registry(EAST), Harm::Lossy(0.7)));
        sleep(seconds(22.0)).await;
        sim.east_is_served(EUROPE, WEST).await;
    });
}

#[test]
fn copies_of_a_start_agree_on_a_home_for_five_minutes_and_then_their_claim_is_gone() {
    tell(1, async |sim| {
        sim.settle().await;
        let claim = async |place: usize| {
            let answer = sim.world().ask(node(place), async |node| {
                node.sessions.homes.nearest(&node.services.settings.load_full(), Some([7; 10])).await
            });
            answer.await.unwrap()
        };
        assert_eq!(claim(EUROPE).await, region(EUROPE));
        sleep(seconds(298.0)).await;
        assert_eq!(claim(WEST).await, region(EUROPE));
        sleep(seconds(4.0)).await;
        assert_eq!(claim(EAST).await, region(EAST));
    });
}
