//! A rolling upgrade under traffic, from the release in `HOMEWARD_RELEASED`, with a takeover each way.

use crate::{
    checker,
    harness::*,
    history::Excuse,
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
    world.deployment.kill(dead);
    let europe = world.deployment.client(EUROPE);
    europe.with_token(&format!("DELETE /sessions/{}?policy=full", revoked.handle()), &token).await.is(202);
    assert_eq!(europe.verdict(&kept).await.is(204).header("homeward-served-by"), successor);
    europe.verdict(&revoked).await.fails(410, "revoked");
    world.deployment.revive(dead).await;
    world.history.note_span(format!("{dead} is dead"), began, Excuse::None);
    assert!(world.recover().await);
    assert_eq!(europe.verdict(&kept).await.is(204).header("homeward-served-by"), dead);
}

#[tokio::test]
async fn old_and_new_regions_take_each_other_over() {
    let released = std::env::var("HOMEWARD_RELEASED").expect("`./run test upgrade` builds it");
    // The release acknowledges a rotation before the mirror has it, unless logouts are durable, as they are here.
    let settings = &format!("{}{}", users::SETTINGS, users::ONE_PERIOD);
    let plan = Plan { settings, twins: true, program: &released, ..Plan::default() };
    let mut world = World::new(plan.start().await);
    let users = users::start(&world.deployment, &world.history, 0);
    for number in 0..2 {
        pass(4.0).await;
        upgrade(&mut world, WEST, number).await;
    }
    upgrade(&mut world, EUROPE, 0).await;
    take_over(&mut world, EAST, WEST).await;
    take_over(&mut world, WEST, EAST).await;
    for (region, number) in [(EAST, 0), (EAST, 1), (EUROPE, 1)] {
        upgrade(&mut world, region, number).await;
    }
    assert!(world.recover().await);
    drop(users);
    checker::judge("the upgrade", &world.history.records.lock());
}
