//! The nameplate that says whose registry this is. These calls also reach a Redis that is barred.

use super::{
    Registry,
    keys::{self, Key},
};
use crate::{
    external::transport::{
        redis::bytes,
        script::{Step, script},
    },
    model::{document, nameplate::Nameplate, names::Region, operation::Fault, packing::Writer},
};

script!(NAMEPLATE, "failover/nameplate");
script!(MARK_RESTARTED, "failover/mark_restarted");

impl Registry {
    /// Keeps requests and maintenance from a Redis that is not this region's.
    pub(crate) fn bar(&self, is_barred: bool) {
        self.redis.breaker().bar(is_barred);
    }

    pub(crate) async fn nameplate(&self) -> Result<Option<Nameplate>, Fault> {
        let nameplate = self.swap_nameplate(&[], &[]).await?;
        (!nameplate.is_empty()).then(|| document::decode(&nameplate)).transpose()
    }

    /// Writes `new` if the nameplate is still `old`, and returns the one that stands.
    pub(crate) async fn replace_nameplate(&self, old: Option<&Nameplate>, new: &Nameplate) -> Result<Nameplate, Fault> {
        document::decode(
            &self.swap_nameplate(&old.map(document::encode).unwrap_or_default(), &document::encode(new)).await?,
        )
    }

    async fn swap_nameplate(&self, old: &[u8], new: &[u8]) -> Result<Vec<u8>, Fault> {
        let step = Step::on_key(keys::NAMEPLATE, Writer::default().sized(2, old).sized(2, new).finish());
        Ok(bytes(self.redis.run_despite_breaker(&NAMEPLATE, step).await?))
    }

    /// Has the next maintenance treat a home's pools as after a restart of Redis.
    pub(crate) async fn mark_restarted(&self, home: &Region) -> Result<(), Fault> {
        let steps = (0..self.partitions())
            .map(|partition| self.layout.partition_step(home, partition, &[Key::Gate], Vec::new()));
        Ok(self.redis.run_all(&MARK_RESTARTED, b"", steps).await.into_iter().try_for_each(|reply| reply.map(drop))?)
    }
}
