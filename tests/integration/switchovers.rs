//! Another Redis process becomes the primary while the old one still takes writes. Three nodes, with a standby region.

use std::{
    cell::{Cell, RefCell},
    time::Duration,
};

use crate::harness::*;

const SETTINGS: &str = "registry.timeout = '1s'\nglobal.timeout = '2s'
    policies.one = { at_limit = 'reject', default_limit = 1, ttl = '1h', durable_start = true }
    policies.bare = { ttl = '1h', mirror = false }";

async fn deploy_as(shape: Shape) -> Deployment {
    Plan { shape, settings: SETTINGS, default_failover: true, twins: true, ..Plan::default() }.start().await
}

/// What was acknowledged as safe.
#[derive(Default)]
struct Acknowledged {
    seats: Vec<Answer>,
    revoked: Vec<Answer>,
}

/// Through each node in turn: races two devices for one seat, and revokes the seats of every other owner.
async fn work_through<T>(nodes: &[Client], fault: impl Future<Output = T>) {
    let (acknowledged, is_over) = (RefCell::new(Acknowledged::default()), Cell::new(false));
    let worker = async |worker: usize| {
        for turn in (0..).take_while(|_| !is_over.get()) {
            let owner = token(json!({ "sub": format!("{worker}-{turn}"), "home_region": EAST }));
            let node = |step: usize| &nodes[(worker + turn + step) % nodes.len()];
            let (first, second) = tokio::join!(node(0).start_in("one", &owner, 0), node(1).start_in("one", &owner, 1));
            let mut seats: Vec<_> = [first, second].into_iter().filter(Answer::is_confirmed).collect();
            assert!(seats.len() < 2, "two devices got one seat: {seats:?}");
            let Some(seat) = seats.pop() else { continue };
            if turn % 2 == 0 {
                acknowledged.borrow_mut().seats.push(seat);
                continue;
            }
            let answer = node(2).with_token(&format!("DELETE /sessions/{}?policy=one", seat.handle()), &owner).await;
            if answer.status == 204 && !answer.is_degraded() {
                let read = node(0).with_session("GET /sessions/current", &seat).await;
                assert!(!read.is_confirmed(), "{read:?}");
                acknowledged.borrow_mut().revoked.push(seat);
            }
        }
    };
    let suffer = async {
        until("the work has begun", async || acknowledged.borrow().revoked.len() > 3).await;
        fault.await;
        let before = acknowledged.borrow().revoked.len();
        until("the work goes on", async || acknowledged.borrow().revoked.len() > before + 3).await;
        is_over.set(true);
    };
    tokio::join!(each(0..6, 6, worker), suffer);
    let Acknowledged { seats, revoked } = acknowledged.take();
    each(&seats, 16, async |seat| drop(nodes[0].verdict(seat).await.is(204))).await;
    each(&revoked, 16, async |seat| drop(nodes[0].verdict(seat).await.fails(410, "revoked"))).await;
    assert_eq!(nodes[0].row(EAST).await["epoch"], 1);
    println!("{} seats and {} revocations stand", seats.len(), revoked.len());
}

fn nodes_of(deployment: &Deployment, third: &Node) -> Vec<Client> {
    deployment.regions[EAST].nodes().chain([third]).map(|node| node.client.clone()).collect()
}

/// Returns once Sentinel has made the old primary a replica, some ten seconds later.
async fn switch_over(redis: &Redis) {
    let old = redis.servers.iter().find(|server| server.is_primary()).unwrap();
    until("a failover begins", async || redis.sentinels[0].ask("SENTINEL FAILOVER main") == "OK").await;
    until("the old primary follows", async || old.ask("INFO replication").contains("master_link_status:up")).await;
}

/// `HOMEWARD_SWITCHOVERS` says how many.
#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn planned_switchovers_undo_nothing_and_move_no_home() {
    let deployment = deploy_as(Shape::Sentinel).await;
    let third = deployment.add_node(EAST, &[]).await;
    let switchovers = async {
        for _ in 0..std::env::var("HOMEWARD_SWITCHOVERS").map_or(2, |count| count.parse().unwrap()) {
            switch_over(&deployment.regions[EAST].redis).await;
        }
    };
    work_through(&nodes_of(&deployment, &third), switchovers).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_node_that_cannot_reach_sentinel_stops_using_the_old_primary() {
    let deployment = deploy_as(Shape::Sentinel).await;
    let redis = &deployment.regions[EAST].redis;
    let link = Link::to(&[redis.sentinels[0].address], Duration::ZERO);
    let url = format!("redis+sentinel://{}/main", link.address);
    let third = deployment.add_node(EAST, &[("HOMEWARD__REGIONS__US_EAST__REDIS_URL", &url)]).await;
    let (ada, nodes) = (account("ada"), nodes_of(&deployment, &third));
    let unmirrored = third.start_in("bare", &ada, "tv").await.is(201);
    let meanwhile = async {
        until("the replica is promoted", async || redis.servers[1].is_primary()).await;
        let answer = third.with_token(&format!("DELETE /sessions/{}?policy=bare", unmirrored.handle()), &ada).await;
        assert!(answer.status != 204 || answer.is_degraded(), "{answer:?}");
        until("it says why it is not ready", async || {
            let answer = send(third.request("GET /readyz")).await;
            answer.status == 503 && answer.text.contains("replaced_registry")
        })
        .await;
    };
    let fault = async {
        link.cut(true);
        tokio::join!(switch_over(redis), meanwhile);
        link.cut(false);
        third.ready().await;
    };
    work_through(&nodes, fault).await;
}

/// As with a managed Redis whose name moves: new connections go to the new primary, and the old ones stay.
#[tokio::test]
async fn nodes_follow_an_address_that_has_moved_although_their_connections_stay_open() {
    let deployment = deploy_as(Shape::Single).await;
    let (third, new) = (deployment.add_node(EAST, &[]).await, Redis::start(Shape::Single, None).await);
    let (old, new) = (&deployment.regions[EAST].redis.servers[0], &new.servers[0]);
    new.ask(&format!("REPLICAOF {} 7000", old.address.ip()));
    until("the replica is in step", async || new.ask("INFO replication").contains("master_link_status:up")).await;
    let fault = async {
        new.ask("REPLICAOF NO ONE");
        deployment.regions[EAST].nodes().chain([&third]).for_each(|node| node.links[REGISTRY].point_at(new.address));
        third.links[REGISTRY].cut(true);
        pass(0.1).await;
        third.links[REGISTRY].cut(false);
        until("nobody uses the old one", async || !old.ask("CLIENT LIST").contains("cmd=eval")).await;
    };
    work_through(&nodes_of(&deployment, &third), fault).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_redis_that_comes_back_empty_and_with_an_earlier_clock_takes_its_place() {
    let mut deployment = deploy_as(Shape::Single).await;
    let (east, ada) = (deployment.client(EAST), account("ada"));
    let seat = east.start_in("one", &ada, "tv").await.is(201);
    deployment.redis(EAST).primary().set_clock(-3_600);
    deployment.redis(EAST).primary().restart_with_own_clock().await;
    assert_eq!(east.verdict(&seat).await.is(204).header("homeward-served-by"), EAST);
    until("its writes are safe", async || east.start_in("one", &ada, "tv").await.is_confirmed()).await;
    assert_eq!(east.row(EAST).await["epoch"], 1);
}

/// A replica that has been the primary before still has the scripts, and could decide at once.
#[tokio::test]
async fn a_durable_start_is_not_decided_by_a_gate_that_another_process_has_left_open() {
    let settings = &format!("{SETTINGS}\nregistry.partitions = 1");
    let mut deployment = Plan { settings, default_failover: true, ..Plan::default() }.start().await;
    let (east, redis) = (deployment.client(EAST), deployment.redis(EAST).primary());
    let as_promoted_replica = "local gate = 'hw1:{0}:us-east:gate'
        for _, pool in ipairs(redis.call('ZRANGE', 'hw1:{0}:us-east:due', 0, -1)) do
          redis.call('DEL', 'hw1:{0}:us-east:' .. pool)
        end
        redis.call('HSET', gate, 'process', 'the old one')";
    for owner in ["ada", "bo"].map(account) {
        until("a seat is safe", async || east.start_in("one", &owner, "tv").await.is_confirmed()).await;
        redis.ask_exactly(&["EVAL", as_promoted_replica, "0"]);
        east.start_in("one", &owner, "phone").await.is(409);
    }
}
