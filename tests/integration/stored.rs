//! What a release stored must open in every later one. Each folder in `stored/` has Redis snapshots of
//! one format version, each with the ID of the one session in it. Those files never change.

use crate::harness::*;

const SETTINGS: &str =
    "secrets.session_keys = ['the-session-key-of-the-stored-formats']\npolicies.devices.ttl = '10years'";

/// `store` is `global` for a mirror beside an empty registry, or `registry` for a region that stands alone.
async fn opens(version: &str, store: &str) {
    let mut deployment = deploy_one_near(SETTINGS).await;
    let file = |kind| in_repository(&format!("tests/integration/stored/{version}/{store}.{kind}"));
    deployment.kill(EAST);
    if store != GLOBAL {
        deployment.config.remove(GLOBAL);
        deployment.configure("");
    }
    let redis = &mut if store == GLOBAL { &mut deployment.global } else { deployment.redis(EAST) }.servers[0];
    std::fs::copy(file("rdb"), redis.process.folder.path().join("dump.rdb")).unwrap();
    redis.restart().await;
    deployment.revive(EAST).await;

    let (east, id) = (deployment.client(EAST), std::fs::read_to_string(file("id")).unwrap());
    let session = Answer { body: json!({ "session_id": id.trim() }), ..Answer::default() };
    east.verdict(&session).await.is(204);
    let read = east.with_session("GET /sessions/current", &session).await.is(200);
    assert_eq!([read.field("owner"), read.field("device_name")], ["ada", "Télé"]);
    assert_eq!(read.body["data"], json!({ "n": [1] }));
    let second = east.start(&account("ada"), "phone").await.is(201);
    assert_eq!([&second.body["limit"], &second.body["active"]], [7, 2]);
}

#[tokio::test]
async fn a_registry_of_format_1_opens() {
    opens("v1", "registry").await;
}

#[tokio::test]
async fn a_global_store_of_format_1_opens() {
    opens("v1", GLOBAL).await;
}
