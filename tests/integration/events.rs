//! Events on their way to PostgreSQL and webhooks.

use std::collections::BTreeSet;

use base64::{Engine, prelude::BASE64_STANDARD};
use wiremock::{Mock, MockServer, ResponseTemplate, matchers::any};

use crate::harness::*;

const WEBHOOK_KEY: &[u8] = b"thirty-two bytes of webhook key!";

async fn with_history(postgres: &Postgres, more: &str) -> Deployment {
    let deployment = deploy_one_near(&format!("events.history.postgres_url = '{}'\n{more}", postgres.url)).await;
    assert!(deployment.run("migrate").await.0);
    deployment
}

fn webhook(receiver: &MockServer) -> String {
    format!(
        "events.webhooks.ours = {{ url = '{}', secret = 'whsec_{}' }}",
        receiver.uri(),
        BASE64_STANDARD.encode(WEBHOOK_KEY)
    )
}

/// Four devices of each of 150 accounts, one after the other, while `fault` happens halfway.
async fn burst(client: &Client, fault: impl AsyncFnOnce()) {
    let halfway = tokio::sync::Notify::new();
    let starts = each(0..150, 16, async |owner| {
        if owner == 75 {
            halfway.notify_one();
        }
        for device in 0..4 {
            client.start(&account(owner), device).await;
        }
    });
    tokio::join!(starts, async {
        halfway.notified().await;
        fault().await;
    });
}

/// The history must tell the registry's story: what lives has started and not ended, all else was evicted.
async fn assert_history_is_whole(client: &Client, postgres: &Postgres) {
    let pools = each(0..150, 16, async |owner| client.look(&format!("/admin/pools/devices/{owner}")).await).await;
    let live: BTreeSet<_> = pools
        .iter()
        .flat_map(|pool| pool["sessions"].as_array().unwrap())
        .map(|session| session["handle"].as_str().unwrap().to_owned())
        .collect();
    let stories = "SELECT handle, string_agg(type || coalesce(':' || reason, ''), ' ' ORDER BY at) AS story FROM homeward_events GROUP BY handle";
    let unended = format!("SELECT handle FROM ({stories}) s WHERE story <> 'session.started session.ended:evicted'");
    until("the history has caught up", async || BTreeSet::from_iter(postgres.query(&unended).await) == live).await;
    assert!(live.len() >= 100);
}

#[tokio::test]
async fn history_is_whole_after_a_node_is_killed_in_a_burst() {
    let postgres = Postgres::start().await;
    let deployment = with_history(&postgres, "").await;
    let mut doomed = deployment.add_node(EAST, &[]).await;
    burst(&doomed.client, async || doomed.process.kill()).await;
    assert_history_is_whole(&deployment.client(EAST), &postgres).await;
}

#[tokio::test]
async fn history_is_whole_after_postgres_is_killed_in_a_burst() {
    let mut postgres = Postgres::start().await;
    let deployment = with_history(&postgres, "").await;
    burst(&deployment.client(EAST), async || postgres.crash().await).await;
    postgres.recover().await;
    assert_history_is_whole(&deployment.client(EAST), &postgres).await;
    assert_eq!(postgres.query("SELECT count(*) FROM homeward_events").await, ["900"]);
}

#[tokio::test]
async fn history_explains_counts_erases_and_forgets() {
    let postgres = Postgres::start().await;
    let deployment = with_history(&postgres, "events.history.retention = '1day'").await;
    let (east, ada) = (deployment.client(EAST), account("ada"));
    let sessions = each(["tv", "phone", "x'); --"], 1, async |name| east.start(&ada, name).await.is(201)).await;
    each(0..3, 1, async |n| east.start_in("full", &account("bo"), n).await).await;
    until("all is recorded", async || postgres.query("SELECT count(*) FROM homeward_events").await == ["7"]).await;
    let story = east.look(&format!("/admin/history/{}", sessions[0].handle())).await;
    assert_eq!([&story["reason"], &story["by"]["device_name"]], ["evicted", "x'); --"]);
    assert_eq!(east.look("/admin/owners/bo/history").await["events"][0]["type"], "session.refused");
    assert_eq!(east.look("/admin/owners/ada/peak").await["peak"], 2);
    assert_eq!(east.admin("DELETE /admin/owners/ada/history", Value::Null).await.body["erased"], 4);

    postgres.query("UPDATE homeward_events SET at = at - interval '25 hours' WHERE type = 'session.started'").await;
    let _runs_retention_as_it_starts = deployment.add_node(EAST, &[]).await;
    until("old events are gone", async || {
        postgres.query("SELECT type FROM homeward_events").await == ["session.refused"]
    })
    .await;
}

#[tokio::test]
async fn webhooks_are_signed_retried_and_in_order_and_delay_nothing_else() {
    let (postgres, receiver) = (Postgres::start().await, MockServer::start().await);
    Mock::given(any()).respond_with(ResponseTemplate::new(500)).mount(&receiver).await;
    let deployment = with_history(&postgres, &webhook(&receiver)).await;
    let east = deployment.client(EAST);
    let sessions = each(0..3, 1, async |n| east.start(&account("ada"), n).await.is(201)).await;
    east.mirrored().await;
    until("the other sink has all", async || postgres.query("SELECT count(*) FROM homeward_events").await == ["4"])
        .await;
    receiver.reset().await;
    Mock::given(any()).respond_with(ResponseTemplate::new(204)).mount(&receiver).await;
    until("the receiver has all", async || receiver.received_requests().await.unwrap().len() == 4).await;

    let expected = [(0, "started"), (1, "started"), (0, "ended"), (2, "started")];
    for (request, (session, what)) in receiver.received_requests().await.unwrap().iter().zip(expected) {
        let (event, header): (Value, _) =
            (request.body_json().unwrap(), |name| request.headers[name].to_str().unwrap());
        assert_eq!(
            [&event["type"], &event["data"]["handle"]],
            [&format!("session.{what}"), sessions[session].handle()]
        );
        let signed = format!(
            "{}.{}.{}",
            header("webhook-id"),
            header("webhook-timestamp"),
            str::from_utf8(&request.body).unwrap()
        );
        let mac = aws_lc_rs::hmac::sign(
            &aws_lc_rs::hmac::Key::new(aws_lc_rs::hmac::HMAC_SHA256, WEBHOOK_KEY),
            signed.as_bytes(),
        );
        assert_eq!(header("webhook-signature"), format!("v1,{}", BASE64_STANDARD.encode(mac)));
    }
}

#[tokio::test]
async fn a_dead_sink_loses_past_the_bound_and_the_mirror_loses_nothing() {
    let receiver = MockServer::start().await;
    let deployment =
        deploy_one_near(&format!("{}\nregistry = {{ partitions = 1, outbox_limit = 300 }}", webhook(&receiver))).await;
    let east = deployment.client(EAST);
    for round in 0..3 {
        each(0..200, 8, async |n| east.start(&account(n), round).await.is(201)).await;
        east.mirrored().await;
    }
    assert!(east.metric("outbox_lost_total", "webhooks:ours").await >= 200.0);
    assert_eq!(east.metric("outbox_lost_total", "mirror").await, 0.0);
}

#[tokio::test]
async fn a_late_acknowledgement_skips_nothing_in_an_emptied_registry() {
    let receiver = MockServer::start().await;
    let slow = ResponseTemplate::new(204).set_delay(std::time::Duration::from_secs(3));
    Mock::given(any()).respond_with(slow).up_to_n_times(1).mount(&receiver).await;
    Mock::given(any()).respond_with(ResponseTemplate::new(204)).mount(&receiver).await;
    let mut deployment = deploy_one_near(&format!("{}\nregistry.partitions = 1", webhook(&receiver))).await;
    let (east, received) = (deployment.client(EAST), async || receiver.received_requests().await.unwrap().len());
    east.start(&account("before"), "tv").await.is(201);
    until("the slow delivery has begun", async || received().await == 1).await;
    deployment.redis(EAST).primary().restart().await;
    until("a start is taken", async || east.start(&account("after"), "tv").await.is_confirmed()).await;
    until("its event arrives", async || received().await == 2).await;
    assert_eq!(east.metric("registry_failovers_total", "").await, 1.0);
}

#[tokio::test]
async fn status_changes_reach_the_history_once() {
    use futures_util::SinkExt;
    use tokio_tungstenite::{connect_async, tungstenite::Message};
    let postgres = Postgres::start().await;
    let deployment =
        deploy_near(&format!("events.history.postgres_url = '{}'\npresence.linger = '0s'", postgres.url)).await;
    assert!(deployment.run("migrate").await.0);
    let recorded = async |expected: &[&str]| {
        let statuses = "SELECT event#>>'{data,status}' FROM homeward_events WHERE owner = 'ada' ORDER BY at";
        until("the change is recorded", async || postgres.query(statuses).await == expected).await;
    };
    let (mut socket, _) = connect_async(format!("ws://{}/ws", deployment.client(WEST).public)).await.unwrap();
    socket.send(Message::text(json!({ "type": "auth", "token": account("ada") }).to_string())).await.unwrap();
    recorded(&["online"]).await;
    socket.send(Message::text(r#"{"type":"set_status","status":"away"}"#)).await.unwrap();
    recorded(&["online", "away"]).await;
    drop(socket);
    recorded(&["online", "away", "offline"]).await;
}
