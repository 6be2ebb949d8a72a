//! Very many owners at once.

use std::{collections::HashSet, os::unix::fs::PermissionsExt, time::Duration};

use tokio::net::TcpStream;
use tokio_tungstenite::connect_async;

use crate::harness::*;

/// As the client libraries do.
async fn start_patiently(client: &Client, token: &str, device: u32) -> Answer {
    loop {
        let answer = client.start(token, device).await;
        if answer.find_field("cause") != Some("overloaded") {
            return answer;
        }
        pass(answer.header("retry-after").parse().unwrap()).await;
    }
}

#[tokio::test]
async fn new_owners_share_their_writes_to_etcd_and_each_gets_one_home() {
    let deployment = Plan { global: Store::Etcd, ..Plan::default() }.start().await;
    let [east, _, europe] = deployment.three();
    let homes = each(0..400, 200, async |owner| {
        let token = account(owner);
        let both = tokio::join!(start_patiently(&east, &token, 0), start_patiently(&europe, &token, 1));
        <[Answer; 2]>::from(both).map(|answer| answer.is(201).id().split('.').next().unwrap().to_owned())
    });
    assert!(homes.await.iter().all(|[one, other]| one == other));
    let stored = deployment.etcd.as_ref().unwrap().ask("get --prefix homeward/hw1:owner: --write-out=json");
    let entries = serde_json::from_str::<Value>(&stored).unwrap()["kvs"].as_array().unwrap().clone();
    let writes: HashSet<_> = entries.iter().map(|entry| entry["mod_revision"].as_u64()).collect();
    assert!(entries.len() == 400 && writes.len() < 300, "{} entries in {} writes", entries.len(), writes.len());
}

async fn with_distant_plans(postgres: &Postgres, query: &str) -> (Deployment, Link) {
    let address = postgres.url.split(['@', '/']).nth(3).unwrap();
    let link = Link::to(&[address.parse().unwrap()], Duration::from_millis(70));
    let url = postgres.url.replace(address, &link.address.to_string());
    (deploy_near(&format!("plans = {{ postgres_url = '{url}', query = {query:?} }}")).await, link)
}

#[tokio::test]
async fn a_plans_database_that_is_far_away_cuts_no_family_to_one_screen() {
    let postgres = Postgres::start().await;
    let (deployment, _link) = with_distant_plans(&postgres, "SELECT 4").await;
    let east = deployment.client(EAST);
    each(0..600, 600, async |owner| {
        for device in 0..2 {
            let started = start_patiently(&east, &account(owner), device).await.is(201);
            assert!(!started.is_degraded() && started.body["limit"] == 4, "{started:?}");
        }
    })
    .await;
}

#[tokio::test]
async fn an_owner_whose_name_the_query_refuses_fails_no_other_in_the_same_call() {
    let postgres = Postgres::start().await;
    let (deployment, _link) = with_distant_plans(&postgres, "SELECT $1::int % 7 + 2").await;
    let east = deployment.client(EAST);
    each(0..300, 300, async |number| {
        let is_refused = number % 150 == 75;
        let owner = if is_refused { format!("no number {number}") } else { number.to_string() };
        let started = start_patiently(&east, &account(owner), 0).await.is(201);
        assert_eq!(started.is_degraded(), is_refused, "{number}");
        assert!(is_refused || started.body["limit"] == number % 7 + 2);
    })
    .await;
}

#[tokio::test]
async fn an_owner_whose_query_times_out_fails_no_other_in_the_same_call() {
    let postgres = Postgres::start().await;
    let query = "SELECT 4 FROM pg_sleep(CASE $1 WHEN 'slow' THEN 5 ELSE 0 END)";
    let (deployment, _link) = with_distant_plans(&postgres, query).await;
    let east = deployment.client(EAST);
    each(0..400, 400, async |number| {
        let owner = if number == 150 { "slow".into() } else { number.to_string() };
        let started = start_patiently(&east, &account(&owner), 0).await.is(201);
        assert_eq!((started.is_degraded(), started.body["limit"] == 4), (number == 150, number != 150), "{number}");
    })
    .await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_plans_database_that_turns_slow_sheds_newcomers_and_still_serves_those_who_are_there() {
    let postgres = Postgres::start().await;
    let query = "SELECT 4 FROM pg_sleep(CASE WHEN $1 LIKE 'late%' THEN 0.3 ELSE 0 END)";
    let (deployment, _link) = with_distant_plans(&postgres, query).await;
    let east = deployment.client(EAST);
    let start = async |owner: String| east.start(&account(owner), "tv").await;
    each((0..1_200).map(|number| number.to_string()), 600, start).await;
    let answers = each((0..400).map(|number| format!("late {number}")), 400, start).await;
    let (admitted, shed): (Vec<_>, Vec<_>) = answers.iter().partition(|answer| answer.status == 201);
    assert!(
        admitted.iter().all(|answer| answer.is_confirmed())
            && shed.iter().all(|no| no.find_field("cause") == Some("overloaded"))
    );
    // All of them would have kept the database busy for 15 s.
    assert!(!admitted.is_empty() && admitted.len() < 200, "{}", admitted.len());

    let crowd = each((400..1_000).map(|number| format!("late {number}")), 600, start);
    let viewer = async {
        until("a crowd waits", async || east.find_metric("look_ups", "plans").await > Some(30.0)).await;
        send(east.request("GET /sessions/count").bearer_auth(account("ada"))).await.is(200)
    };
    assert_eq!(tokio::join!(crowd, viewer).1.body["limit"], 4);
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_licences_starts_leave_room_for_those_who_hold_its_seats() {
    let deployment = deploy("server.max_in_flight = 400\npeers.timeout = '30s'").await;
    let [east, _, europe] = deployment.three();
    let seat = async |client: &Client, machine: u32| client.seat(&licensee("acme", machine), machine, json!({})).await;
    let holder = seat(&east, 0).await.is(201);
    seat(&europe, 1).await;
    deployment.slow(5_000, |from, to| (from, to) == (EUROPE, EAST));
    let read = async {
        until("starts are shed", async || europe.find_metric("shed_total", "start").await > Some(0.0)).await;
        europe.with_session("GET /sessions/current", &holder).await.is(200);
    };
    tokio::join!(each(2..150, 150, async |machine| seat(&europe, machine).await), read);
}

#[tokio::test]
async fn starts_that_wait_for_the_store_leave_their_room_to_known_owners() {
    let deployment = deploy("server.max_in_flight = 20\nglobal.timeout = '30s'").await;
    let (east, ada) = (deployment.client(EAST), account("ada"));
    east.start(&ada, "tv").await.is(201);
    deployment.cut_calls(EAST, GLOBAL, true);
    let mut waiting = Vec::new();
    for owner in 1..=30 {
        let client = east.clone();
        waiting.push(tokio::spawn(async move { client.start(&account(owner), "tv").await }));
        until("it waits for its home", async || east.find_metric("look_ups", "directory").await == Some(owner as f64))
            .await;
    }
    east.start(&ada, "phone").await.is(201);
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn one_pool_gets_only_its_share_of_a_node_and_its_clients_do_not_return_together() {
    let settings = "server.max_in_flight = 400\npeers.timeout = '30s'";
    let deployment = deploy(settings).await;
    let [east, _, europe] = deployment.three();
    let (noisy, quiet) = (east.start(&account("ada"), "tv").await, europe.start(&account("bo"), "tv").await);
    deployment.slow(8_000, |from, to| (from, to) == (EUROPE, EAST));
    let read = async |session| europe.with_session("GET /sessions/current", session).await;
    let other = async {
        until("reads are shed", async || europe.find_metric("shed_total", "read").await >= Some(350.0)).await;
        read(&quiet).await.is(200);
    };
    let (answers, ()) = tokio::join!(each(0..450, 450, async |_| read(&noisy).await), other);
    let refused: Vec<_> = answers.iter().filter(|answer| answer.find_field("cause") == Some("overloaded")).collect();
    let waits: HashSet<_> = refused.iter().map(|answer| answer.header("retry-after")).collect();
    assert_eq!((refused.len(), waits), (350, ["1", "2", "3", "4"].into()));
}

#[tokio::test]
async fn clients_cannot_take_the_descriptors_that_travellers_and_operators_need() {
    let mut deployment = deploy_near("sockets.auth_timeout = '10m'\nsockets.silence_timeout = '10m'").await;
    let script = deployment.folder.path().join("limited");
    std::fs::write(&script, format!("#!/bin/sh\nulimit -n 256\nexec {} \"$@\"\n", deployment.program)).unwrap();
    std::fs::set_permissions(&script, PermissionsExt::from_mode(0o755)).unwrap();
    deployment.process(EAST).kill();
    deployment.process(EAST).restart_as(script.to_str().unwrap());
    let ([east, _, europe], ada) = (deployment.three(), account("ada"));
    east.ready().await;
    let tv = east.start(&ada, "tv").await.is(201);

    let dial = async |_| {
        tokio::time::timeout(Duration::from_secs(20), connect_async(format!("ws://{}/ws", east.public))).await.unwrap()
    };
    let sockets: Vec<_> = each(0..300, 1, dial).await.into_iter().flatten().collect();
    assert_eq!(sockets.len(), 144);
    assert!(east.heartbeat(&tv).await.is_confirmed());
    let _idle = each(0..100, 1, async |_| TcpStream::connect(east.public).await).await;
    until("connections are shed", async || east.find_metric("shed_total", "connection").await > Some(0.0)).await;
    assert!(europe.heartbeat(&tv).await.is_confirmed());
    deployment.process(EAST).logs("`ulimit -n`").await;
    let newcomer = Client { http: http(), ..east.clone() };
    until("idle connections make room", async || newcomer.start(&ada, "phone").await.is_confirmed()).await;
}
