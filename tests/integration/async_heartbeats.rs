//! Travellers' heartbeats that are answered where they arrive.

use crate::harness::*;

const SETTINGS: &str = "policies.devices.async_heartbeats = true";

#[tokio::test]
async fn they_are_answered_abroad_and_go_home_in_batches() {
    let deployment = Plan { settings: SETTINGS, links: Some(80), ..Plan::default() }.start().await;
    let [east, _, europe] = deployment.three();
    let sessions = each(0..100, 16, async |n| east.start(&account(n), "tv").await.is(201)).await;
    each(sessions.iter().cycle().take(5000), 32, async |session| {
        assert_eq!(europe.heartbeat(session).await.is(204).header("homeward-served-by"), EUROPE);
    })
    .await;
    until("home has heard", async || {
        let read = east.with_session("GET /sessions/current", &sessions[99]).await;
        read.find_field("last_seen_at") > read.find_field("started_at")
    })
    .await;
    assert!(deployment.forwards() <= 50, "{} calls for 5,000 heartbeats", deployment.forwards());
}

#[tokio::test]
async fn an_ending_reaches_every_node_of_the_travellers_region() {
    let mut deployment = Plan { settings: SETTINGS, links: Some(80), ..Plan::default() }.start().await;
    let ([east, _, europe], ada) = (deployment.three(), token(json!({ "sub": "ada" })));
    let phone = east.start(&ada, "phone").await.is(201);
    europe.heartbeat(&phone).await.is(204);
    east.start(&ada, "tv").await.is(201);
    let note = format!("EXISTS hw1:note:fate:{}", phone.handle());
    until("the region is told", async || deployment.redis(EUROPE).primary().ask(&note) == "1").await;
    for client in [&europe, &deployment.add_node(EUROPE, &[]).await.client] {
        assert_eq!(client.heartbeat(&phone).await.fails(410, "evicted").body["by"]["device_name"], "tv");
    }
}

#[tokio::test]
async fn sigterm_sends_the_buffer_home() {
    let mut deployment = deploy(&format!("{SETTINGS}\nserver.shutdown_delay = '0s'")).await;
    let [east, _, europe] = deployment.three();
    let phone = east.start(&account("ada"), "phone").await.is(201);
    europe.heartbeat(&phone).await.is(204);
    deployment.process(EUROPE).signal(Signal::TERM);
    assert!(deployment.process(EUROPE).exit().await.success());
    let read = east.with_session("GET /sessions/current", &phone).await;
    assert!(read.field("last_seen_at") > read.field("started_at"));
}
