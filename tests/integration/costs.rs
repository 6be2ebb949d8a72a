//! Work costs what it covers. These count what the stores are asked, and time nothing.

use homeward::{
    config::Source,
    global::Collection,
    model::{
        mirror::{Content, Item},
        names::{Epoch, Handle, Hex, Pool},
        session_id::SessionId,
        time::Micros,
    },
    registry::{Registry, Rules},
    site::Site,
    transport::tls::Trust,
};

use crate::harness::*;

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn one_call_records_the_heartbeat_of_a_session_with_its_own_ttl_and_of_a_borrowed_seat() {
    let seats = "policies.seats = { max_borrow = '1d', default_limit = 20, heartbeat = '1s', ttl = '3s' }";
    let deployment = deploy_near(&format!("{BACKEND}\n{seats}")).await;
    let (east, config) = (deployment.client(EAST), Source::File(deployment.file()).load().unwrap());
    let url = config.regions[&EAST.parse::<homeward::model::names::Region>().unwrap()].redis_url.as_ref().unwrap();
    let registry = Registry::new(url, &config.registry, &Trust::load(&config.tls).unwrap());
    let records = async |session: &Answer| {
        let id = SessionId::decode_unverified(session.id()).unwrap();
        registry.heartbeats.record(&id, Rules::of(config.policy_tagged(id.pool.policy)), 0).await.unwrap()
    };
    // Nine make the pool a large one.
    let borrowed = each(0..9, 1, async |machine| {
        let seat = east.seat(&licensee("acme", machine), machine, json!({})).await.is(201);
        east.borrow(&seat, 3_600).await.is(200);
        seat
    });
    let borrowed = borrowed.await;
    let own = async |seconds| east.backend_start(json!({ "owner": "ada", "ttl_seconds": seconds })).await;
    let (long, short) = (own(3_600).await, own(1).await);
    pass(3.5).await;
    assert_eq!([records(&long).await, records(&borrowed[0]).await, records(&short).await], [true, true, false]);
    pass(3.5).await;
    assert_eq!(east.with_token("GET /sessions/count?policy=seats", &licensee("acme", 0)).await.body["active"], 9);
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn behind_a_stuck_mirror_durable_writes_read_the_outbox_once_and_heavy_writers_are_slowed() {
    let mut deployment = deploy_near("registry.partitions = 1\nfailover.takeover_after = '4s'").await;
    let ([east, west, _], ada) = (deployment.three(), account("ada"));
    let first = east.start(&ada, "first").await.is(201);
    east.mirrored().await;
    let redis = &deployment.regions[EAST].redis.servers[0];
    let of_later_release = "redis.call('XADD', KEYS[1], '0-*', 'step',
        struct.pack('>BI4I7c16BI3B', 9, 1, redis.call('TIME')[1] * 1e6, string.rep('x', 16), 1, 0, 0))";
    redis.ask_exactly(&["EVAL", of_later_release, "1", "hw1:{0}:us-east:outbox"]);
    let mut own = vec![east.start(&ada, "second").await.is(201)];
    each(0..1_500, 16, async |device| east.start(&account("noisy"), device).await.is(201)).await;

    let rotate = async |session: &Answer| east.with_session("POST /sessions/current/rotate", session).await.is(200);
    let other = rotate(&east.start(&account("bo"), "tv").await).await;
    own.push(east.start(&ada, "third").await.is(201));
    let before = redis.info("cmdstat_xrange:calls=");
    for _ in 0..100 {
        own[1] = rotate(&own[1]).await;
    }
    // Each would read 30 pages.
    assert!(own[1].is_confirmed() && redis.info("cmdstat_xrange:calls=") - before < 1_500);

    until("the lag shows", async || send(east.request("GET /readyz")).await.is(200).text.contains("mirror_behind"))
        .await;
    assert_eq!(east.metric("slowed_total", "").await, 0.0);
    east.start_with(&account("cy"), json!({ "device_id": "tv", "data": { "fill": "x".repeat(16_000) } })).await.is(201);
    assert_eq!(east.metric("slowed_total", "").await, 1.0);
    deployment.kill(EAST);
    let verdicts = each([&first, &own[0], &own[1], &other], 1, async |session| west.verdict(session).await.status);
    assert_eq!(verdicts.await, [410, 204, 204, 204]);
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_users_logout_does_not_walk_the_licence() {
    let settings =
        "failover.takeover_after = '4s'\n[policies.seats]\ndefault_limit = 5000\ndurable_start = false\nttl = '1h'";
    let mut deployment = deploy_near(settings).await;
    let [east, west, _] = deployment.three();
    let seat = async |number: usize| east.seat(&licensee("acme", number % 500), number, json!({})).await.is(201).bare();
    let log_out = async |user| {
        assert!(east.with_token("DELETE /sessions?policy=seats", &licensee("acme", user)).await.is_confirmed());
    };
    let mut seats = each(0..1_500, 16, seat).await;
    east.mirrored().await;
    pass(2.0).await;
    log_out(0).await;
    seats.extend(each(1_500..1_520, 1, seat).await);

    let (registry, store) = (&deployment.regions[EAST].redis.servers[0], &deployment.global.servers[0]);
    let reads = || [registry.info("cmdstat_hget:calls="), store.info("cmdstat_hscan:calls=")];
    let before = reads();
    each(1..=20, 1, log_out).await;
    // Each would read 1,500 seats twice from the one, and the whole pool from the other.
    assert!(reads()[0] - before[0] < 20_000 && reads()[1] - before[1] < 20, "{before:?} {:?}", reads());

    deployment.kill(EAST);
    let looked_at = (0..seats.len()).filter(|number| number % 500 < 25);
    each(looked_at, 8, async |number| {
        let has_ended = number % 500 <= 20 && number != 1_500;
        assert_eq!(west.verdict(&seats[number]).await.status, if has_ended { 410 } else { 204 }, "{number}");
    })
    .await;
}

#[tokio::test]
async fn a_collection_of_etcd_that_is_read_in_windows_is_read_whole() {
    let deployment = Plan { global: Store::Etcd, alone: true, links: None, ..Plan::default() }.start().await;
    let home: homeward::model::names::Region = "elsewhere".parse().unwrap();
    let services = Site::open(Source::File(deployment.file()).load().unwrap(), EAST.parse().unwrap()).await.unwrap();
    let item = |number: u32| {
        // Two policies of small pools, and one pool that needs windows of its own.
        let (policy, owner) = if number < 25_000 { (7, [9; 12]) } else { (1 + number as u8 % 2 * 200, rand::random()) };
        let pool = Pool { home: home.clone(), policy: Hex([policy; 4]), owner: Hex(owner) };
        let content = Content::Ended { ending: vec![5] };
        Item { pool, handle: Handle::mint(), epoch: Epoch(1), at: Micros(1), owner: String::new(), content }
    };
    let (collection, items) = (Collection::mirror(&home, 0), (0..50_000).map(item).collect::<Vec<_>>());
    services.global.put(&collection, &items).await.unwrap();
    let handles = |items: &[Item]| {
        let mut handles: Vec<_> = items.iter().map(|item| item.handle).collect();
        handles.sort();
        handles
    };
    assert!(handles(&services.global.items(&collection, None).await.unwrap()) == handles(&items));
}

#[tokio::test]
async fn a_report_adds_what_each_home_held_before_its_first_day() {
    let postgres = Postgres::start().await;
    let deployment = deploy_one_near(&format!("events.history.postgres_url = '{}'", postgres.url)).await;
    assert!(deployment.run("migrate").await.0);
    postgres
        .query(
            "INSERT INTO homeward_events (id, type, at, owner, policy, event)
        SELECT at || home, 'session.' || type, at::timestamptz, 'ada', 'web',
            jsonb_build_object('data', jsonb_build_object('home_region', home, 'active', active, 'limit', most))
        FROM (VALUES ('2025-01-01Z', 'a', 'started', 9, 2),
            ('2025-02-01Z', 'b', 'started', 3, 4), ('2025-03-01Z', 'a', 'ended', 2, NULL),
            ('2026-01-02 12:00Z', 'c', 'ended', 1, NULL), ('2026-01-03 12:00Z', 'b', 'ended', 0, NULL)
        ) AS made (at, home, type, active, most)",
        )
        .await;
    let east = deployment.client(EAST);
    let usage = east.look("/admin/owners/ada/usage?policy=web&since=2026-01-01&until=2026-01-04").await;
    let days = usage["days"].as_array().unwrap().iter().map(|day| json!([day["peak"], day["overage"]]));
    assert_eq!(days.collect::<Value>(), json!([[5, 1], [6, 2], [6, 2], [3, 0]]));
}
