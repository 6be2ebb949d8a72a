//! What an orchestrator sees of a node that comes and goes.

use futures_util::StreamExt;

use crate::harness::*;

async fn status(client: &Client, path: &str) -> u16 {
    send(client.request(&format!("GET {path}"))).await.status
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_node_has_started_once_it_reached_its_stores_and_stays_so_when_drained() {
    let deployment = deploy_near("").await;
    let nowhere = format!("redis://{}", fresh_address());
    for variable in ["HOMEWARD__REGIONS__US_EAST__REDIS_URL", "HOMEWARD__GLOBAL__REDIS_URL"] {
        let mut lost = deployment.spawn(EAST, (fresh_address(), fresh_address()), &[(variable, &nowhere)]);
        until("it lives", async || status(&lost, "/healthz").await == 200).await;
        assert_eq!(status(&lost, "/startedz").await, 503, "{variable}");
        lost.process.signal(Signal::TERM);
        assert!(lost.process.exit().await.success());
    }

    deployment.client(EAST).change("drain", WEST).await.is(200);
    let west = deployment.spawn(WEST, (fresh_address(), fresh_address()), &[]);
    until("it has started", async || status(&west, "/startedz").await == 200).await;
    assert_eq!(status(&west, "/readyz").await, 503);
}

#[tokio::test]
async fn sigusr1_sends_sockets_away_and_the_node_serves_on() {
    let mut deployment = deploy_one_near("").await;
    let east = deployment.client(EAST);
    let (mut socket, _) =
        tokio_tungstenite::connect_async(format!("ws://{}/app/my-app-key?protocol=7", east.public)).await.unwrap();
    socket.next().await.unwrap().unwrap();
    deployment.process(EAST).signal(Signal::USR1);
    let goodbye = tokio::time::timeout(std::time::Duration::from_secs(20), socket.next()).await.unwrap();
    assert!(format!("{goodbye:?}").contains("4200"), "{goodbye:?}");
    assert_eq!([status(&east, "/readyz").await, status(&east, "/startedz").await], [503, 200]);
    east.start(&account("ada"), "tv").await.is(201);
    deployment.process(EAST).signal(Signal::TERM);
    assert!(deployment.process(EAST).exit().await.success());
}

#[tokio::test]
async fn aws_credentials_may_come_from_a_process() {
    let deployment = Plan { alone: true, links: None, global: Store::DynamoDb, ..Plan::default() }.start().await;
    let profile = deployment.folder.path().join("aws");
    let keys = r#"{"Version": 1, "AccessKeyId": "test", "SecretAccessKey": "test"}"#;
    std::fs::write(&profile, format!("[default]\ncredential_process = echo '{keys}'\n")).unwrap();
    let mut check = homeward();
    check.arg("check").env_remove("AWS_ACCESS_KEY_ID").env_remove("AWS_SECRET_ACCESS_KEY");
    check.env("AWS_CONFIG_FILE", &profile).env("AWS_SHARED_CREDENTIALS_FILE", "/dev/null");
    let done = tokio::process::Command::from(check).env("HOMEWARD_CONFIG", deployment.file()).output().await.unwrap();
    assert!(done.status.success(), "{}", String::from_utf8_lossy(&done.stdout));
}
