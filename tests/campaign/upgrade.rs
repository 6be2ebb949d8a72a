//! A rolling upgrade under traffic, from the release in `HOMEWARD_RELEASED`, with a takeover each way.

use std::time::Duration;

use crate::{
    checker,
    harness::*,
    history::{Excuse, History},
    schedule::{Fault, Part, Planned},
    users::{self, token_of},
    world::World,
};

/// Replaces one node, as the runbook says: with SIGTERM, while its twin runs.
async fn upgrade(world: &mut World, region: &str, number: usize) {
    let began = world.history.now();
    let node = world.deployment.region(region).nodes_mut().nth(number).unwrap();
    node.process.signal(Signal::TERM);
    assert!(node.process.exit().await.success());
    node.process.restart_as(&UNDER_TEST);
    node.ready().await;
    world.history.note_span(format!("the upgrade of {region}/{number}"), began, Excuse::None);
}

async fn take_over(world: &mut World, dead: &'static str, successor: &str) {
    let (began, token) = (world.history.now(), token_of(&format!("witness-{dead}"), dead));
    let [kept, revoked] = ["kept", "revoked"].map(|device| json!({ "policy": "full", "device_id": device }));
    let client = world.deployment.client(dead);
    let (kept, revoked) =
        (client.start_with(&token, kept).await.is(201), client.start_with(&token, revoked).await.is(201));
    pass(2.0).await;
    until("it stands by", async || client.row(dead).await["successor"] == successor).await;
    world.deployment.kill(dead);
    let third =
        world.deployment.client(users::REGIONS.into_iter().find(|name| ![dead, successor].contains(name)).unwrap());
    third.with_token(&format!("DELETE /sessions/{}?policy=full", revoked.handle()), &token).await.is(202);
    assert_eq!(third.verdict(&kept).await.is(204).header("homeward-served-by"), successor);
    third.verdict(&revoked).await.fails(410, "revoked");
    world.deployment.revive(dead).await;
    world.history.note_span(format!("{dead} is dead"), began, Excuse::None);
    assert!(world.recover().await);
    assert_eq!(third.verdict(&kept).await.is(204).header("homeward-served-by"), dead);
}

/// Without the store, each home is served by the word of a successor that runs the other release.
async fn live_on_promises(world: &mut World) {
    let visit = async |region| {
        let (client, token) = (world.deployment.client(region), token_of(&format!("guest-{region}"), region));
        let session = client.start_in("full", &token, "tv").await;
        (client, session)
    };
    let sessions = each(users::REGIONS, 3, visit).await;
    let log = sessions[0].0.look("/admin/regions").await["log"].clone();
    let read = async {
        pass(5.0).await;
        for (client, session) in &sessions {
            assert_eq!(client.with_session("GET /sessions/current", session).await.is(200).header("homeward-held"), "");
        }
    };
    let pause = [Planned { fault: Fault::Pause(Part::Store), at: Duration::ZERO, lasts: Duration::from_secs(7) }];
    tokio::join!(world.suffer(&pause), read);
    assert!(world.recover().await);
    assert_eq!(sessions[0].0.look("/admin/regions").await["log"], log);
}

#[tokio::test]
async fn old_and_new_regions_take_each_other_over() {
    let released = std::env::var("HOMEWARD_RELEASED").expect("`./run test upgrade` builds it");
    let plan =
        Plan { settings: users::SETTINGS, default_failover: true, twins: true, program: &released, ..Plan::default() };
    let mut world = World::new(plan.start().await, History::new(), None);
    world.deployment.reload(&users::newer_settings()).await;
    let users = users::start(&world, 0);
    for number in 0..2 {
        pass(4.0).await;
        upgrade(&mut world, WEST, number).await;
    }
    upgrade(&mut world, EUROPE, 0).await;
    live_on_promises(&mut world).await;
    take_over(&mut world, EAST, WEST).await;
    take_over(&mut world, WEST, EAST).await;
    // Now a successor has a node of each release.
    upgrade(&mut world, EAST, 0).await;
    live_on_promises(&mut world).await;
    take_over(&mut world, EUROPE, EAST).await;
    for (region, number) in [(EAST, 1), (EUROPE, 1)] {
        upgrade(&mut world, region, number).await;
    }
    assert!(world.recover().await);
    drop(users);
    checker::judge("the upgrade", &world.history.records.lock());
}
