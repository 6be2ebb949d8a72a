//! Lays a deployment out: its stores, its distances and its settings.

use std::collections::BTreeMap;

use tempfile::TempDir;
use toml::Table;

use super::{
    ADMIN_TOKEN, Certificates, Client, Deployment, EAST, EUROPE, Etcd, GLOBAL, JWT_SECRET, REGISTRY, Redis, Region,
    STORE_LINKS, Shape, UNDER_TEST,
    deployment::{Route, merge},
    each, fresh_address, moto, until,
};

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
    pub etcd_flags: &'a [&'a str],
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
        let (settings, shape, alone, global, default_failover, store, twins, etcd_flags) = Default::default();
        Self {
            settings,
            shape,
            alone,
            global,
            default_failover,
            links: Some(70),
            store,
            twins,
            etcd_flags,
            program: &UNDER_TEST,
        }
    }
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

impl Plan<'_> {
    pub async fn start(self) -> Deployment {
        let mut config: Table = homeward::config::sample_with_fresh_secrets().parse().unwrap();
        merge(&mut config, BASE);
        if !self.default_failover {
            merge(&mut config, SLOW_FAILOVER);
        }
        merge(&mut config, &format!("secrets.admin_token = '{ADMIN_TOKEN}'\nauth.hs256_secret = '{JWT_SECRET}'"));
        let certificates = (self.shape == Shape::Guarded).then(Certificates::make);
        certificates.iter().for_each(|made| merge(&mut config, &format!("tls.ca_file = '{}'", made.authority)));

        let global = Redis::start(Shape::Single, None).await;
        let names = if self.alone { &[EAST][..] } else { &[EAST, super::WEST, EUROPE] };
        let to_store = self.store.or(self.links).unwrap_or(0);
        let moto = if self.global == Store::DynamoDb { Some(moto().await) } else { None };
        let etcd =
            if self.global == Store::Etcd { Some(Etcd::start(names, to_store, self.etcd_flags).await) } else { None };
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
            if self.twins && redis.servers.len() == 1 {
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
