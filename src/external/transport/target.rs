//! Where a Redis is, and how to reach it.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, RedisConnectionInfo,
    RedisFuture, RedisResult, TlsCertificates,
    aio::{MultiplexedConnection, PubSub},
    io::{AsyncDNSResolver, tcp::TcpSettings},
};
use tokio::{net::TcpStream, time::timeout};
use tokio_rustls::TlsConnector;

use super::{addresses::SystemResolver, link::failure, shards::Shards, tls::Trust};
use crate::config::{RedisUrl, Topology};

pub(crate) type Address = (String, u16);

pub struct Target {
    pub url: RedisUrl,
    pub timeout: Duration,
    /// Of a Cluster.
    pub(super) shards: Option<Shards>,
    trust: Trust,
    primary: Mutex<Option<Address>>,
    /// Grows when another process may be the primary, which outdates every connection.
    generation: AtomicU64,
}

fn tcp() -> TcpSettings {
    TcpSettings::default()
        .set_nodelay(true)
        .set_keepalive(socket2::TcpKeepalive::new().with_time(Duration::from_secs(15)))
}

async fn connect(client: Client, resolver: impl AsyncDNSResolver) -> RedisResult<MultiplexedConnection> {
    let settings = AsyncConnectionConfig::new().set_response_timeout(None).set_connection_timeout(None);
    client.get_multiplexed_async_connection_with_config(&settings.set_dns_resolver(resolver)).await
}

impl Target {
    pub fn new(url: &RedisUrl, timeout: Duration, trust: &Trust) -> Arc<Self> {
        url.hosts.iter().for_each(|(name, _)| SystemResolver::learn(name));
        Arc::new(Self {
            url: url.clone(),
            timeout,
            shards: (url.topology == Topology::Cluster).then(Shards::default),
            trust: trust.clone(),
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

    pub(crate) fn login(&self) -> RedisConnectionInfo {
        let mut login = RedisConnectionInfo::default().set_db(self.url.database);
        if let Some(username) = &self.url.username {
            login = login.set_username(username);
        }
        self.url.password.iter().fold(login, |login, password| login.set_password(password.expose()))
    }

    fn certificates(&self) -> Option<TlsCertificates> {
        let root_cert = self.trust.own.clone().filter(|_| self.url.tls);
        root_cert.is_some().then_some(TlsCertificates { client_tls: None, root_cert })
    }

    pub(crate) fn client_of(&self, address: Address, login: RedisConnectionInfo) -> RedisResult<Client> {
        let info = self.info(address, login)?;
        match self.certificates() {
            Some(certificates) => Client::build_with_tls(info, certificates),
            None => Client::open(info),
        }
    }

    /// The primary, or any node of a Cluster.
    pub(crate) async fn address(&self) -> RedisResult<Address> {
        let any = || self.url.hosts[rand::random_range(0..self.url.hosts.len())].clone();
        let shard = || Some(self.shards.as_ref()?.of(None).filter(|_| !self.url.tls)?.address.clone());
        Ok(self.follow_sentinel().await?.or_else(shard).unwrap_or_else(any))
    }

    /// A connection for subscriptions, to the primary or to any node of a Cluster. The driver's own takes no resolver.
    pub(super) async fn listen(&self) -> RedisResult<PubSub> {
        let (host, port) = self.address().await?;
        let stream = TcpStream::connect(SystemResolver::find(host.clone(), port).await?.as_slice()).await?;
        stream.set_nodelay(true)?;
        let login = self.login().set_skip_set_lib_name();
        if !self.url.tls {
            return PubSub::new(&login, stream).await;
        }
        let name = host.try_into().map_err(io::Error::other)?;
        PubSub::new(&login, TlsConnector::from(self.trust.client.clone()).connect(name, stream).await?).await
    }

    /// Has every connection made again, to wherever the name or the Sentinels lead now.
    pub(crate) fn doubt(&self) {
        self.generation.fetch_add(1, Relaxed);
    }

    /// The shards of a Cluster that do not answer, each with its last failure.
    pub(crate) fn lost_shards(&self) -> Vec<String> {
        self.shards.iter().flat_map(Shards::lost).map(|shard| shard.breaker.complaint()).collect()
    }

    pub(super) fn has_living_shard(&self) -> bool {
        self.shards.as_ref().and_then(|shards| shards.of(None)).is_some_and(|shard| !shard.breaker.is_open())
    }

    /// The same for all slots of one Redis process.
    pub(crate) fn shard_of(&self, slot: u16) -> usize {
        self.shards.as_ref().and_then(|shards| shards.of(Some(slot))).map_or(0, |shard| Arc::as_ptr(&shard).addr())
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
                let mut sentinel = connect(client?, SystemResolver).await?;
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
            self.doubt();
        }
        known
            .clone()
            .map(Some)
            .ok_or_else(|| failure(io::ErrorKind::NotFound, &format!("no Sentinel knows the primary {primary:?}")))
    }

    /// To that node of a Cluster, or else to the primary.
    pub(super) async fn connect(&self, node: Option<Address>) -> RedisResult<MultiplexedConnection> {
        let (host, port) = if let Some(node) = node { node } else { self.address().await? };
        let mut result = connect(self.client_of((host.clone(), port), self.login())?, SystemResolver).await;
        // Hosted Clusters announce their nodes by IP address, and have one certificate for the name that clients are given.
        for (name, _) in self.url.hosts.iter().filter(|_| self.shards.is_some()) {
            let is_misnamed = result.as_ref().is_err_and(|error| error.to_string().contains("not valid for name"));
            let Some(address) = host.parse().ok().filter(|_| is_misnamed) else { break };
            result = connect(self.client_of((name.clone(), port), self.login())?, Always(address)).await;
        }
        result
    }
}

struct Always(IpAddr);

impl AsyncDNSResolver for Always {
    fn resolve<'a, 'b: 'a>(
        &'a self,
        _: &'b str,
        port: u16,
    ) -> RedisFuture<'a, Box<dyn Iterator<Item = SocketAddr> + Send + 'a>> {
        Box::pin(async move { Ok(Box::new(std::iter::once((self.0, port).into())) as Box<_>) })
    }
}
