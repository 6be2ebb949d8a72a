//! Holding is bounded in time and number, and a start or a change of data can wait for the mirror.

use crate::harness::*;

async fn deploy_default(settings: &str) -> Deployment {
    Plan { settings, default_failover: true, ..Plan::default() }.start().await
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_home_that_nobody_takes_over_is_waited_for_only_so_long() {
    let mut deployment = deploy_default("failover.hold_requests = '3s'\npeers.timeout = '500ms'").await;
    let [east, _, europe] = deployment.three();
    let tv = east.start(&account("ada"), "tv").await.is(201);
    deployment.cut(|from, to| (from, to) == (EAST, EUROPE));
    let read = async || europe.with_session("GET /sessions/current", &tv).await.fails(503, "unavailable");
    let held: u64 = read().await.header("homeward-held").parse().unwrap();
    assert!((2_900..5_000).contains(&held), "{held}");
    assert_eq!(europe.metric("held_total", "failed").await, 1.0);
    until("a takeover is no longer expected", async || read().await.header("homeward-held").is_empty()).await;

    deployment.cut(|_, _| false);
    europe.verdict(&tv).await.is(204);
    deployment.reload("failover.automatic = false").await;
    deployment.kill(EAST);
    assert_eq!(read().await.header("homeward-held"), "");
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn held_requests_have_a_bound_and_crowd_out_no_other_home() {
    let settings = "failover = { takeover_after = '8s', max_held_requests = 30 }\nserver.max_in_flight = 10";
    let mut deployment = deploy_default(settings).await;
    let [east, _, europe] = deployment.three();
    let tv = east.start(&account("ada"), "tv").await.is(201);
    east.mirrored().await;
    deployment.kill(EAST);
    let read = async || europe.with_session("GET /sessions/current", &tv).await;
    let held = each(0..30, 30, async |n| {
        until("the earlier ones are held", async || europe.find_metric("held_requests", EAST).await >= Some(n as f64))
            .await;
        read().await.is(200)
    });
    let others = async {
        until("all are held", async || europe.find_metric("held_requests", EAST).await == Some(30.0)).await;
        assert_eq!(read().await.fails(503, "unavailable").header("homeward-held"), "");
        assert!(europe.start(&account("eve"), "tv").await.is(201).is_confirmed());
        assert!(europe.heartbeat(&tv).await.is(204).is_degraded());
    };
    tokio::join!(held, others);
    assert_eq!(europe.metric("held_total", "served").await, 30.0);
    assert_eq!(europe.metric("held_total", "no_room").await, 1.0);
}

#[tokio::test]
async fn a_start_whose_answer_was_lost_takes_one_slot_when_it_is_sent_again() {
    let mut deployment = deploy_default("policies.full.fingerprint = []").await;
    let ([east, _, europe], ada) = (deployment.three(), token(json!({ "sub": "ada", "home_region": EAST })));
    let count = async |client: &Client| client.with_token("GET /sessions/count?policy=full", &ada).await.is(200);
    count(&europe).await;
    deployment.regions[EUROPE].node.links[EAST].set(Passage::OneWay);
    let dies = async {
        until("the home has admitted it", async || count(&east).await.body["active"] == 1).await;
        east.mirrored().await;
        deployment.kill(EAST);
    };
    let (tv, ()) = tokio::join!(europe.start_in("full", &ada, "tv"), dies);
    assert!(tv.is_confirmed() && tv.body["active"] == 1, "{tv:?}");
    europe.verdict(&tv).await.is(204);
}

#[tokio::test]
async fn a_start_whose_client_has_left_is_not_made_after_the_takeover() {
    let mut deployment = deploy_default("failover.takeover_after = '5s'").await;
    let ([east, _, europe], ada) = (deployment.three(), account("ada"));
    let tv = east.start(&ada, "tv").await.is(201);
    east.mirrored().await;
    deployment.kill(EAST);
    let start = europe.request("POST /sessions").bearer_auth(&ada).json(&json!({ "device_id": "tv" }));
    assert_eq!(send(start.timeout(std::time::Duration::from_secs(1))).await.status, 0);
    assert_eq!(europe.with_token("GET /sessions", &ada).await.is(200).body["active"], 1);
    assert_eq!(europe.metric("held_total", "failed").await, 1.0);
    europe.verdict(&tv).await.is(204);
}

#[tokio::test]
async fn segments_behind_nginx_play_through_the_death_of_their_home() {
    let mut deployment = deploy_default("").await;
    let ([east, _, europe], address) = (deployment.three(), fresh_address());
    let server = format!(
        "listen {address}; location / {{ auth_request /check; empty_gif; }}
         location = /check {{ internal; proxy_pass http://{}/auth/check?policy=web; }}",
        europe.public
    );
    let _nginx = nginx(address, "http", &server).await;
    let login = east.start_in("web", &account("ada"), "browser").await.is(201);
    deployment.kill(EAST);
    each(0..40, 40, async |n| {
        pass(n as f64 * 0.15).await;
        let segment = http().get(format!("http://{address}/{n}.ts"));
        send(segment.header("cookie", format!("homeward_session={}", login.id()))).await.is(200);
    })
    .await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_drill_reports_what_was_held() {
    let mut deployment = deploy_default("").await;
    let mut drill = deployment.command("drill us-east --observe --sessions 2 --hold 1s --json");
    drill.logs("kill it now").await;
    deployment.kill(EAST);
    drill.logs("start it again").await;
    deployment.revive(EAST).await;
    assert!(drill.exit().await.success(), "{}", drill.log());
    let log = drill.log();
    let report: Value = serde_json::from_str(&log[log.find('{').unwrap()..]).unwrap();
    assert!(report["held_requests"].as_u64() > Some(0) && report["longest_wait_seconds"].as_f64() > Some(1.0), "{log}");
    assert_eq!(report["starts_deferred"], 0);
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn what_durable_start_has_acknowledged_outlives_its_region() {
    // So far away that the outbox alone would lose the last ones.
    let mut deployment = Plan { default_failover: true, store: Some(300), ..Plan::default() }.start().await;
    let [east, west, _] = deployment.three();
    let logins = each(0..60, 60, async |n| east.start_in("web", &account(n), "browser").await.is(201)).await;
    let patch = async |login: &Answer| {
        let request = east.request("PATCH /sessions/current").header("homeward-session", login.id());
        send(request.json(&json!({ "data": { "of": login.handle() } }))).await.is(200)
    };
    let (patches, last) =
        tokio::join!(each(&logins, 60, patch), async { east.start_in("web", &account("ada"), "last").await.is(201) });
    deployment.kill(EAST);
    assert!(logins.iter().chain(&patches).chain([&last]).all(Answer::is_confirmed));
    west.with_session("GET /sessions/current", &last).await.is(200);
    each(&logins, 60, async |login| {
        assert_eq!(west.with_session("GET /sessions/current", login).await.is(200).body["data"]["of"], login.handle());
    })
    .await;
}

#[tokio::test]
async fn a_durable_start_is_degraded_until_the_mirror_has_it_also_when_it_is_resumed() {
    let deployment = deploy_one("global.timeout = '1s'").await;
    let (east, ada) = (deployment.client(EAST), account("ada"));
    east.loaded().await;
    deployment.cut(|_, to| to == GLOBAL);
    let login = east.start_in("web", &ada, "browser").await.is(201);
    let again = json!({ "policy": "web", "device_id": "browser", "session_id": login.id() });
    let patch = east.request("PATCH /sessions/current").header("homeward-session", login.id());
    let patched = send(patch.json(&json!({ "data": { "n": 1 } }))).await.is(200);
    for answer in [&login, &patched, &east.start_with(&ada, again.clone()).await.is(200)] {
        assert_eq!(answer.header("homeward-degraded"), "global_store_unavailable");
    }
    deployment.cut(|_, _| false);
    until("it is confirmed", async || east.start_with(&ada, again.clone()).await.is_confirmed()).await;
    assert_ne!(deployment.global.servers[0].ask("KEYS *mirror*"), "");
}

#[tokio::test]
async fn simultaneous_durable_starts_share_their_writes() {
    let plan = Plan { settings: "server.workers = 1", alone: true, global: Store::Etcd, ..Plan::default() };
    let deployment = plan.start().await;
    let (east, etcd) = (deployment.client(EAST), deployment.etcd.as_ref().unwrap());
    let revision = || serde_json::from_str::<Value>(&etcd.ask("get x -w json")).unwrap()["header"]["revision"].as_u64();
    let before = revision().unwrap();
    each(0..1_000, 250, async |n| assert!(east.start_in("web", &account(n), "browser").await.is_confirmed())).await;
    let writes = revision().unwrap() - before;
    assert!(writes < 700, "{writes} writes");
}
