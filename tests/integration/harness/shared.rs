//! One deployment for the tests that only send it requests.

use std::{
    net::SocketAddr,
    ops::Deref,
    sync::{Arc, Weak},
};

use tokio::sync::{Mutex, oneshot};

use super::{Client, EAST, deploy_one_near, http};

struct Running {
    ports: (SocketAddr, SocketAddr),
    _ends_when_dropped: oneshot::Sender<()>,
}

pub struct Shared {
    client: Client,
    _running: Arc<Running>,
}

impl Deref for Shared {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

/// A node as [`deploy_one_near`] gives it. It runs while any test has it, so each test needs owners of its own.
pub async fn shared_node() -> Shared {
    static LATEST: Mutex<Weak<Running>> = Mutex::const_new(Weak::new());
    let mut latest = LATEST.lock().await;
    let running = match latest.upgrade() {
        Some(running) => running,
        None => start().await.into(),
    };
    *latest = Arc::downgrade(&running);
    // A client's connections end with the runtime of the test that made them.
    let (public, internal) = running.ports;
    Shared { client: Client { public, internal, http: http() }, _running: running }
}

/// On a thread of its own, since processes die with the thread that started them.
async fn start() -> Running {
    let ((ready, ports), (keep, dropped)) = (oneshot::channel(), oneshot::channel());
    std::thread::spawn(move || {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let deployment = deploy_one_near("").await;
            let Client { public, internal, .. } = deployment.client(EAST);
            ready.send((public, internal)).unwrap();
            let _when_the_last_test_ends = dropped.await;
        });
    });
    Running { ports: ports.await.unwrap(), _ends_when_dropped: keep }
}
