//! One connection to a Redis of any shape, which is made again after any doubt.
//!
//! The redis crate's own manager keeps a connection to a demoted primary, and one that has timed out.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, Pipeline,
    RedisConnectionInfo, RedisResult, TlsCertificates, Value,
    aio::{ConnectionLike, MultiplexedConnection},
    cluster::ClusterClientBuilder,
    cluster_async::ClusterConnection,
    cluster_routing::{MultipleNodeRoutingInfo, Route, RoutingInfo, SingleNodeRoutingInfo, SlotAddr},
    io::tcp::TcpSettings,
};
use tokio::time::timeout;

use super::{
    cluster_node::{ClusterNode, trust_names},
    tls::Trust,
};
use crate::config::{RedisUrl, Topology};

type Address = (String, u16);

/// Where a Redis is, and how to reach it.
pub struct Target {
    pub url: RedisUrl,
    pub timeout: Duration,
    authority: Option<Vec<u8>>,
    primary: Mutex<Option<Address>>,
    /// Grows when Sentinel names another primary, which outdates every connection.
    generation: AtomicU64,
}

#[derive(Clone)]
enum Connection {
    Node(MultiplexedConnection),
    Cluster(ClusterConnection<ClusterNode>),
}

pub struct Link {
    target: Arc<Target>,
    current: Mutex<Option<(u64, Connection)>>,
    connecting: tokio::sync::Mutex<()>,
}

pub fn failure(kind: io::ErrorKind, text: &str) -> redis::RedisError {
    io::Error::new(kind, text).into()
}

fn tcp() -> TcpSettings {
    TcpSettings::default()
        .set_nodelay(true)
        .set_keepalive(socket2::TcpKeepalive::new().with_time(Duration::from_secs(15)))
}

impl Target {
    pub fn new(url: &RedisUrl, timeout: Duration, trust: &Trust) -> Arc<Self> {
        Arc::new(Self {
            url: url.clone(),
            timeout,
            authority: trust.own.clone(),
            primary: Default::default(),
            generation: Default::default(),
        })
    }

    pub fn generation(&self) -> u64 {
        self.generation.load(Relaxed)
    }

    fn info(&self, (host, port): Address, login: RedisConnectionInfo) -> RedisResult<ConnectionInfo> {
        let address = match self.url.tls {
            true => ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None },
            false => ConnectionAddr::Tcp(host, port),
        };
        Ok(address.into_connection_info()?.set_tcp_settings(tcp()).set_redis_settings(login.set_skip_set_lib_name()))
    }

    fn login(&self) -> RedisConnectionInfo {
        let mut login = RedisConnectionInfo::default().set_db(self.url.database);
        if let Some(username) = &self.url.username {
            login = login.set_username(username);
        }
        self.url.password.iter().fold(login, |login, password| login.set_password(password.expose()))
    }

    fn certificates(&self) -> Option<TlsCertificates> {
        let root_cert = self.authority.clone().filter(|_| self.url.tls);
        root_cert.is_some().then_some(TlsCertificates { client_tls: None, root_cert })
    }

    fn client_of(&self, address: Address, login: RedisConnectionInfo) -> RedisResult<Client> {
        let info = self.info(address, login)?;
        match self.certificates() {
            Some(certificates) => Client::build_with_tls(info, certificates),
            None => Client::open(info),
        }
    }

    /// A client of the primary, or of any node of a Cluster.
    pub async fn client(&self) -> RedisResult<Client> {
        let any = || self.url.hosts[rand::random_range(0..self.url.hosts.len())].clone();
        self.client_of(self.follow_sentinel().await?.unwrap_or_else(any), self.login())
    }

    /// Asks the Sentinels, if there are any, which node is the primary, and believes the latest word.
    pub async fn follow_sentinel(&self) -> RedisResult<Option<Address>> {
        let Topology::Sentinel { primary, password } = &self.url.topology else { return Ok(None) };
        let ask = |host: &Address| {
            let login = password
                .iter()
                .fold(RedisConnectionInfo::default(), |login, password| login.set_password(password.expose()));
            let client = self.client_of(host.clone(), login);
            timeout(self.timeout / 2, async move {
                let mut ask = redis::pipe();
                ask.cmd("SENTINEL")
                    .arg("GET-MASTER-ADDR-BY-NAME")
                    .arg(primary)
                    .cmd("SENTINEL")
                    .arg("MASTER")
                    .arg(primary);
                let mut sentinel = client?.get_multiplexed_async_connection().await?;
                let (address, about): (Address, std::collections::HashMap<String, String>) =
                    ask.query_async(&mut sentinel).await?;
                let epoch = about.get("config-epoch").and_then(|epoch| epoch.parse::<u64>().ok());
                RedisResult::Ok((epoch, address))
            })
        };
        let answers = futures_util::future::join_all(self.url.hosts.iter().map(ask)).await;
        let mut known = self.primary.lock();
        if let Some((_, address)) = answers.into_iter().flatten().flatten().max()
            && known.replace(address.clone()).is_some_and(|old| old != address)
        {
            self.generation.fetch_add(1, Relaxed);
        }
        known
            .clone()
            .map(Some)
            .ok_or_else(|| failure(io::ErrorKind::NotFound, &format!("no Sentinel knows the primary {primary:?}")))
    }

    async fn connect(&self) -> RedisResult<Connection> {
        if self.url.topology != Topology::Cluster {
            let settings = AsyncConnectionConfig::new().set_response_timeout(None).set_connection_timeout(None);
            return self
                .client()
                .await?
                .get_multiplexed_async_connection_with_config(&settings)
                .await
                .map(Connection::Node);
        }
        let seeds = self.url.hosts.iter().map(|host| self.info(host.clone(), self.login()));
        let mut builder = ClusterClientBuilder::new(seeds.collect::<RedisResult<Vec<_>>>()?)
            .tcp_settings(tcp())
            .connection_timeout(self.timeout / 2)
            .response_timeout(self.timeout)
            .retries(4)
            .min_retry_wait(5)
            .max_retry_wait(50);
        if let Some(certificates) = self.certificates() {
            builder = builder.certs(certificates);
        }
        trust_names(&self.url.hosts);
        builder.build()?.get_async_generic_connection().await.map(Connection::Cluster)
    }
}

impl Link {
    pub fn new(target: Arc<Target>) -> Self {
        Self { target, current: Mutex::default(), connecting: tokio::sync::Mutex::default() }
    }

    pub async fn command(&self, command: &Cmd) -> RedisResult<Value> {
        #[cfg(test)]
        if crate::sim::seams::is_on() {
            return self.in_time(crate::sim::seams::call_redis(&self.target.url, command)).await;
        }
        self.with(|connection| async move {
            match connection {
                Connection::Node(mut node) => node.req_packed_command(command).await?.extract_error(),
                Connection::Cluster(mut cluster) => cluster.req_packed_command(command).await?.extract_error(),
            }
        })
        .await
    }

    /// Sends the commands in a row to the primary that holds `key`.
    pub async fn pipeline(&self, key: &[u8], pipeline: Pipeline) -> RedisResult<Vec<Value>> {
        let count = pipeline.len();
        let pipeline = &pipeline;
        self.with(|connection| async move {
            match connection {
                Connection::Node(mut node) => node.req_packed_commands(pipeline, 0, count).await,
                Connection::Cluster(mut cluster) => {
                    let route = SingleNodeRoutingInfo::SpecificNode(Route::with_key(key, SlotAddr::Master));
                    cluster.route_pipeline(pipeline.clone(), 0, count, route).await
                }
            }
        })
        .await
    }

    /// One reply from each primary.
    pub async fn on_primaries(&self, command: Cmd) -> RedisResult<Vec<Value>> {
        let command = &command;
        #[cfg(test)]
        if crate::sim::seams::is_on() {
            return Ok(vec![self.command(command).await?]);
        }
        self.with(|connection| async move {
            match connection {
                Connection::Node(mut node) => Ok(vec![node.req_packed_command(command).await?.extract_error()?]),
                Connection::Cluster(mut cluster) => {
                    let all = RoutingInfo::MultiNode((MultipleNodeRoutingInfo::AllMasters, None));
                    match cluster.route_command(command.clone(), all).await?.extract_error()? {
                        Value::Map(replies) => Ok(replies.into_iter().map(|(_, reply)| reply).collect()),
                        other => Ok(vec![other]),
                    }
                }
            }
        })
        .await
    }

    async fn with<T, F: Future<Output = RedisResult<T>>>(&self, work: impl Fn(Connection) -> F) -> RedisResult<T> {
        let attempt = async {
            let mut first = std::pin::pin!(work(self.connection().await?));
            match futures_util::future::poll_immediate(&mut first).await {
                // Redis closed the connection while it was idle. Nothing was sent, so sending is safe.
                Some(Err(error)) if error.is_io_error() => {
                    self.current.lock().take();
                    Box::pin(work(self.connection().await?)).await
                }
                Some(result) => result,
                None => first.await,
            }
        };
        let result = self.in_time(attempt).await;
        if let Err(error) = &result {
            let demoted = matches!(error.code(), Some("READONLY" | "MASTERDOWN"));
            // A Cluster connection mends itself, and its other shards must go on meanwhile.
            if self.target.url.topology != Topology::Cluster && (demoted || error.code().is_none()) {
                self.current.lock().take();
            }
        }
        result
    }

    async fn in_time<T>(&self, call: impl Future<Output = RedisResult<T>>) -> RedisResult<T> {
        timeout(self.target.timeout, call).await.unwrap_or_else(|_| Err(failure(io::ErrorKind::TimedOut, "timed out")))
    }

    fn usable(&self) -> Option<Connection> {
        let current = self.current.lock();
        current
            .as_ref()
            .filter(|(made_in, _)| *made_in == self.target.generation())
            .map(|(_, connection)| connection.clone())
    }

    async fn connection(&self) -> RedisResult<Connection> {
        if let Some(connection) = self.usable() {
            return Ok(connection);
        }
        let _one_at_a_time = self.connecting.lock().await;
        if let Some(connection) = self.usable() {
            return Ok(connection);
        }
        let generation = self.target.generation();
        // Boxed, so that the rare connect does not swell the future of every command.
        let connection = Box::pin(self.target.connect()).await?;
        *self.current.lock() = Some((generation, connection.clone()));
        Ok(connection)
    }
}
