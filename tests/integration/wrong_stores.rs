//! A node in the wrong Redis, and a global store that has gone back in time.

use crate::harness::*;

/// Starts a node that must refuse to run, and returns what it said.
async fn refused(deployment: &Deployment, region: &str, redis_url: &str) -> String {
    let variable = format!("HOMEWARD__REGIONS__{}__REDIS_URL", region.to_uppercase().replace('-', "_"));
    let mut stray = deployment.spawn(region, (fresh_address(), fresh_address()), &[(&variable, redis_url)]);
    assert!(!stray.process.exit().await.success());
    stray.process.log()
}

/// Another name for a Redis, as `localhost` is for 127.0.0.1.
fn alias(server: &Server) -> (Link, String) {
    let link = Link::to(&[server.address], Default::default());
    let url = format!("redis://{}", link.address);
    (link, url)
}

#[tokio::test]
async fn a_node_in_another_regions_registry_is_refused_and_harms_nothing() {
    let mut deployment = deploy("policies.devices.mirror = false").await;
    let east = deployment.client(EAST);
    let tv = east.start(&account("ada"), "tv").await.is(201);
    let (_link, url) = alias(&deployment.regions[EAST].redis.servers[0]);
    assert!(refused(&deployment, WEST, &url).await.contains("it is the registry of us-east"));
    assert!(east.heartbeat(&tv).await.is_confirmed());

    // As a release that wrote no stamp leaves it.
    deployment.process(EAST).signal(Signal::STOP);
    deployment.redis(EAST).primary().ask("DEL hw1:stamp");
    assert!(refused(&deployment, WEST, &url).await.contains("it is the registry of us-east"));
    deployment.process(EAST).signal(Signal::CONT);
    east.verdict(&tv).await.is(204);

    deployment.configure(&format!("regions.us-west.redis_url = '{url}'"));
    let (passed, printed) = deployment.run("check").await;
    assert!(!passed && printed.contains("it is the registry of us-east"), "{printed}");
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_second_registry_for_a_region_is_refused_while_the_first_is_in_use() {
    let mut deployment = deploy("").await;
    let (east, ada) = (deployment.client(EAST), account("ada"));
    let sessions = each(0..2, 1, async |n| east.start_in("full", &ada, n).await.is(201)).await;
    let other = format!("{}/1", deployment.regions[EAST].redis.url);
    assert!(refused(&deployment, EAST, &other).await.contains("other nodes of us-east use another one"));
    assert_eq!(deployment.redis(EAST).primary().ask("-n 1 KEYS *"), "");
    deployment.configure(&format!("regions.us-east.redis_url = '{other}'"));
    let (passed, printed) = deployment.run("check").await;
    assert!(!passed && printed.contains("use another Redis or database"), "{printed}");

    // Once it is not, the other one takes its place, and the first is no longer believed.
    east.mirrored().await;
    deployment.process(EAST).restart();
    east.verdict(&sessions[0]).await.is(204);
    assert!(east.with_token(&format!("DELETE /sessions/{}", sessions[0].handle()), &ada).await.is_confirmed());
    deployment.configure(&format!("regions.us-east.redis_url = '{}'", other.trim_end_matches("/1")));
    deployment.process(EAST).restart();
    east.verdict(&sessions[0]).await.fails(410, "revoked");
    east.verdict(&sessions[1]).await.is(204);
}

#[tokio::test]
async fn a_running_node_whose_address_comes_to_mean_another_registry_stops_and_says_why() {
    let mut deployment =
        Plan { settings: "policies.devices.mirror = false", twins: true, ..Plan::default() }.start().await;
    let east = deployment.client(EAST);
    let tv = east.start(&account("ada"), "tv").await.is(201);
    let (west, link) = (deployment.client(WEST), &deployment.regions[WEST].node.links[REGISTRY]);
    link.point_at(deployment.regions[EAST].redis.servers[0].address);
    deployment.redis(WEST).primary().ask("CLIENT KILL TYPE normal");
    until("the metric shows it", async || west.find_metric("home_trouble", "wrong_registry").await == Some(1.0)).await;
    deployment.process(WEST).logs("it is the registry of us-east").await;
    assert!(!west.is_ready().await && east.heartbeat(&tv).await.is_confirmed());
}

#[tokio::test]
async fn a_gate_that_a_stray_node_of_an_earlier_release_gave_up_opens_again() {
    let mut deployment = deploy_one("registry.partitions = 1").await;
    let east = deployment.client(EAST);
    let tv = east.start(&account("ada"), "tv").await.is(201);
    east.mirrored().await;
    let redis = deployment.redis(EAST).primary();
    let release =
        "local gate = redis.call('HGET', KEYS[1], 'gate'); redis.call('HSET',KEYS[1],'gate','\\1\\0'..gate:sub(3))";
    redis.ask_exactly(&["EVAL", release, "1", &redis.ask("KEYS *:gate")]);
    east.verdict(&tv).await.is(204);
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_backup_of_the_store_at_a_new_address_is_noticed_through_restarts() {
    let mut deployment = deploy("").await;
    let [east, west, europe] = deployment.three();
    let revoked = each(0..20, 20, async |n| east.start(&account(n), "tv").await.is(201)).await;
    east.mirrored().await;
    deployment.global.primary().ask("SAVE");
    each(0..20, 20, async |n| assert!(east.with_token("DELETE /sessions", &account(n)).await.is_confirmed())).await;
    let later = each(40..80, 40, async |n| east.start_in("full", &account(n / 2), n).await.is(201)).await;

    // A loss of under about a second of writes goes unnoticed.
    let record = || deployment.global.servers[0].ask("GET hw1:global:region:eu-west");
    for _ in 0..3 {
        let before = record();
        until("eu-west has raised its serial", async || record() != before).await;
    }

    let mut backup = Redis::start(Shape::Single, None).await;
    let dump = |redis: &Redis| redis.servers[0].process.folder.path().join("dump.rdb");
    std::fs::copy(dump(&deployment.global), dump(&backup)).unwrap();
    backup.servers[0].restart().await;
    for region in [EUROPE, WEST, EAST] {
        deployment.process(region).kill();
        deployment.regions[region].node.links[GLOBAL].point_at(backup.servers[0].address);
        deployment.process(region).restart();
        deployment.client(region).ready().await;
        each([&west, &europe], 2, async |client| {
            let extra = client.start_in("full", &account(20), "one too many").await;
            assert!([409, 503].contains(&extra.status), "after the restart of {region}: {extra:?}");
        })
        .await;
        if region == EUROPE {
            until("the others shun the old store", async || {
                east.find_metric("home_trouble", "wrong_global_store").await == Some(1.0)
            })
            .await;
        }
    }
    until("new owners are taken", async || west.start(&account("new"), "tv").await.is_confirmed()).await;
    europe.change("drain", EAST).await.is(200);
    each(&revoked, 20, async |session| drop(west.verdict(session).await.is(410))).await;
    each(&later, 20, async |session| drop(west.verdict(session).await.is(204))).await;
    europe.start_in("full", &account(20), "one too many").await.fails(409, "limit_reached");
}

#[tokio::test]
async fn a_store_that_went_back_while_every_node_was_down_is_noticed() {
    let mut deployment = deploy_one("").await;
    let (east, ada) = (deployment.client(EAST), account("ada"));
    let tv = east.start(&ada, "tv").await.is(201);
    east.mirrored().await;
    deployment.global.primary().ask("SAVE");
    assert!(east.with_token("DELETE /sessions", &ada).await.is_confirmed());
    east.mirrored().await;
    deployment.process(EAST).signal(Signal::TERM);
    deployment.process(EAST).exit().await;
    deployment.global.servers[0].restart().await;
    deployment.process(EAST).restart();
    deployment.process(EAST).logs("has lost data").await;
    until("new owners are taken", async || east.start(&account("new"), "tv").await.is_confirmed()).await;
    deployment.redis(EAST).primary().restart().await;
    east.verdict(&tv).await.is(410);
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_region_that_comes_back_empty_does_not_take_its_standby_for_a_rival() {
    let mut deployment =
        Plan { settings: "failover.takeover_after = '3s'", twins: true, ..Plan::default() }.start().await;
    deployment.kill(EAST);
    // The takeover falls into the time in which its nodes watch for another registry.
    pass(1.0).await;
    deployment.revive(EAST).await;
    for node in deployment.regions[EAST].nodes() {
        until("the node serves", async || node.process.log_of_this_run().contains("serving")).await;
    }
}
