//! DNS through hickory, which caches each answer for its TTL. After that it stands only while no other comes.

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use hickory_resolver::{
    TokioResolver,
    config::{NameServerConfig, ResolverConfig},
    net::runtime::TokioRuntimeProvider,
};
use reqwest::dns::{Name, Resolve, Resolving};

use crate::external::transport::addresses::Addresses;

#[derive(Clone)]
pub struct Resolver(TokioResolver, Arc<Addresses>);

impl Resolver {
    /// With no `nameservers`, the system's are asked. A machine that names none still has its hosts file.
    pub fn new(nameservers: &[SocketAddr]) -> anyhow::Result<Self> {
        let server = |address: &SocketAddr| {
            let mut server = NameServerConfig::udp_and_tcp(address.ip());
            server.connections.iter_mut().for_each(|connection| connection.port = address.port());
            server
        };
        let system = TokioResolver::builder_tokio().ok().filter(|_| nameservers.is_empty());
        let mut builder = system.unwrap_or_else(|| {
            let config = ResolverConfig::from_name_servers(nameservers.iter().map(server).collect());
            TokioResolver::builder_with_config(config, TokioRuntimeProvider::default())
        });
        builder.options_mut().timeout = Duration::from_secs(1);
        builder.options_mut().negative_max_ttl = Some(Duration::from_secs(2));
        Ok(Self(builder.build()?, Arc::default()))
    }

    pub async fn lookup(&self, name: &str) -> Result<Vec<IpAddr>, String> {
        self.1.find(name, self.clone().ask(name.into())).await
    }

    async fn ask(self, name: String) -> Result<Vec<IpAddr>, String> {
        #[cfg(test)]
        if crate::sim::seams::is_on() {
            return crate::sim::seams::look_up().await;
        }
        let found = self.0.lookup_ip(name.as_str()).await.map_err(|error| match error.is_no_records_found() {
            true => format!("{name} has no address"),
            false => format!("{name} does not resolve: {error}"),
        })?;
        Ok(found.iter().collect())
    }
}

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let resolver = self.clone();
        Box::pin(async move {
            let addresses = resolver.lookup(name.as_str()).await?;
            Ok(Box::new(addresses.into_iter().map(|address| SocketAddr::new(address, 0))) as _)
        })
    }
}
