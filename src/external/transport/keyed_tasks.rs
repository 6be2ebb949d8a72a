//! One task for each key, so that a slow one delays no other.

use std::{collections::HashMap, hash::Hash};

use tokio::task::JoinHandle;

pub struct KeyedTasks<K>(HashMap<K, JoinHandle<()>>);

impl<K: Eq + Hash> KeyedTasks<K> {
    pub fn new() -> Self {
        Self(HashMap::new())
    }

    pub fn is_busy(&self, key: &K) -> bool {
        self.0.get(key).is_some_and(|task| !task.is_finished())
    }

    /// Does nothing while the key's last task still runs.
    pub fn start<F: Future<Output = ()> + Send + 'static>(&mut self, key: K, work: impl FnOnce() -> F) {
        if !self.is_busy(&key) {
            self.0.insert(key, super::vital::spawn(work()));
        }
    }

    /// Ends the tasks of all other keys.
    pub fn keep_only(&mut self, wanted: impl Fn(&K) -> bool) {
        self.0.extract_if(|key, _| !wanted(key)).for_each(|(_, task)| task.abort());
    }
}
