//! The last good addresses of each name, which stand in while the name servers are silent.

use std::{
    collections::HashMap,
    io,
    net::{IpAddr, SocketAddr},
    sync::{Arc, LazyLock},
    task::{Context, Poll},
    time::Duration,
};

use futures_util::{FutureExt, future::BoxFuture};
use hyper_util::client::legacy::connect::dns::Name;
use parking_lot::Mutex;
use redis::{RedisFuture, io::AsyncDNSResolver};

/// How long a connection waits for fresher addresses than the known ones.
const PATIENCE: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(crate) struct Addresses(Mutex<HashMap<String, Arc<Known>>>);

#[derive(Default)]
struct Known {
    addresses: Mutex<Vec<IpAddr>>,
    asking: Arc<tokio::sync::Mutex<()>>,
}

impl Addresses {
    /// Fails only for a name that has never had an address.
    pub async fn find(
        &self,
        name: &str,
        ask: impl Future<Output = Result<Vec<IpAddr>, String>> + Send + 'static,
    ) -> Result<Vec<IpAddr>, String> {
        let known = self.0.lock().entry(name.into()).or_default().clone();
        if known.addresses.lock().is_empty() {
            return ask.await.inspect(|found| known.addresses.lock().clone_from(found));
        }
        if let Ok(turn) = known.asking.clone().try_lock_owned() {
            let known = known.clone();
            let asking = tokio::spawn(async move {
                if let Ok(found) = ask.await {
                    *known.addresses.lock() = found;
                }
                drop(turn);
            });
            let _or_it_goes_on = tokio::time::timeout(PATIENCE, asking).await;
        }
        Ok(known.addresses.lock().clone())
    }
}

/// The system's resolver, with that memory.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SystemResolver;

impl SystemResolver {
    /// Looks a name up in the background, since the name servers may be silent when it is first needed.
    pub fn learn(name: &str) {
        #[cfg(test)]
        if crate::sim::seams::is_on() {
            return;
        }
        let name = name.to_owned();
        tokio::runtime::Handle::try_current().map(|runtime| runtime.spawn(Self::find(name, 0))).ok();
    }

    pub async fn addresses(name: &str) -> io::Result<Vec<IpAddr>> {
        static KNOWN: LazyLock<Addresses> = LazyLock::new(Addresses::default);
        let asked = (name.to_owned(), 0);
        let ask = async move {
            let found = tokio::net::lookup_host(asked).await.map_err(|error| error.to_string())?;
            Ok(found.map(|address| address.ip()).collect())
        };
        KNOWN.find(name, ask).await.map_err(io::Error::other)
    }

    pub async fn find(name: String, port: u16) -> io::Result<std::vec::IntoIter<SocketAddr>> {
        let found = Self::addresses(&name).await?;
        Ok(found.into_iter().map(|address| SocketAddr::new(address, port)).collect::<Vec<_>>().into_iter())
    }
}

impl AsyncDNSResolver for SystemResolver {
    fn resolve<'a, 'b: 'a>(
        &'a self,
        host: &'b str,
        port: u16,
    ) -> RedisFuture<'a, Box<dyn Iterator<Item = SocketAddr> + Send + 'a>> {
        Box::pin(async move { Ok(Box::new(Self::find(host.into(), port).await?) as Box<_>) })
    }
}

impl tower_service::Service<Name> for SystemResolver {
    type Response = std::vec::IntoIter<SocketAddr>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, name: Name) -> Self::Future {
        Self::find(name.as_str().into(), 0).boxed()
    }
}

impl reqwest::dns::Resolve for SystemResolver {
    fn resolve(&self, name: reqwest::dns::Name) -> reqwest::dns::Resolving {
        Box::pin(async move { Ok(Box::new(Self::find(name.as_str().into(), 0).await?) as _) })
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_name_keeps_its_last_addresses_until_it_gets_others() {
        let (names, [old, new]) = (Addresses::default(), [1, 2].map(|last| Ok(vec![IpAddr::from([10, 0, 0, last])])));
        assert!(names.find("a", ready(Err("refused".into()))).await.is_err());
        assert_eq!(names.find("a", ready(old.clone())).await, old);
        assert_eq!(names.find("a", ready(Err("refused".into()))).await, old);
        assert_eq!(names.find("a", ready(new.clone())).await, new);
        assert_eq!(names.find("a", pending()).await, new);
    }
}
