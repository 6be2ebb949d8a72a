//! Lets this node's requests for one thing go one at a time.

use std::{
    hash::{BuildHasher, Hash, RandomState},
    sync::Arc,
};

use tokio::sync::Mutex;

pub struct KeyedLocks(RandomState, Vec<Arc<Mutex<()>>>);

impl KeyedLocks {
    pub fn new() -> Self {
        Self(RandomState::new(), (0..4096).map(|_| Default::default()).collect())
    }

    pub fn of(&self, key: impl Hash) -> &Arc<Mutex<()>> {
        &self.1[self.0.hash_one(key) as usize % self.1.len()]
    }
}
