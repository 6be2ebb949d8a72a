//! A TCP link between two processes that a test can slow down, cut and listen to.

use std::{
    net::SocketAddr,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    runtime::{Builder, Runtime},
    sync::{mpsc, watch},
    task::JoinHandle,
    time::Instant,
};

use super::fresh_address;

/// Links have threads of their own, so that a test which blocks or is busy does not cut them.
pub(super) static NETWORK: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap());

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Passage {
    Open,
    /// What is sent arrives, and its answer does not.
    OneWay,
    /// It swallows what it is sent, as a lost route does.
    Cut,
}

pub struct Link {
    pub address: SocketAddr,
    shared: Arc<Shared>,
    accepting: JoinHandle<()>,
}

struct Shared {
    targets: Mutex<Vec<SocketAddr>>,
    one_way: Mutex<Duration>,
    passage: watch::Sender<Passage>,
    forwards: AtomicUsize,
    drops_errands: AtomicBool,
}

impl Link {
    /// With several targets it is a load balancer, which passes over those that refuse.
    pub fn to(targets: &[SocketAddr], round_trip: Duration) -> Self {
        let address = fresh_address();
        let shared = Arc::new(Shared {
            targets: Mutex::new(targets.to_vec()),
            one_way: Mutex::new(round_trip / 2),
            passage: watch::Sender::new(Passage::Open),
            forwards: AtomicUsize::new(0),
            drops_errands: AtomicBool::new(false),
        });
        let listener = std::net::TcpListener::bind(address).unwrap();
        listener.set_nonblocking(true).unwrap();
        let for_connections = shared.clone();
        let accepting = NETWORK.spawn(async move {
            let listener = TcpListener::from_std(listener).unwrap();
            while let Ok((near, _)) = listener.accept().await {
                tokio::spawn(for_connections.clone().join(near));
            }
        });
        Self { address, shared, accepting }
    }

    /// A connection that has lost bytes does not survive the mending.
    pub fn set(&self, passage: Passage) {
        self.shared.passage.send_if_modified(|now| std::mem::replace(now, passage) != passage);
    }

    pub fn cut(&self, is_cut: bool) {
        self.set(if is_cut { Passage::Cut } else { Passage::Open });
    }

    /// Keeps its node from borrowing the peer's way to the global store.
    pub fn drop_errands(&self, is_so: bool) {
        self.shared.drops_errands.store(is_so, Relaxed);
    }

    /// For what is sent from now on.
    pub fn slow(&self, round_trip: Duration) {
        *self.shared.one_way.lock() = round_trip / 2;
    }

    /// Where new connections go.
    pub fn point_at(&self, target: SocketAddr) {
        *self.shared.targets.lock() = vec![target];
    }

    /// The calls that have carried clients' requests, as opposed to the regions' own talk.
    pub fn forwards(&self) -> usize {
        self.shared.forwards.load(Relaxed)
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.accepting.abort();
        self.set(Passage::Open);
    }
}

impl Shared {
    async fn connect(&self) -> Option<TcpStream> {
        let targets = {
            let mut targets = self.targets.lock();
            targets.rotate_left(1);
            targets.clone()
        };
        for target in targets {
            if let Ok(far) = TcpStream::connect(target).await {
                return Some(far);
            }
        }
        None
    }

    async fn reaches(&self, wanted: impl Fn(Passage) -> bool) {
        let _ = self.passage.subscribe().wait_for(|passage| wanted(*passage)).await;
    }

    async fn join(self: Arc<Self>, near: TcpStream) {
        let Some(far) = self.connect().await else { return };
        for stream in [&near, &far] {
            let _closed_already = stream.set_nodelay(true);
        }
        let ((mut from_near, mut to_near), (mut from_far, mut to_far)) = (near.into_split(), far.into_split());
        let answers = async {
            tokio::select! {
                biased;
                () = self.reaches(|passage| passage != Passage::Open) => self.reaches(|passage| passage == Passage::Open).await,
                () = self.carry(&mut from_far, &mut to_near) => {}
            }
        };
        tokio::select! {
            biased;
            () = self.reaches(|passage| passage == Passage::Cut) => {}
            () = self.carry(&mut from_near, &mut to_far) => return,
            () = answers => return,
        }
        self.reaches(|passage| passage == Passage::Open).await;
    }

    async fn carry(&self, from: &mut OwnedReadHalf, to: &mut OwnedWriteHalf) {
        let (queue, mut queued) = mpsc::channel::<(Instant, Vec<u8>)>(1024);
        let read = async move {
            let mut buffer = Vec::with_capacity(64 * 1024);
            while let Ok(1..) = from.read_buf(&mut buffer).await {
                if self.drops_errands.load(Relaxed) && buffer.starts_with(b"POST /peer/v1/store") {
                    return;
                }
                let is_forward = ["POST /peer/v1/enforce", "POST /peer/v1/heartbeats"]
                    .iter()
                    .any(|call| buffer.starts_with(call.as_bytes()));
                self.forwards.fetch_add(is_forward.into(), Relaxed);
                let due = Instant::now() + *self.one_way.lock();
                let _ = queue.send((due, buffer.clone())).await;
                buffer.clear();
            }
        };
        let write = async move {
            while let Some((due, bytes)) = queued.recv().await {
                if due > Instant::now() {
                    tokio::time::sleep_until(due).await;
                }
                let _ = to.write_all(&bytes).await;
            }
        };
        tokio::join!(read, write);
    }
}
