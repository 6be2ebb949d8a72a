//! Where a simulated node's I/O leaves the shipped code.

use std::{
    cell::{Cell, RefCell},
    io,
    net::IpAddr,
    time::Duration,
};

use redis::{Arg, RedisResult, Value};
use reqwest::StatusCode;
use tokio::sync::{mpsc, oneshot};
use tokio_postgres::Row;

use super::{
    cluster,
    parts::{End, NodeId, REGIONS, Service},
};
use crate::{
    external::{
        database::Failure,
        transport::{
            link::{Call, failure},
            subscriber::Heard,
        },
    },
    model::{names::Region, time::Micros},
};

thread_local! {
    /// The node that is running, and its wall clock.
    pub(super) static RUNNING: Cell<Option<(NodeId, Micros)>> = const { Cell::new(None) };
    /// What nodes have sent since the world last looked.
    pub(super) static SENT: RefCell<Vec<(NodeId, Sent)>> = const { RefCell::new(Vec::new()) };
}

tokio::task_local! {
    /// Set while a node answers a call that carries a client's request.
    pub(super) static IS_FORWARDED: bool;
}

pub(super) enum Sent {
    Call(Request, oneshot::Sender<Reply>),
    Subscription(mpsc::UnboundedSender<Vec<u8>>),
    SecondHop,
}

/// How a call comes to a shard of the Cluster.
#[derive(Clone, Copy)]
pub(super) struct Door {
    pub port: u16,
    pub is_asking: bool,
}

#[derive(Clone)]
pub(super) enum Request {
    Redis { server: End, words: Vec<Vec<u8>>, door: Door },
    Service(Service),
    Peer { region: usize, name: &'static str, signature: String, body: Vec<u8> },
}

impl Request {
    pub fn size(&self) -> usize {
        match self {
            Self::Redis { words, .. } => words.iter().map(Vec::len).sum(),
            Self::Peer { body, .. } => body.len(),
            Self::Service(_) => 0,
        }
    }
}

pub(super) enum Reply {
    Redis(Value),
    Peer(StatusCode, Vec<u8>),
    Service(Vec<u8>),
    Refused,
}

pub(super) fn carries_request(call: &str) -> bool {
    matches!(call, "enforce" | "heartbeats")
}

pub fn is_on() -> bool {
    RUNNING.get().is_some()
}

pub fn wall_clock() -> Option<Micros> {
    RUNNING.get().map(|(_, now)| now)
}

/// For a loop that no promise depends on.
pub async fn left_out(work: impl Future<Output = ()>) {
    if !is_on() {
        work.await;
    }
}

fn send(sent: Sent) {
    SENT.with_borrow_mut(|all| all.push((RUNNING.get().unwrap().0, sent)));
}

/// A call that is lost never ends.
async fn call(request: Request) -> Reply {
    let (sender, reply) = oneshot::channel();
    send(Sent::Call(request, sender));
    match reply.await {
        Ok(reply) => reply,
        Err(_) => std::future::pending().await,
    }
}

pub async fn call_redis((host, port): &(String, u16), sent: Call<'_>) -> RedisResult<Value> {
    let (Call::One(command) | Call::Asking(command)) = sent else { unreachable!("no Redis here has a replica") };
    let region = REGIONS.iter().position(|name| name == host);
    let server = cluster::shard_at(*port).or(region.map(End::Registry)).unwrap_or(End::Store);
    let words = command.args_iter().map(|word| if let Arg::Simple(bytes) = word { bytes.into() } else { Vec::new() });
    let door = Door { port: *port, is_asking: matches!(sent, Call::Asking(_)) };
    match call(Request::Redis { server, words: words.collect(), door }).await {
        Reply::Redis(value) => value.extract_error(),
        _ => Err(failure(io::ErrorKind::ConnectionRefused, "connection refused")),
    }
}

async fn ask(service: Service, patience: Duration) -> Result<Vec<u8>, String> {
    match tokio::time::timeout(patience, call(Request::Service(service))).await {
        Ok(Reply::Service(answer)) => Ok(answer),
        Ok(_) => Err("connection refused".into()),
        Err(_) => Err("timed out".into()),
    }
}

/// No answer is cached, and the resolver gives up after three tries of a second.
pub async fn look_up() -> Result<Vec<IpAddr>, String> {
    ask(Service::Names, Duration::from_secs(3)).await.map(|_| vec![[127, 0, 0, 1].into()])
}

/// It finds no subscription, which lets the token's plan count.
pub async fn query(owners: usize, patience: Duration) -> (Vec<Vec<Row>>, Option<Failure>) {
    match ask(Service::Plans, patience).await {
        Ok(_) => ((0..owners).map(|_| Vec::new()).collect(), None),
        Err(cause) => (Vec::new(), Some(cause.into())),
    }
}

pub async fn fetch_keys(patience: Duration) -> Result<Vec<u8>, String> {
    ask(Service::Issuer, patience).await
}

/// Every call to a peer that has a name needs its address, as if each made a new connection.
pub async fn call_peer(
    (to, address): (&Region, Option<impl Future<Output = Result<Vec<IpAddr>, String>>>),
    name: &'static str,
    signature: String,
    body: Vec<u8>,
    patience: Duration,
) -> Result<(StatusCode, Vec<u8>), String> {
    if carries_request(name) && IS_FORWARDED.try_get().unwrap_or(false) {
        send(Sent::SecondHop);
    }
    if let Some(address) = address {
        tokio::time::timeout(Duration::from_secs(1), address).await.map_err(|_| "connecting timed out")??;
    }
    let region = REGIONS.iter().position(|name| *name == to.as_str()).unwrap();
    match tokio::time::timeout(patience, call(Request::Peer { region, name, signature, body })).await {
        Ok(Reply::Peer(status, body)) => Ok((status, body)),
        Ok(_) => Err("connection refused".into()),
        Err(_) => Err("timed out".into()),
    }
}

pub async fn subscribe(mut hear: impl FnMut(Heard)) {
    let (sender, mut messages) = mpsc::unbounded_channel();
    send(Sent::Subscription(sender));
    while let Some(payload) = messages.recv().await {
        hear(Heard::Message { channel: crate::routing::notices::CHANNEL, payload: &payload });
    }
}
