//! Finds pools by a login at the identity provider.

use super::{Registry, keys::Key};
use crate::{
    external::transport::{
        redis::{bytes, items},
        script::script,
    },
    model::{
        names::{LoginTag, PolicyTag, Pool, Region},
        operation::Fault,
        packing::Reader,
    },
};

script!(FIND_LOGIN, "sessions/find_login", decides);

impl Registry {
    /// It fails while any of the home's pools has yet to be loaded from the mirror.
    pub(crate) async fn pools_of_login(
        &self,
        home: &Region,
        policy: PolicyTag,
        login: LoginTag,
    ) -> Result<Vec<Pool>, Fault> {
        let step = |partition| {
            self.layout.partition_step(home, partition, &[Key::Gate, Key::Endings, Key::OlderEndings], Vec::new())
        };
        let prefix = [&login.0[..], &policy.0].concat();
        let mut pools = indexmap::IndexSet::new();
        for reply in self.redis.run_all(&FIND_LOGIN, &prefix, (0..self.partitions()).map(step)).await {
            let mut parts = items(reply?).map(bytes);
            match &parts.next().unwrap_or_default()[..] {
                b"found" => {}
                b"not_served" => return Err(Fault::NotServed),
                b"closed" => return Err(Fault::HandingOver),
                b"fenced" => return Err(Fault::Fenced),
                _ => return Err(Fault::RegistryUnavailable),
            }
            for name in parts.next().unwrap_or_default().chunks(16) {
                pools.insert(Pool::read(home, &mut Reader(name))?);
            }
        }
        Ok(pools.into_iter().collect())
    }
}
