//! Small values and locks that a region's nodes share.

use std::time::Duration;

use super::{Registry, keys};
use crate::{
    external::transport::{
        redis::{bytes, integer},
        script::{Step, script},
    },
    model::{operation::Fault, packing::Writer},
};

script!(KEEP_NOTE, "node/keep_note");
script!(READ_NOTE, "node/read_note");
script!(TAKE_LOCK, "node/take_lock");

impl Registry {
    pub async fn note(&self, name: &str) -> Result<Option<Vec<u8>>, Fault> {
        let value = bytes(self.redis.run(&READ_NOTE, Step::on_key(keys::note(name), Vec::new())).await?);
        Ok(Some(value).filter(|value| !value.is_empty()))
    }

    pub async fn keep_note(&self, name: &str, value: &[u8], keep: Option<Duration>) -> Result<(), Fault> {
        self.keep_at(&keys::note(name), value, keep).await
    }

    pub(super) async fn keep_at(&self, key: &str, value: &[u8], keep: Option<Duration>) -> Result<(), Fault> {
        let millis = keep.map_or(0, |keep| keep.as_millis().max(1) as u64);
        let argument = Writer::default().uint(6, millis).raw(value).finish();
        self.redis.run(&KEEP_NOTE, Step::on_key(key, argument)).await?;
        Ok(())
    }

    pub async fn forget_note(&self, name: &str) -> Result<(), Fault> {
        self.keep_note(name, b"", None).await
    }

    /// Takes or extends a lock. It saves double work, and nothing may rely on it for safety.
    pub(crate) async fn take_lock(&self, name: &str, time: Duration) -> bool {
        let argument = Writer::default().raw(&self.node.bytes()).uint(4, time.as_millis() as u64).finish();
        self.redis
            .run(&TAKE_LOCK, Step::on_key(keys::lock(name), argument))
            .await
            .is_ok_and(|taken| integer(taken) == 1)
    }
}
