//! Connects to PostgreSQL at the last good addresses of its names.

use deadpool_postgres::{ConfigConnectImpl, Connect};
use futures_util::future::{BoxFuture, try_join_all};
use tokio::task::JoinHandle;
use tokio_postgres::{Client, Config, Error, config::Host};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::external::transport::addresses::SystemResolver;

pub(super) struct Connector(pub ConfigConnectImpl<MakeRustlsConnect>);

/// The driver takes one address for each host, so a name with several makes several tries. There is none when the
/// driver must find the hosts itself.
async fn tries(config: &Config) -> Option<Vec<Config>> {
    let find = async |host: &Host| match host {
        Host::Tcp(name) if config.get_hostaddrs().is_empty() => SystemResolver::addresses(name).await.map_err(drop),
        _ => Err(()),
    };
    let hosts = try_join_all(config.get_hosts().iter().map(find)).await.ok()?;
    let with_addresses = |turn| {
        let mut config = config.clone();
        for addresses in &hosts {
            config.hostaddr(*addresses.iter().cycle().nth(turn)?);
        }
        Some(config)
    };
    (0..hosts.iter().map(Vec::len).max()?).map(with_addresses).collect()
}

impl Connect for Connector {
    fn connect(&self, config: &Config) -> BoxFuture<'_, Result<(Client, JoinHandle<()>), Error>> {
        let config = config.clone();
        Box::pin(async move {
            let mut tries = tries(&config).await.unwrap_or_default();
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
