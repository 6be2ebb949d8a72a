//! One shard of a Cluster fails or moves. Two nodes, with a standby region and Redis's default timeouts.

use std::{cell::Cell, process::Command};

use homeward::{model::session_id::SessionId, transport::script::slot_of};

use crate::harness::*;

struct Viewer {
    token: String,
    session: Answer,
    /// That of its partition's keys.
    slot: u16,
}

async fn deploy_cluster() -> (Deployment, Vec<Viewer>) {
    let settings = "registry.timeout = '1s'\nglobal.timeout = '2s'";
    let deployment =
        Plan { shape: Shape::Cluster, settings, default_failover: true, twins: true, ..Plan::default() }.start().await;
    let servers = &deployment.regions[EAST].redis.servers;
    let gates: Vec<_> = servers[..3].iter().map(|server| server.ask("KEYS *:us-east:gate")).collect();
    let mut slots: Vec<_> = gates.iter().flat_map(|keys| keys.lines()).map(|key| slot_of(key.as_bytes())).collect();
    slots.sort();
    let east = deployment.client(EAST);
    let viewer = async |n| {
        let token = token(json!({ "sub": format!("viewer-{n}"), "plan": "premium", "home_region": EAST }));
        let session = east.start(&token, "tv").await.is(201);
        let partition = SessionId::decode_unverified(session.id()).unwrap().pool.partition(8);
        Viewer { token, session, slot: slots[usize::from(partition)] }
    };
    let viewers = each(0..40, 8, viewer).await;
    east.mirrored().await;
    (deployment, viewers)
}

/// `redis-cli --cluster create` gives the first server the first third of the slots.
fn is_on_first_shard(viewer: &&Viewer) -> bool {
    viewer.slot < 5_461
}

/// All answers that the viewers get meanwhile, through both nodes and from abroad.
async fn answers_during<T>(clients: &[Client], viewers: &[&Viewer], fault: impl Future<Output = T>) -> Vec<Answer> {
    let is_over = Cell::new(false);
    let watch = async |Viewer { token, session, .. }: &&Viewer| {
        let mut answers = Vec::new();
        for client in clients.iter().cycle().take_while(|_| !is_over.get()) {
            answers.push(client.heartbeat(session).await);
            let phone = client.start(token, "phone").await;
            answers.push(client.with_token(&format!("DELETE /sessions/{}", phone.handle()), token).await);
            answers.push(phone);
            pass(0.5).await;
        }
        answers
    };
    let suffer = async {
        pass(1.0).await;
        fault.await;
        is_over.set(true);
    };
    tokio::join!(each(viewers, viewers.len(), watch), suffer).0.concat()
}

fn clients_of(deployment: &Deployment) -> Vec<Client> {
    deployment.regions[EAST].nodes().map(|node| node.client.clone()).chain([deployment.client(EUROPE)]).collect()
}

#[track_caller]
fn assert_unnoticed(answers: &[Answer]) {
    let noticed: Vec<_> =
        answers.iter().filter(|one| !one.is_confirmed() || !one.header("homeward-held").is_empty()).collect();
    assert!(noticed.is_empty(), "{} of {}, the first: {:?}", noticed.len(), answers.len(), noticed[0]);
}

async fn a_primary_is_lost(signal: Signal) {
    let (deployment, viewers) = deploy_cluster().await;
    let (clients, (hit, others)): (_, (Vec<_>, Vec<_>)) =
        (clients_of(&deployment), viewers.iter().partition(is_on_first_shard));
    let fault = async {
        deployment.regions[EAST].redis.servers[0].process.signal(signal);
        until("the shard is named", async || {
            send(clients[0].request("GET /readyz")).await.is(200).text.contains("shard_unavailable")
        })
        .await;
        each(&hit, 8, async |viewer| drop(clients[0].verdict(&viewer.session).await.is(204))).await;
    };
    assert_unnoticed(&answers_during(&clients, &others, fault).await);
    assert_eq!(clients[2].row(EAST).await["epoch"], 1);
}

#[tokio::test]
async fn a_primary_that_is_killed_is_noticed_only_by_its_own_owners() {
    a_primary_is_lost(Signal::KILL).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_primary_that_hangs_is_noticed_only_by_its_own_owners() {
    a_primary_is_lost(Signal::STOP).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_plan_that_changes_while_a_shard_hangs_stays_changed() {
    let postgres = Postgres::start().await;
    postgres.query("CREATE TABLE plan AS SELECT 3 AS screens").await;
    let plans = format!("postgres_url = '{}', query = 'SELECT screens FROM plan', node_cache = '1s'", postgres.url);
    let settings = &format!("registry.timeout = '1s'\nplans = {{ {plans} }}");
    let deployment =
        Plan { shape: Shape::Cluster, settings, default_failover: true, twins: true, ..Plan::default() }.start().await;
    let (clients, owners) = (clients_of(&deployment), Vec::from_iter((0..30).map(|n| format!("viewer-{n}"))));
    let limits = async || {
        let limit = async |(owner, client): (&String, &Client)| {
            client.start(&token(json!({ "sub": owner, "home_region": EAST })), "tv").await.body["limit"].clone()
        };
        each(owners.iter().zip(clients[..2].iter().cycle()), 30, limit).await
    };
    assert_eq!(limits().await, [3; 30]);

    // One that the nodes listen through, so that they miss the word, and a third of the cached plans are out of reach.
    let servers = &deployment.regions[EAST].redis.servers;
    let hung = servers.iter().find(|server| server.ask("PUBSUB CHANNELS").contains("hw1:notices")).unwrap();
    hung.process.signal(Signal::STOP);
    postgres.query("UPDATE plan SET screens = 9").await;
    let announce =
        async |owner| clients[0].admin(&format!("POST /admin/owners/{owner}/plan-changed"), Value::Null).await;
    pass(2.0).await;
    each(&owners, 30, announce).await;
    pass(6.0).await;
    hung.process.signal(Signal::CONT);
    pass(3.0).await;
    assert_eq!(limits().await, [9; 30]);
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_shard_that_stays_down_sends_the_home_to_the_standby() {
    let (mut deployment, viewers) = deploy_cluster().await;
    let servers = &mut deployment.redis(EAST).servers;
    let first = format!("master_host:{}", servers[0].address.ip());
    servers
        .iter_mut()
        .filter(|server| server.ask("INFO replication").contains(&first))
        .for_each(|server| server.process.kill());
    servers[0].process.kill();
    let (began, europe) = (std::time::Instant::now(), deployment.client(EUROPE));
    deployment.served_by(EAST, WEST).await;
    println!("the standby serves after {:.1?}", began.elapsed());
    each(&viewers, 8, async |viewer| drop(europe.verdict(&viewer.session).await.is(204))).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_slot_that_stays_on_its_way_is_noticed_only_by_its_own_owners() {
    let (deployment, viewers) = deploy_cluster().await;
    let (clients, moving) = (clients_of(&deployment), viewers.iter().find(is_on_first_shard).unwrap());
    let [from, to, ..] = &deployment.regions[EAST].redis.servers[..] else { unreachable!() };
    let fault = async {
        to.ask(&format!("CLUSTER SETSLOT {} IMPORTING {}", moving.slot, from.ask("CLUSTER MYID")));
        from.ask(&format!("CLUSTER SETSLOT {} MIGRATING {}", moving.slot, to.ask("CLUSTER MYID")));
        pass(18.0).await;
        [from, to].iter().for_each(|server| drop(server.ask(&format!("CLUSTER SETSLOT {} STABLE", moving.slot))));
        clients[0].verdict(&moving.session).await.is(204);
    };
    let others: Vec<_> = viewers.iter().filter(|viewer| viewer.slot != moving.slot).collect();
    assert_unnoticed(&answers_during(&clients, &others, fault).await);
    assert_eq!(clients[2].row(EAST).await["epoch"], 1);
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn half_of_the_slots_move_and_no_request_fails() {
    let (deployment, viewers) = deploy_cluster().await;
    let (clients, servers) = (clients_of(&deployment), &deployment.regions[EAST].redis.servers);
    let ([first, second, third], seed) =
        ([0, 1, 2].map(|shard| servers[shard].ask("CLUSTER MYID")), servers[0].address);
    let line = format!(
        "--cluster reshard {seed} --cluster-from {first},{second} --cluster-to {third} --cluster-slots 8192 --cluster-yes"
    );
    let reshard = tokio::task::spawn_blocking(move || output(Command::new("redis-cli").args(line.split(' '))));
    let answers = answers_during(&clients, &viewers.iter().collect::<Vec<_>>(), async { reshard.await.unwrap() }).await;
    let failed: Vec<_> = answers.iter().filter(|answer| answer.status / 100 != 2).collect();
    assert!(failed.is_empty(), "{} of {}, the first: {:?}", failed.len(), answers.len(), failed[0]);
    assert!(servers[2].ask("KEYS *:us-east:gate").lines().count() > 4);
    each(&viewers, 8, async |viewer| drop(clients[0].verdict(&viewer.session).await.is(204))).await;
    assert_eq!(clients[2].row(EAST).await["epoch"], 1);
}
