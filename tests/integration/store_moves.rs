//! The runbook's ways to another global store, and a node that is given one by mistake.

use crate::harness::*;

fn name_in_file(deployment: &mut Deployment, etcd: &Etcd) {
    deployment.config[GLOBAL].as_table_mut().unwrap().remove("redis_url");
    deployment.configure(&format!("global.etcd_urls = {:?}", etcd.urls()));
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_live_deployment_moves_to_another_store_with_nobody_logged_out() {
    let mut deployment = Plan { default_failover: true, ..Plan::default() }.start().await;
    let ([east, west, europe], etcd) = (deployment.three(), Etcd::start(&[EAST, WEST, EUROPE], 70, &[]).await);
    let clients = [&east, &west, &europe];
    let sessions =
        each(0..60, 20, async |n| clients[n / 2 % 3].start_in("full", &account(n / 2), n).await.is(201)).await;
    let revoked = east.start(&account("ada"), "stolen").await.is(201);
    assert!(east.with_token("DELETE /sessions", &account("ada")).await.is_confirmed());
    let traffic = Traffic::start(&east, &deployment.clients(), true).await;

    name_in_file(&mut deployment, &etcd);
    let (passed, printed) = deployment.run("store prepare").await;
    assert!(passed && printed.contains("is ready"), "{printed}");
    for region in [EUROPE, EAST, WEST] {
        deployment.restart_without_link_to_store(region).await;
        pass(3.0).await;
        each(&sessions, 20, async |session| drop(west.heartbeat(session).await.is(204))).await;
    }
    deployment.global.primary().process.kill();
    until("new owners are taken", async || west.start(&account("new"), "tv").await.is_confirmed()).await;
    traffic.finish().await;
    assert_eq!(west.look("/admin/regions").await["log"], json!([]));

    east.mirrored().await;
    deployment.kill(EAST);
    each(&sessions, 20, async |session| drop(europe.verdict(session).await.is(204))).await;
    europe.verdict(&revoked).await.is(410);
    each(0..30, 30, async |n| europe.start_in("full", &account(n), "third").await.fails(409, "limit_reached")).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_store_that_is_gone_for_good_with_its_region_is_replaced() {
    let plan = Plan { settings: "failover.recovery_time = '4s'", default_failover: true, ..Plan::default() };
    let mut deployment = plan.start().await;
    let ([east, west, europe], etcd) = (deployment.three(), Etcd::start(&["new"], 0, &[]).await);
    let lost = east.start(&account("ada"), "tv").await.is(201);
    let kept =
        each([&west, &europe], 2, async |client| client.start(&account(client.public), "tv").await.is(201)).await;
    deployment.kill(EAST);
    deployment.global.primary().process.kill();
    until("eu-west is fenced, and says so", async || deployment.run("region status").await.1.contains("fenced")).await;

    name_in_file(&mut deployment, &etcd);
    for region in [WEST, EUROPE] {
        deployment.restart_without_link_to_store(region).await;
    }
    deployment.served_by(EAST, WEST).await;
    until("its owners start again", async || europe.start(&account("ada"), "tv").await.is_confirmed()).await;
    europe.verdict(&lost).await.is(410);
    each(&kept, 2, async |session| drop(europe.verdict(session).await.is(204))).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_node_with_an_empty_store_or_none_is_refused_while_the_others_have_one() {
    let mut deployment = deploy_near("").await;
    let (east, whole) = (deployment.client(EAST), deployment.config.clone());
    let (store, registry) = (format!("{}/1", deployment.global.url), format!("{}/1", deployment.redis(EAST).url));
    let is_refused = async |deployment: &Deployment| {
        let mut stray = deployment.spawn(EAST, (fresh_address(), fresh_address()), &[]);
        let (status, (passed, printed)) = tokio::join!(stray.process.exit(), deployment.run("check"));
        assert!(!status.success() && !passed, "{printed}");
        assert!([printed, stray.process.log()].iter().all(|text| text.contains("homeward store prepare")));
    };
    deployment.configure(&format!("global.redis_url = '{store}'"));
    is_refused(&deployment).await;
    deployment.configure(&format!("regions.us-east.redis_url = '{registry}'"));
    is_refused(&deployment).await;
    deployment.config = whole;
    deployment.config.remove(GLOBAL);
    deployment.config["regions"].as_table_mut().unwrap().retain(|name, _| name == EAST);
    deployment.config["regions"][EAST].as_table_mut().unwrap().remove("standby");
    deployment.configure("");
    is_refused(&deployment).await;
    assert_eq!(deployment.global.primary().ask("-n 1 KEYS *"), "");
    assert!(east.start(&account("new"), "tv").await.is(201).is_confirmed());
}
