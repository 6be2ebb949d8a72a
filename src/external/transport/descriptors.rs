//! Shares the process's file descriptors out, so that clients cannot take those of peers, stores and operators.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use rustix::process::{Resource, getrlimit};

pub(crate) struct Descriptors {
    limit: usize,
    /// On the public port, without sockets.
    connections: AtomicUsize,
    is_scarce: AtomicBool,
}

/// Counts as open until it is dropped.
pub(crate) struct OpenConnection<'a>(&'a Descriptors);

impl Descriptors {
    pub fn of_process() -> Self {
        let limit = getrlimit(Resource::Nofile).current.and_then(|limit| limit.try_into().ok());
        Self { limit: limit.unwrap_or(usize::MAX / 4), connections: AtomicUsize::new(0), is_scarce: false.into() }
    }

    /// For the internal port, and for all that the node calls.
    pub fn kept_back(&self) -> usize {
        (self.limit / 4).min(16_384).min(4_096.max(self.limit / 16))
    }

    pub fn for_clients(&self) -> usize {
        self.limit - self.kept_back()
    }

    /// Sockets stay for long, and must leave room for requests.
    pub fn for_sockets(&self) -> usize {
        self.for_clients() - self.kept_back().min(512) * 3 / 4
    }

    pub fn connections(&self) -> usize {
        self.connections.load(Relaxed)
    }

    /// Idle connections should close.
    pub fn is_scarce(&self) -> bool {
        self.is_scarce.load(Relaxed)
    }

    /// `None` when clients have all that they may, beside that many sockets.
    pub fn open_connection(&self, sockets: usize) -> Option<OpenConnection<'_>> {
        let (ahead, room) = (self.connections.fetch_add(1, Relaxed), self.for_clients().saturating_sub(sockets));
        let open = OpenConnection(self);
        let is_scarce = ahead >= room - room / 8;
        if self.is_scarce.swap(is_scarce, Relaxed) != is_scarce && is_scarce {
            tracing::warn!("clients have nearly all of the {} files that `ulimit -n` allows; raise it", self.limit);
        }
        (ahead < room).then_some(open)
    }
}

impl Drop for OpenConnection<'_> {
    fn drop(&mut self) {
        self.0.connections.fetch_sub(1, Relaxed);
    }
}
