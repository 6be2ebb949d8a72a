//! Does to the deployment what a round's faults say, and afterwards what an operator would.

use std::time::{Duration, Instant};

use tokio::task::JoinSet;

use crate::{
    harness::*,
    history::{Excuse, History},
    schedule::{Fault, Part, Planned},
    services::Services,
    users::{REGIONS, SOMETIMES_MIRRORED, mover, token_of},
};

/// From the last fault's end until every node starts sessions for every home. It allows for a takeover that had begun.
pub const RECOVERY: Duration = Duration::from_secs(15);

pub struct World {
    pub deployment: Deployment,
    pub history: History,
    pub services: Option<Services>,
    /// What the operator has begun, and may still be waiting for.
    commands: JoinSet<()>,
    moves: Vec<(String, &'static str)>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Running,
    Paused,
    Dead,
}

/// A member of etcd is part of both the store and a region.
fn state_of(process: &[Part], faults: &[&Fault]) -> State {
    let is_hit = |part: &Part| process.iter().any(|own| part.includes(*own));
    if faults.iter().any(|fault| matches!(fault, Fault::Kill { part, .. } if is_hit(part))) {
        State::Dead
    } else if faults.iter().any(|fault| matches!(fault, Fault::Pause(part) if is_hit(part))) {
        State::Paused
    } else {
        State::Running
    }
}

fn passage_of(node: Part, region: &str, to: &str, faults: &[&Fault]) -> Passage {
    let to = if STORE_LINKS.contains(&to) { GLOBAL } else { to };
    let blocks = faults.iter().filter_map(|fault| {
        if matches!(fault, Fault::Uncallable(callee) if *callee == to) {
            return Some(Passage::Cut);
        }
        let Fault::Cut { part, from, passage, both_ways } = fault else { return None };
        let is_towards =
            *both_ways && matches!(part, Part::Region(cut_off) if *cut_off == to) && from.contains(&region);
        (part.includes(node) && from.contains(&to) || is_towards).then_some(*passage)
    });
    blocks.max_by_key(|passage| *passage == Passage::Cut).unwrap_or(Passage::Open)
}

fn excuse_of(fault: &Fault) -> Excuse {
    match fault {
        Fault::Kill { part: Part::Store, .. } | Fault::Pause(Part::Store) => Excuse::WithoutStore(REGIONS.into()),
        Fault::Cut { part: Part::Region(region) | Part::Node(region, _), from, .. } if from.contains(&GLOBAL) => {
            Excuse::WithoutStore(vec![region])
        }
        Fault::Kill { part: Part::Region(_) | Part::Registry(_), from_snapshot: true } => Excuse::RegistryWentBack,
        // A replica runs a little behind.
        Fault::Kill { part: Part::Shard(_), .. } | Fault::Pause(Part::Shard(_)) => Excuse::RegistryWentBack,
        _ => Excuse::None,
    }
}

fn dump_of(server: &Server) -> std::path::PathBuf {
    server.process.folder.path().join("dump.rdb")
}

impl World {
    pub fn new(deployment: Deployment, history: History, services: Option<Services>) -> Self {
        Self { deployment, history, services, commands: JoinSet::new(), moves: Vec::new() }
    }

    fn node(&self, (region, number): (&str, usize)) -> Client {
        self.deployment.regions[region].nodes().nth(number).unwrap().client.clone()
    }

    pub async fn suffer(&mut self, plan: &[Planned]) {
        for server in self.deployment.regions.values().flat_map(|region| &region.redis.servers) {
            server.ask("SAVE");
        }
        let mut moments: Vec<_> = plan.iter().flat_map(|planned| [planned.at, planned.at + planned.lasts]).collect();
        moments.sort();
        moments.dedup();
        let (began, offset, mut before) = (tokio::time::Instant::now(), self.history.now(), Vec::new());
        for moment in moments {
            tokio::time::sleep_until(began + moment).await;
            let is_on = |planned: &&Planned| (planned.at..planned.at + planned.lasts).contains(&moment);
            let now: Vec<_> = plan.iter().filter(is_on).map(|planned| &planned.fault).collect();
            self.change_over(&before, &now).await;
            before = now;
            for Planned { fault, at, lasts } in plan {
                if *at == moment {
                    self.command(fault);
                } else if *at + *lasts == moment {
                    self.history.note_span(format!("{fault:?}"), offset + *at, excuse_of(fault));
                }
            }
        }
    }

    async fn change_over(&mut self, before: &[&Fault], now: &[&Fault]) {
        let change = |part: &[Part], process: &mut Process| match (state_of(part, before), state_of(part, now)) {
            (was, is) if was == is => {}
            (_, State::Dead) => process.kill(),
            (State::Dead, is) => {
                process.restart();
                (is == State::Paused).then(|| process.signal(Signal::STOP));
            }
            (_, State::Paused) => process.signal(Signal::STOP),
            (_, State::Running) => process.signal(Signal::CONT),
        };
        self.services.iter().for_each(|all| all.silence(|service| now.contains(&&Fault::Silence(service))));
        let store = &mut self.deployment.global.servers[0];
        if state_of(&[Part::Store], before) != State::Dead && state_of(&[Part::Store], now) == State::Dead {
            store.process.signal(Signal::CONT);
            store.ask("SHUTDOWN SAVE");
        }
        change(&[Part::Store], &mut store.process);
        for (region, member) in self.deployment.etcd.iter_mut().flat_map(|etcd| &mut etcd.members) {
            change(&[Part::Store, Part::Region(region)], &mut member.process);
        }
        for (name, region) in &mut self.deployment.regions {
            for (number, server) in region.redis.servers.iter_mut().enumerate() {
                let own = if *name == EAST { Part::Shard(number) } else { Part::Registry(name) };
                let wipes =
                    |fault: &&Fault| matches!(fault, Fault::Kill { part, from_snapshot: false } if part.includes(own));
                if now.iter().any(wipes) {
                    let _or_gone_already = std::fs::remove_file(dump_of(server));
                }
                change(&[own], &mut server.process);
            }
            for (number, node) in region.nodes_mut().enumerate() {
                let part = Part::Node(name, number);
                change(&[part], &mut node.process);
                node.links.iter().for_each(|(to, link)| link.set(passage_of(part, name, to, now)));
            }
        }
    }

    fn command(&mut self, fault: &Fault) {
        match *fault {
            Fault::Drain { region, through } => {
                let client = self.node(through);
                self.commands.spawn(async move { drop(client.change("drain", region).await) });
            }
            Fault::MoveOwner { of, to } => {
                let (client, owner) = (self.node((to, 0)), mover(of));
                self.history.records.lock().moved_owners.push(owner.clone());
                self.moves.push((owner.clone(), to));
                self.commands.spawn(async move { drop(move_owner(&client, &owner, to).await) });
            }
            Fault::Reload { region, mirror } => {
                self.deployment.configure(&format!("policies.{SOMETIMES_MIRRORED}.mirror = {mirror}"));
                // A node that has only just started would die of the signal.
                let has_begun = |node: &&mut Node| node.process.log_of_this_run().contains("serving");
                for node in self.deployment.region(region).nodes_mut().filter(has_begun) {
                    node.process.is_running().then(|| node.process.signal(Signal::HUP));
                }
            }
            Fault::Revocations { home, through, count } => {
                let client = self.node((through, 1));
                let revoke = async move |n| {
                    let request =
                        client.request("DELETE /sessions").bearer_auth(token_of(&format!("burst-{home}-{n}"), home));
                    send(request.timeout(Duration::from_secs(3))).await;
                };
                let burst = async move {
                    let _or_so_far = tokio::time::timeout(Duration::from_secs(8), each(0..count, 150, revoke)).await;
                };
                self.commands.spawn_local(burst);
            }
            _ => {}
        }
    }

    pub async fn switch_over(&mut self, name: &str) {
        let (began, mut redis) = (self.history.now(), Redis::start(Shape::Single, None).await);
        let (region, new) = (self.deployment.region(name), &redis.servers[0]);
        new.ask(&format!("REPLICAOF {} 7000", region.redis.servers[0].address.ip()));
        until("the replica is in step", async || new.ask("INFO replication").contains("master_link_status:up")).await;
        new.ask("REPLICAOF NO ONE");
        region.nodes().for_each(|node| node.links[REGISTRY].point_at(new.address));
        for is_cut in [true, false] {
            region.node.links[REGISTRY].cut(is_cut);
            pass(if is_cut { 0.1 } else { 6.0 }).await;
        }
        std::mem::swap(&mut region.redis, &mut redis);
        self.history.note_span(format!("a switchover in {name}"), began, Excuse::RegistryWentBack);
    }

    /// Starts the store from a snapshot that is `age` old. An etcd is always restored at a new address.
    pub async fn restore_old_store(&mut self, age: Duration, at_new_address: bool) {
        let began = self.history.now();
        let snapshot = self.deployment.folder.path().join("snapshot");
        match &self.deployment.etcd {
            Some(etcd) => etcd.save(&snapshot),
            None => drop(self.deployment.global.servers[0].ask("SAVE")),
        }
        tokio::time::sleep(age).await;
        if self.deployment.etcd.is_some() {
            let backup = Etcd::restore(&snapshot).await;
            self.restart_nodes_with_store(backup.members.values().next().unwrap().address).await;
            self.deployment.etcd = Some(backup);
        } else if at_new_address {
            let mut backup = Redis::start(Shape::Single, None).await;
            std::fs::copy(dump_of(&self.deployment.global.servers[0]), dump_of(&backup.servers[0])).unwrap();
            backup.servers[0].restart().await;
            self.restart_nodes_with_store(backup.servers[0].address).await;
            self.deployment.global = backup;
        } else {
            self.deployment.global.servers[0].restart().await;
        }
        pass(1.0).await;
        let fresh = format!("after {:?}", self.history.now());
        self.expect("a new owner gets a home", RECOVERY, async |client| {
            client.start(&account(&fresh), "tv").await.is_confirmed()
        })
        .await;
        self.history.note_span(
            format!("the store is {age:?} old, at a new address: {at_new_address}"),
            began,
            Excuse::StoreWentBack,
        );
    }

    async fn restart_nodes_with_store(&mut self, address: std::net::SocketAddr) {
        for node in self.deployment.regions.values_mut().flat_map(Region::nodes_mut) {
            node.process.kill();
            STORE_LINKS.iter().filter_map(|name| node.links.get(name)).for_each(|link| link.point_at(address));
            node.process.restart();
            until("the node serves", async || node.process.log_of_this_run().contains("serving")).await;
        }
    }

    /// Whether every node came to satisfy `holds` in time.
    async fn expect(&self, what: &str, patience: Duration, holds: impl AsyncFn(&Client) -> bool) -> bool {
        let began = Instant::now();
        let late = each(self.deployment.nodes(), 6, async |node| {
            while !tokio::time::timeout(patience, holds(node)).await.unwrap_or(false) {
                if began.elapsed() > patience {
                    return Some(send(node.request("GET /readyz").timeout(Duration::from_secs(1))).await.text);
                }
                pass(0.25).await;
            }
            None
        });
        let late: Vec<_> = late.await.into_iter().flatten().collect();
        if !late.is_empty() || began.elapsed() > patience {
            self.history.note_violation(
                "service is not back",
                format!("after {patience:?}, not yet: {what} {late:?}"),
                Vec::new(),
            );
        }
        late.is_empty()
    }

    /// Service must come back by itself. The operator then restores every region, and repeats each move.
    pub async fn recover(&mut self) -> bool {
        let starts_work = async |client: &Client| {
            let start = async |home| {
                client.start(&token_of(&format!("operator-{home}"), home), client.public).await.is_confirmed()
            };
            each(REGIONS, 3, start).await.into_iter().all(|works| works)
        };
        self.expect("starts work for every home", RECOVERY, starts_work).await;
        std::mem::take(&mut self.commands).join_all().await;
        let operator = self.node((EUROPE, 0));
        let is_restored = async |client: &Client| {
            let all = client.admin("GET /admin/regions", Value::Null).await.body;
            let is_home = |row: &Value| row["state"] == "active" && row["served_by"] == row["name"];
            let away = all["regions"].as_array().into_iter().flatten().find(|row| !is_home(row));
            // A takeover that began during the fault may be committed after some nodes have been found well.
            if let Some(row) = away {
                operator.change("restore", row["name"].as_str().unwrap()).await;
            }
            away.is_none() && all["changing"].is_null() && client.is_ready().await
        };
        let is_whole = self.expect("every region is restored and ready", Duration::from_secs(60), is_restored).await;
        for (owner, to) in std::mem::take(&mut self.moves).into_iter().filter(|_| is_whole) {
            until("the owner has moved", async || move_owner(&operator, &owner, to).await.status == 200).await;
        }
        is_whole
    }
}

async fn move_owner(client: &Client, owner: &str, to: &str) -> Answer {
    client.admin(&format!("PUT /admin/owners/{owner}/home"), json!({ "home": to })).await
}
