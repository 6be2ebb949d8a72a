//! A kick-off: far more new owners than the store can take at once, whose clients give up and try again.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use super::{
    client::{Device, Sim},
    history::Verdict,
    parts::{EAST, EUROPE, NodeId, WEST},
    runner::tell,
    settings::{HEARTBEAT, PROBES, VIEWERS},
};
use crate::model::operation::Fault;

const CLIENTS: u32 = 4_000;
/// In steps a second. The idle nodes take about a third of that, and each new owner two.
const CAPACITY: u32 = 600;
const GIVING_UP: Duration = Duration::from_secs(10);

impl Sim {
    /// Returns how many of its tries got no answer in time, or an error other than a refusal for overload.
    async fn start_at_any_cost(&self, number: u32) -> u32 {
        let home = [EAST, WEST, EUROPE][number as usize % 3];
        let device = Device { owner: format!("fan {number}"), ..Device::new(PROBES, home, 0) };
        sleep(self.roll(|dice| dice.seconds(0.001..1.0))).await;
        for failures in 0.. {
            loop {
                let start = self.start_unrecorded(&device, None, self.roll(|dice| dice.node(home)));
                match timeout(GIVING_UP, start).await.map(|(answer, _)| answer.verdict) {
                    Ok(Verdict::Done) => return failures,
                    Ok(Verdict::Failed("overloaded")) => {
                        sleep(Duration::from_secs(Fault::Overloaded.seconds_until_retry().into())).await
                    }
                    _ => break sleep(Duration::from_secs(1)).await,
                }
            }
        }
        unreachable!()
    }

    async fn watch_undisturbed<Never>(&self, credential: usize) -> Never {
        loop {
            let node = NodeId::of(self.roll(|dice| dice.region()))[0];
            for answer in [self.heartbeat(credential, node).await, self.read(credential, node).await.0] {
                assert!(answer.is_confirmed() && answer.received - answer.sent < Duration::from_secs(1), "{answer}");
            }
            sleep(HEARTBEAT / 4).await;
        }
    }
}

#[test]
fn a_crowd_is_admitted_as_fast_as_the_store_allows_and_nobody_else_notices() {
    tell(2, async |sim| {
        sim.settle().await;
        let viewer = Device { owner: "ada".into(), ..Device::new(VIEWERS, EAST, 0) };
        let watching = sim.start(&viewer, NodeId::of(EAST)[0]).await.1.unwrap();
        sim.let_users_in();
        sim.world().store_capacity = Some(CAPACITY);
        let crowd = join_all((0..CLIENTS).map(|number| {
            tokio::task::spawn_local({
                let sim = sim.clone();
                async move { sim.start_at_any_cost(number).await }
            })
        }));
        let failures = tokio::select! {
            failures = timeout(Duration::from_secs((5 * CLIENTS / CAPACITY).into()), crowd) => failures,
            never = sim.watch_undisturbed(watching) => never,
        };
        assert_eq!(failures.expect("the crowd was not admitted in time").into_iter().flatten().sum::<u32>(), 0);
        sim.all_service_returns(Duration::from_secs(2)).await;
        assert!(sim.world().table().rows.values().all(|row| row.epoch.0 == 1));
    });
}
