//! Regions as separate `homeward serve` processes, from the sample configuration.

use std::{collections::BTreeMap, net::SocketAddr, ops::Deref, process::Command, time::Duration};

use tempfile::TempDir;
use toml::Table;

use super::{
    BINARY, Certificates, Client, EAST, EUROPE, Etcd, Link, Process, Redis, Shape, Signal, UNDER_TEST, each,
    fresh_address, http, moto, until,
};

pub const JWT_SECRET: &str = "the-jwt-secret-of-the-tests-0123456789";
pub const ADMIN_TOKEN: &str = "the-admin-token-of-the-tests-0123456789";
pub const GLOBAL: &str = "global";
pub const REGISTRY: &str = "registry";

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

/// For tests that restart nodes at leisure, and look at the answers of an outage.
const SLOW_FAILOVER: &str = "failover = { takeover_after = '15s', hold_requests = '0s' }";

/// The names of a node's links to the global store. Only etcd has more than one, and the first is the nearest.
pub const STORE_LINKS: [&str; 3] = [GLOBAL, "global 2", "global 3"];

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Store {
    #[default]
    Redis,
    DynamoDb,
    /// With a member in each region.
    Etcd,
}

#[derive(Clone, Copy)]
pub struct Plan<'a> {
    /// Laid over the sample configuration.
    pub settings: &'a str,
    /// Of us-east's registry.
    pub shape: Shape,
    /// Only us-east.
    pub alone: bool,
    pub global: Store,
    /// Leaves `[failover]` as the sample has it.
    pub default_failover: bool,
    /// Puts a [`Link`] with this round trip in milliseconds between regions, and before the global store.
    pub links: Option<u64>,
    /// Another round trip for the global store. With etcd it lies between the members, and before those abroad.
    pub store: Option<u64>,
    /// Gives each region a second node, and each node a link to its registry.
    pub twins: bool,
    /// The binary of the nodes.
    pub program: &'a str,
}

impl Default for Plan<'_> {
    fn default() -> Self {
        let (settings, shape, alone, global, default_failover, store, twins) = Default::default();
        Self { settings, shape, alone, global, default_failover, links: Some(70), store, twins, program: &UNDER_TEST }
    }
}

pub struct Node {
    pub process: Process,
    pub client: Client,
    /// To each other region, [`GLOBAL`] and perhaps [`REGISTRY`].
    pub links: BTreeMap<&'static str, Link>,
}

impl Deref for Node {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

pub struct Region {
    pub node: Node,
    pub twin: Option<Node>,
    pub redis: Redis,
}

impl Region {
    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        std::iter::once(&self.node).chain(&self.twin)
    }

    pub fn nodes_mut(&mut self) -> impl Iterator<Item = &mut Node> {
        std::iter::once(&mut self.node).chain(&mut self.twin)
    }
}

/// Where a link leads, and the setting that sends a node through it.
struct Route {
    targets: Vec<SocketAddr>,
    round_trip: u64,
    variable: String,
    scheme: &'static str,
}

pub struct Deployment {
    pub regions: BTreeMap<&'static str, Region>,
    pub global: Redis,
    pub etcd: Option<Etcd>,
    pub config: Table,
    pub folder: TempDir,
    /// The binary of nodes that start from now on.
    pub program: String,
    routes: BTreeMap<(&'static str, &'static str), Route>,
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

/// Three regions, 70 ms from each other and from the global store.
pub async fn deploy(settings: &str) -> Deployment {
    Plan { settings, ..Plan::default() }.start().await
}

/// The same with no distance, for tests that are not about it.
pub async fn deploy_near(settings: &str) -> Deployment {
    Plan { settings, links: None, ..Plan::default() }.start().await
}

pub async fn deploy_one_near(settings: &str) -> Deployment {
    Plan { settings, alone: true, links: None, ..Plan::default() }.start().await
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
        if self.program != *UNDER_TEST {
            // The release refuses settings that it does not know.
            let policies = config["policies"].as_table_mut().unwrap();
            policies.iter_mut().for_each(|(_, policy)| drop(policy.as_table_mut().unwrap().remove("durable_start")));
        } else if !self.default_failover {
            merge(&mut config, SLOW_FAILOVER);
        }
        merge(&mut config, &format!("secrets.admin_token = '{ADMIN_TOKEN}'\nauth.hs256_secret = '{JWT_SECRET}'"));
        let certificates = (self.shape == Shape::Guarded).then(Certificates::make);
        certificates.iter().for_each(|made| merge(&mut config, &format!("tls.ca_file = '{}'", made.authority)));

        let global = Redis::start(Shape::Single, None).await;
        let names = if self.alone { &[EAST][..] } else { &[EAST, super::WEST, EUROPE] };
        let to_store = self.store.or(self.links).unwrap_or(0);
        let moto = if self.global == Store::DynamoDb { Some(moto().await) } else { None };
        let etcd = if self.global == Store::Etcd { Some(Etcd::start(names, to_store, &[]).await) } else { None };
        config[GLOBAL].as_table_mut().unwrap().remove("redis_url");
        merge(
            &mut config,
            &match (&moto, &etcd) {
                (Some((_, url)), _) => {
                    format!("global = {{ dynamodb_table = 'homeward', dynamodb_endpoint = '{url}' }}")
                }
                (_, Some(etcd)) => format!("global.etcd_urls = {:?}", etcd.urls()),
                _ => format!("global.redis_url = '{}'", global.url),
            },
        );

        config["regions"].as_table_mut().unwrap().retain(|name, _| names.contains(&name));
        if self.alone {
            config["regions"][EAST].as_table_mut().unwrap().remove("standby");
        }
        let (mut parts, mut routes) = (Vec::new(), BTreeMap::new());
        for &name in names {
            let redis =
                Redis::start(if name == EAST { self.shape } else { Shape::Single }, certificates.as_ref()).await;
            let ports: Vec<_> = (0..=usize::from(self.twins)).map(|_| (fresh_address(), fresh_address())).collect();
            let ((public, internal), url) = (ports[0], &redis.url);
            let own = format!(
                "listen = '{public}', internal_listen = '{internal}', peer_url = 'http://{internal}', redis_url = '{url}'"
            );
            merge(&mut config, &format!("regions.{name} = {{ {own} }}"));
            let mut route = |ends, targets, round_trip, setting: &str, scheme| {
                let variable = format!("HOMEWARD__{}", setting.to_uppercase().replace('-', "_"));
                routes.insert(ends, Route { targets, round_trip, variable, scheme });
            };
            if let Some(round_trip) = self.links {
                if let Some(etcd) = &etcd {
                    let mut members: Vec<_> = etcd.members.iter().collect();
                    members.sort_by_key(|(region, _)| **region != name);
                    for (link, (region, member)) in STORE_LINKS.into_iter().zip(members) {
                        let round_trip = if *region == name { 0 } else { to_store };
                        route((name, link), vec![member.address], round_trip, "GLOBAL__ETCD_URLS", "http");
                    }
                } else if let Some((_, url)) = &moto {
                    let address = url["http://".len()..].parse().unwrap();
                    route((name, GLOBAL), vec![address], to_store, "GLOBAL__DYNAMODB_ENDPOINT", "http");
                } else {
                    route((name, GLOBAL), vec![global.servers[0].address], to_store, "GLOBAL__REDIS_URL", "redis");
                }
                for &from in names.iter().filter(|from| **from != name) {
                    let nodes = ports.iter().map(|(_, internal)| *internal).collect();
                    route((from, name), nodes, round_trip, &format!("REGIONS__{name}__PEER_URL"), "http");
                }
            }
            if self.twins {
                let setting = format!("REGIONS__{name}__REDIS_URL");
                route((name, REGISTRY), vec![redis.servers[0].address], 0, &setting, "redis");
            }
            parts.push((name, redis, ports));
        }

        let mut deployment = Deployment {
            regions: BTreeMap::new(),
            global,
            etcd,
            config,
            folder: TempDir::new().unwrap(),
            program: self.program.into(),
            routes,
            _kept: (moto.map(|(process, _)| process), certificates),
        };
        deployment.configure(self.settings);
        for (name, redis, ports) in parts {
            let (node, twin) = {
                let mut nodes = ports.into_iter().map(|ports| deployment.spawn(name, ports, &[]));
                (nodes.next().unwrap(), nodes.next())
            };
            deployment.regions.insert(name, Region { node, twin, redis });
        }
        each(deployment.nodes(), 6, async |node| node.ready().await).await;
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
        for node in self.nodes() {
            let reloads = || node.process.log().matches("was reloaded").count();
            let before = reloads();
            node.process.signal(Signal::HUP);
            until("the node has reloaded", async || reloads() > before).await;
        }
    }

    /// Starts a node on a public and an internal address, and does not wait for it.
    pub fn spawn(&self, region: &str, ports: (SocketAddr, SocketAddr), environment: &[(&str, &str)]) -> Node {
        let ((public, internal), mut links) = (ports, BTreeMap::new());
        let process = Process::start(&self.program, |command, _| {
            command.args(["serve", "--region", region]);
            command.args(["--listen", &public.to_string(), "--internal-listen", &internal.to_string()]);
            let mut urls: BTreeMap<_, Vec<_>> = BTreeMap::new();
            for ((_, to), route) in self.routes.iter().filter(|((from, _), _)| *from == region) {
                let link = Link::to(&route.targets, Duration::from_millis(route.round_trip));
                urls.entry(&route.variable).or_default().push(format!("{}://{}", route.scheme, link.address));
                links.insert(*to, link);
            }
            command.envs(urls.into_iter().map(|(variable, urls)| (variable, urls.join(","))));
            command.env("HOMEWARD_CONFIG", self.file()).envs(AWS).envs(environment.iter().copied());
        });
        Node { process, client: Client { public, internal, http: http() }, links }
    }

    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.regions.values().flat_map(Region::nodes)
    }

    pub fn region(&mut self, region: &str) -> &mut Region {
        self.regions.get_mut(region).unwrap()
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
        &mut self.region(region).node.process
    }

    pub fn redis(&mut self, region: &str) -> &mut Redis {
        &mut self.region(region).redis
    }

    /// The region's nodes, its Redis and its member of etcd.
    pub fn processes(&mut self, region: &str) -> Vec<&mut Process> {
        let Region { node, twin, redis } = self.regions.get_mut(region).unwrap();
        let member = self.etcd.iter_mut().filter_map(|etcd| etcd.members.get_mut(region));
        let nodes = std::iter::once(node).chain(twin).map(|node| &mut node.process);
        nodes.chain([&mut redis.servers[0].process]).chain(member.map(|member| &mut member.process)).collect()
    }

    /// `kill -9` of them all.
    pub fn kill(&mut self, region: &str) {
        self.processes(region).into_iter().for_each(Process::kill);
    }

    /// Replaces the region's node by one that goes by the file alone for its global store.
    pub async fn restart_without_link_to_store(&mut self, region: &'static str) {
        self.routes.retain(|(from, to), _| *from != region || !STORE_LINKS.contains(to));
        self.process(region).signal(Signal::TERM);
        self.process(region).exit().await;
        let Client { public, internal, .. } = self.client(region);
        self.region(region).node = self.spawn(region, (public, internal), &[]);
        self.process(region).logs("serving").await;
    }

    pub async fn revive(&mut self, region: &str) {
        let member = self.etcd.iter_mut().filter_map(|etcd| etcd.members.get_mut(region));
        member.for_each(|member| member.process.restart());
        self.redis(region).servers[0].restart().await;
        self.region(region).nodes_mut().for_each(|node| node.process.restart());
        until("the node answers", async || {
            super::send(self.client(region).request("GET /healthz")).await.status == 200
        })
        .await;
    }

    /// Cuts the links whose two ends `between` picks, in either order, and mends all others.
    /// A region stays with its registry.
    pub fn cut(&self, between: impl Fn(&str, &str) -> bool) {
        for (from, region) in &self.regions {
            for (to, link) in region.nodes().flat_map(|node| &node.links) {
                let to = if STORE_LINKS.contains(to) { GLOBAL } else { to };
                link.cut(to != REGISTRY && (between(from, to) || between(to, from)));
            }
        }
    }

    pub fn forwards(&self) -> usize {
        self.nodes().flat_map(|node| node.links.values()).map(Link::forwards).sum()
    }

    /// Starts a command against this deployment.
    pub fn command(&self, line: &str) -> Process {
        Process::start(&self.program, |command, _| {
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
