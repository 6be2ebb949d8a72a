//! Where a simulated node's I/O leaves the shipped code.

use std::{
    cell::{Cell, RefCell},
    io,
    time::Duration,
};

use redis::{Arg, Cmd, RedisResult, Value};
use reqwest::StatusCode;
use tokio::sync::{mpsc, oneshot};

use super::parts::{End, NodeId, REGIONS};
use crate::{
    config::RedisUrl,
    external::transport::{link::failure, subscriber::Heard},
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

#[derive(Clone)]
pub(super) enum Request {
    Redis { server: End, words: Vec<Vec<u8>> },
    Peer { region: usize, name: &'static str, signature: String, body: Vec<u8> },
}

impl Request {
    pub fn size(&self) -> usize {
        match self {
            Self::Redis { words, .. } => words.iter().map(Vec::len).sum(),
            Self::Peer { body, .. } => body.len(),
        }
    }
}

pub(super) enum Reply {
    Redis(Value),
    Peer(StatusCode, Vec<u8>),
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

pub async fn call_redis(url: &RedisUrl, command: &Cmd) -> RedisResult<Value> {
    let server = REGIONS.iter().position(|name| *name == url.hosts[0].0).map_or(End::Store, End::Registry);
    let words = command.args_iter().map(|word| if let Arg::Simple(bytes) = word { bytes.into() } else { Vec::new() });
    match call(Request::Redis { server, words: words.collect() }).await {
        Reply::Redis(value) => value.extract_error(),
        _ => Err(failure(io::ErrorKind::ConnectionRefused, "connection refused")),
    }
}

pub async fn call_peer(
    to: &Region,
    name: &'static str,
    signature: String,
    body: Vec<u8>,
    patience: Duration,
) -> Result<(StatusCode, Vec<u8>), String> {
    if carries_request(name) && IS_FORWARDED.try_get().unwrap_or(false) {
        send(Sent::SecondHop);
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
