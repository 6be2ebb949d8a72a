//! A connection to one node of a Cluster with TLS.
//!
//! Hosted Clusters announce their nodes by IP address, and have one certificate for the name that clients are
//! given. So a node whose certificate is not for its address is verified against the seeds' names instead.

use std::net::{IpAddr, SocketAddr};

use parking_lot::Mutex;
use redis::{
    AsyncConnectionConfig, Cmd, ConnectionAddr, IntoConnectionInfo, Pipeline, RedisFuture, Value,
    aio::{ConnectionLike, MultiplexedConnection},
    cluster_async::Connect,
    io::AsyncDNSResolver,
};

/// The redis crate passes nothing of the caller's to a connection. A node has only one Cluster, its registry.
static SEED_NAMES: Mutex<Vec<String>> = Mutex::new(Vec::new());

pub(super) fn trust_names(seeds: &[(String, u16)]) {
    *SEED_NAMES.lock() = seeds.iter().map(|(host, _)| host.clone()).collect();
}

#[derive(Clone)]
pub(super) struct ClusterNode(MultiplexedConnection);

impl Connect for ClusterNode {
    fn connect_with_config<'a, T: IntoConnectionInfo + Send + 'a>(
        info: T,
        config: AsyncConnectionConfig,
    ) -> RedisFuture<'a, Self> {
        Box::pin(async move {
            let info = info.into_connection_info()?;
            let result = MultiplexedConnection::connect_with_config(info.clone(), config.clone()).await;
            let is_misnamed = result.as_ref().is_err_and(|error| error.to_string().contains("not valid for name"));
            if let (true, ConnectionAddr::TcpTls { host, port, tls_params, .. }) = (is_misnamed, info.addr())
                && let Ok(address) = host.parse()
            {
                let names = SEED_NAMES.lock().clone();
                for host in names {
                    let named =
                        ConnectionAddr::TcpTls { host, port: *port, insecure: false, tls_params: tls_params.clone() };
                    let config = config.clone().set_dns_resolver(Always(address));
                    if let Ok(connection) =
                        MultiplexedConnection::connect_with_config(info.clone().set_addr(named), config).await
                    {
                        return Ok(Self(connection));
                    }
                }
            }
            result.map(Self)
        })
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

impl ConnectionLike for ClusterNode {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        self.0.req_packed_command(command)
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        pipeline: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        self.0.req_packed_commands(pipeline, offset, count)
    }

    fn get_db(&self) -> i64 {
        self.0.get_db()
    }
}
