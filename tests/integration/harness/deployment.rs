//! Regions as separate `homeward serve` processes, from the sample configuration.

use std::{collections::BTreeMap, net::SocketAddr, ops::Deref, process::Command, time::Duration};

use tempfile::TempDir;
use toml::Table;

use super::{
    BINARY, Certificates, Client, EAST, EUROPE, Link, Process, Redis, Shape, Signal, each, fresh_address, http, moto,
    until,
};

pub const JWT_SECRET: &str = "the-jwt-secret-of-the-tests-0123456789";
pub const ADMIN_TOKEN: &str = "the-admin-token-of-the-tests-0123456789";
pub const GLOBAL: &str = "global";

const AWS: [(&str, &str); 4] = [
    ("AWS_ACCESS_KEY_ID", "test"),
    ("AWS_SECRET_ACCESS_KEY", "test"),
    ("AWS_REGION", "us-east-1"),
    ("AWS_EC2_METADATA_DISABLED", "true"),
];

/// Fewer partitions and more patience than the defaults, because many deployments share the machine.
const BASE: &str = "
    registry = { partitions = 8, timeout = '2s' }
    global.timeout = '4s'
    server = { workers = 2, shutdown_delay = '300ms' }
    rate_limit.starts_per_minute = 0
    policies.full = { at_limit = 'reject', default_limit = 2, ttl = '10m' }
    policies.devices.ttl = '10m'
";

#[derive(Clone, Copy, Default)]
pub struct Plan<'a> {
    /// Laid over the sample configuration.
    pub settings: &'a str,
    /// Of us-east's registry.
    pub shape: Shape,
    /// Only us-east.
    pub alone: bool,
    pub dynamodb: bool,
    /// Puts a [`Link`] with this round trip in milliseconds between regions, and one before the global store.
    pub links: Option<u64>,
}

pub struct Node {
    pub process: Process,
    pub client: Client,
}

impl Deref for Node {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

pub struct Region {
    pub node: Node,
    pub redis: Redis,
}

pub struct Deployment {
    pub regions: BTreeMap<&'static str, Region>,
    pub global: Redis,
    pub links: BTreeMap<(&'static str, &'static str), Link>,
    pub config: Table,
    pub folder: TempDir,
    _kept: (Option<Process>, Option<Certificates>),
}

fn merge(base: &mut Table, settings: &str) {
    fn lay(base: &mut Table, over: Table) {
        for (key, value) in over {
            match (base.get_mut(&key), value) {
                (Some(toml::Value::Table(inner)), toml::Value::Table(over)) => lay(inner, over),
                (_, value) => drop(base.insert(key, value)),
            }
        }
    }
    lay(base, settings.parse().unwrap());
}

/// Three regions.
pub async fn deploy(settings: &str) -> Deployment {
    Plan { settings, ..Plan::default() }.start().await
}

pub async fn deploy_one(settings: &str) -> Deployment {
    Plan { settings, alone: true, ..Plan::default() }.start().await
}

pub fn homeward() -> Command {
    let mut command = Command::new(BINARY);
    command.envs(AWS);
    command
}

impl Plan<'_> {
    pub async fn start(self) -> Deployment {
        let mut config: Table = homeward::config::sample_with_fresh_secrets().parse().unwrap();
        merge(&mut config, BASE);
        merge(&mut config, &format!("secrets.admin_token = '{ADMIN_TOKEN}'\nauth.hs256_secret = '{JWT_SECRET}'"));
        let certificates = (self.shape == Shape::Guarded).then(Certificates::make);
        certificates.iter().for_each(|made| merge(&mut config, &format!("tls.ca_file = '{}'", made.authority)));

        let global = Redis::start(Shape::Single, None).await;
        let moto = if self.dynamodb { Some(moto().await) } else { None };
        config[GLOBAL].as_table_mut().unwrap().remove("redis_url");
        merge(
            &mut config,
            &match &moto {
                Some((_, url)) => format!("global = {{ dynamodb_table = 'homeward', dynamodb_endpoint = '{url}' }}"),
                None => format!("global.redis_url = '{}'", global.url),
            },
        );

        let names = if self.alone { &[EAST][..] } else { &[EAST, super::WEST, EUROPE] };
        config["regions"].as_table_mut().unwrap().retain(|name, _| names.contains(&name));
        if self.alone {
            config["regions"][EAST].as_table_mut().unwrap().remove("standby");
        }
        let (mut parts, mut links) = (Vec::new(), BTreeMap::new());
        for &name in names {
            let redis =
                Redis::start(if name == EAST { self.shape } else { Shape::Single }, certificates.as_ref()).await;
            let (public, internal, url) = (fresh_address(), fresh_address(), &redis.url);
            let own = format!(
                "listen = '{public}', internal_listen = '{internal}', peer_url = 'http://{internal}', redis_url = '{url}'"
            );
            merge(&mut config, &format!("regions.{name} = {{ {own} }}"));
            if let Some(round_trip) = self.links {
                links.insert((name, GLOBAL), Link::to(global.servers[0].address, Duration::ZERO).await);
                for &from in names.iter().filter(|from| **from != name) {
                    links.insert((from, name), Link::to(internal, Duration::from_millis(round_trip / 2)).await);
                }
            }
            parts.push((name, redis, public, internal));
        }

        let (folder, _kept) = (TempDir::new().unwrap(), (moto.map(|(process, _)| process), certificates));
        let mut deployment = Deployment { regions: BTreeMap::new(), global, links, config, folder, _kept };
        deployment.configure(self.settings);
        for (name, redis, public, internal) in parts {
            let node = deployment.spawn(name, (public, internal), &[]);
            deployment.regions.insert(name, Region { node, redis });
        }
        each(deployment.clients(), 3, async |client| client.ready().await).await;
        let sees_all = async |client: &Client| {
            client.look("/admin/regions").await["regions"]
                .as_array()
                .unwrap()
                .iter()
                .all(|row| row["reachable"] == true)
        };
        each(deployment.clients(), 3, async |client| {
            until("the regions see each other", async || sees_all(&client).await).await
        })
        .await;
        deployment
    }
}

impl Deployment {
    pub fn file(&self) -> std::path::PathBuf {
        self.folder.path().join("regions.toml")
    }

    /// Changes the file, which running nodes do not notice by themselves.
    pub fn configure(&mut self, settings: &str) {
        merge(&mut self.config, settings);
        std::fs::write(self.file(), self.config.to_string()).unwrap();
    }

    pub async fn reload(&mut self, settings: &str) {
        self.configure(settings);
        for Region { node, .. } in self.regions.values() {
            let reloads = || node.process.log().matches("was reloaded").count();
            let before = reloads();
            node.process.signal(Signal::HUP);
            until("the node has reloaded", async || reloads() > before).await;
        }
    }

    fn spawn(&self, region: &str, (public, internal): (SocketAddr, SocketAddr), environment: &[(&str, &str)]) -> Node {
        let process = Process::start(BINARY, |command, _| {
            command.args([
                "serve",
                "--region",
                region,
                "--listen",
                &public.to_string(),
                "--internal-listen",
                &internal.to_string(),
            ]);
            for ((_, to), link) in self.links.iter().filter(|((from, _), _)| *from == region) {
                match *to {
                    GLOBAL => command.env("HOMEWARD__GLOBAL__REDIS_URL", format!("redis://{}", link.address)),
                    to => command.env(format!("HOMEWARD__REGIONS__{to}__PEER_URL"), format!("http://{}", link.address)),
                };
            }
            command.env("HOMEWARD_CONFIG", self.file()).envs(AWS).envs(environment.iter().copied());
        });
        Node { process, client: Client { public, internal, http: http() } }
    }

    /// One more node of a region, which peers do not call.
    pub async fn add_node(&self, region: &str, environment: &[(&str, &str)]) -> Node {
        let node = self.spawn(region, (fresh_address(), fresh_address()), environment);
        node.ready().await;
        node
    }

    pub fn client(&self, region: &str) -> Client {
        self.regions[region].node.client.clone()
    }

    pub fn clients(&self) -> Vec<Client> {
        self.regions.keys().map(|region| self.client(region)).collect()
    }

    /// Those of us-east, us-west and eu-west.
    pub fn three(&self) -> [Client; 3] {
        [EAST, super::WEST, EUROPE].map(|region| self.client(region))
    }

    pub fn process(&mut self, region: &str) -> &mut Process {
        &mut self.regions.get_mut(region).unwrap().node.process
    }

    pub fn redis(&mut self, region: &str) -> &mut Redis {
        &mut self.regions.get_mut(region).unwrap().redis
    }

    /// `kill -9` of the region's node and its Redis.
    pub fn kill(&mut self, region: &str) {
        self.process(region).kill();
        self.redis(region).servers[0].process.kill();
    }

    pub async fn revive(&mut self, region: &str) {
        self.redis(region).servers[0].restart().await;
        self.process(region).restart();
        until("the node answers", async || {
            super::send(self.client(region).request("GET /healthz")).await.status == 200
        })
        .await;
    }

    /// Cuts the links whose two ends `between` picks, in either order, and mends all others.
    pub fn cut(&self, between: impl Fn(&str, &str) -> bool) {
        self.links.iter().for_each(|((from, to), link)| link.cut(between(from, to) || between(to, from)));
    }

    pub fn forwards(&self) -> usize {
        self.links.values().map(Link::forwards).sum()
    }

    /// Starts a command against this deployment.
    pub fn command(&self, line: &str) -> Process {
        Process::start(BINARY, |command, _| {
            command.args(line.split(' ')).env("HOMEWARD_CONFIG", self.file()).envs(AWS);
        })
    }

    /// Whether it succeeded, and all that it printed.
    pub async fn run(&self, line: &str) -> (bool, String) {
        let mut process = self.command(line);
        (process.exit().await.success(), process.log())
    }

    pub async fn served_by(&self, home: &str, server: &str) {
        until(&format!("{server} serves {home}"), async || {
            self.client(server)
                .metric("routing_state", &format!("home=\"{home}\",state=\"failed\",served_by=\"{server}\""))
                .await
                == 1.0
        })
        .await;
    }
}
