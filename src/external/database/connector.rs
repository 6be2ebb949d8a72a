//! Connects to PostgreSQL at the last good addresses of its names.

use std::{net::Ipv4Addr, time::Duration};

use deadpool_postgres::{ConfigConnectImpl, Connect};
use futures_util::future::{BoxFuture, join_all};
use rustls::ClientConfig;
use tokio::{task::JoinHandle, time::timeout};
use tokio_postgres::{Client, Config, Error, config::Host};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::external::transport::addresses::SystemResolver;

/// How long a name that has never had an address holds up the others.
const PATIENCE: Duration = Duration::from_millis(400);
/// The driver wants an address for every host. The system refuses this one at once.
const NOWHERE: Ipv4Addr = Ipv4Addr::BROADCAST;

pub(super) struct Connector(ConfigConnectImpl<MakeRustlsConnect>);

impl Connector {
    pub fn new(config: &Config, tls: ClientConfig) -> Self {
        names(config).into_iter().flatten().for_each(SystemResolver::learn);
        Self(ConfigConnectImpl { tls: MakeRustlsConnect::new(tls) })
    }
}

/// Unless the URL has addresses of its own, or a Unix socket.
fn names(config: &Config) -> Option<Vec<&str>> {
    let names = config.get_hosts().iter().map(|host| match host {
        Host::Tcp(name) if config.get_hostaddrs().is_empty() => Some(name.as_str()),
        _ => None,
    });
    names.collect()
}

/// The driver takes one address for each host, so a name with several makes several tries. In a last one, it looks for
/// the names that have none.
async fn tries(config: &Config) -> Vec<Config> {
    let find = |name| async move { timeout(PATIENCE, SystemResolver::addresses(name)).await.ok()?.ok() };
    let hosts = join_all(names(config).into_iter().flatten().map(find).collect::<Vec<_>>()).await;
    let with_addresses = |turn| {
        let mut config = config.clone();
        for addresses in &hosts {
            config.hostaddr(addresses.iter().flatten().cycle().nth(turn).copied().unwrap_or(NOWHERE.into()));
        }
        config
    };
    let turns = hosts.iter().flatten().map(Vec::len).max().unwrap_or(0);
    (0..turns).map(with_addresses).chain(hosts.contains(&None).then(|| config.clone())).collect()
}

impl Connect for Connector {
    fn connect(&self, config: &Config) -> BoxFuture<'_, Result<(Client, JoinHandle<()>), Error>> {
        let config = config.clone();
        Box::pin(async move {
            let mut tries = tries(&config).await;
            let last = tries.pop().unwrap_or(config);
            for config in tries {
                match self.0.connect(&config).await {
                    // The next address may only refuse, which would hide what the server has said.
                    Err(error) if error.as_db_error().is_none() => {}
                    answered => return answered,
                }
            }
            self.0.connect(&last).await
        })
    }
}
