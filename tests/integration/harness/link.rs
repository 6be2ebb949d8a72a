//! A TCP link between two processes that a test can slow down, cut and listen to.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::{mpsc, watch},
    time::Instant,
};

use super::fresh_address;

pub struct Link {
    pub address: SocketAddr,
    is_cut: watch::Sender<bool>,
    forwards: Arc<AtomicUsize>,
}

impl Link {
    pub async fn to(target: SocketAddr, one_way: Duration) -> Self {
        let link = Self { address: fresh_address(), is_cut: watch::Sender::new(false), forwards: Arc::default() };
        let (listener, is_cut, forwards) =
            (TcpListener::bind(link.address).await.unwrap(), link.is_cut.subscribe(), link.forwards.clone());
        tokio::spawn(async move {
            while let Ok((near, _)) = listener.accept().await {
                tokio::spawn(join(near, target, one_way, is_cut.clone(), forwards.clone()));
            }
        });
        link
    }

    /// A cut link swallows what it is sent, as a lost route does. Its connections do not survive.
    pub fn cut(&self, is_cut: bool) {
        self.is_cut.send_replace(is_cut);
    }

    /// The calls that have carried clients' requests, as opposed to the regions' own talk.
    pub fn forwards(&self) -> usize {
        self.forwards.load(Relaxed)
    }
}

async fn join(
    near: TcpStream,
    target: SocketAddr,
    delay: Duration,
    mut is_cut: watch::Receiver<bool>,
    forwards: Arc<AtomicUsize>,
) {
    let Ok(far) = TcpStream::connect(target).await else { return };
    [&near, &far].iter().for_each(|stream| stream.set_nodelay(true).unwrap());
    let ((mut from_near, mut to_near), (mut from_far, mut to_far)) = (near.into_split(), far.into_split());
    tokio::select! {
        biased;
        _ = is_cut.wait_for(|is_cut| *is_cut) => {}
        () = carry(&mut from_near, &mut to_far, delay, &forwards) => return,
        () = carry(&mut from_far, &mut to_near, delay, &forwards) => return,
    }
    let _ = is_cut.wait_for(|is_cut| !*is_cut).await;
}

async fn carry(from: &mut OwnedReadHalf, to: &mut OwnedWriteHalf, delay: Duration, forwards: &AtomicUsize) {
    let (queue, mut queued) = mpsc::channel::<(Instant, Vec<u8>)>(1024);
    let read = async move {
        let mut buffer = vec![0; 64 * 1024];
        while let Ok(count @ 1..) = from.read(&mut buffer).await {
            let is_forward = ["POST /peer/v1/enforce", "POST /peer/v1/heartbeats"]
                .iter()
                .any(|call| buffer.starts_with(call.as_bytes()));
            forwards.fetch_add(is_forward.into(), Relaxed);
            let _ = queue.send((Instant::now() + delay, buffer[..count].to_vec())).await;
        }
    };
    let write = async move {
        while let Some((due, bytes)) = queued.recv().await {
            if !delay.is_zero() {
                tokio::time::sleep_until(due).await;
            }
            let _ = to.write_all(&bytes).await;
        }
    };
    tokio::join!(read, write);
}
