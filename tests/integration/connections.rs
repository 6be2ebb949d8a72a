//! HTTP/1 on the public port, byte by byte.

use std::time::Duration;

use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
    time::timeout,
};

use crate::harness::*;

const HEALTH: &str = "GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n";
const POST: &str = "POST /sessions/heartbeat HTTP/1.1\r\nHost: x\r\n";
const PATIENCE: Duration = Duration::from_secs(30);

struct Raw(BufReader<TcpStream>);

impl Raw {
    async fn open(client: &Client, first: &str) -> Self {
        let mut raw = Self(BufReader::new(TcpStream::connect(client.public).await.unwrap()));
        raw.0.get_ref().set_nodelay(true).unwrap();
        raw.write(first).await;
        raw
    }

    async fn write(&mut self, text: &str) {
        self.0.write_all(text.as_bytes()).await.unwrap();
    }

    async fn head(&mut self) -> String {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            assert!(
                timeout(PATIENCE, self.0.read_line(&mut head)).await.unwrap().unwrap() > 0,
                "closed after {head:?}"
            );
        }
        head
    }

    /// Reads a whole answer.
    async fn status(&mut self) -> u16 {
        let head = self.head().await;
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
        self.0.read_exact(&mut vec![0; length.map_or(0, |length| length.parse().unwrap())]).await.unwrap();
        head[9..12].parse().unwrap()
    }

    async fn assert_closes(mut self) {
        let mut rest = String::new();
        timeout(PATIENCE, self.0.read_to_string(&mut rest)).await.unwrap().unwrap();
        assert_eq!(rest, "");
    }
}

fn sized(body: &str) -> String {
    format!("{POST}Content-Length: {}\r\n\r\n{body}", body.len())
}

fn chunked(body: &str) -> String {
    let chunks: String = [&body[..9], &body[9..], ""].map(|part| format!("{:x}\r\n{part}\r\n", part.len())).concat();
    format!("{POST}Transfer-Encoding: chunked\r\n\r\n{chunks}")
}

#[tokio::test]
async fn requests_are_answered_in_order_however_their_bytes_are_cut() {
    let deployment = deploy_one_near("").await;
    let east = deployment.client(EAST);
    let body = json!({ "session_id": east.start(&account("ada"), "tv").await.is(201).id() }).to_string();
    let padded = format!("{body}{}", " ".repeat(40_000));
    let requests = [&sized(&body), HEALTH, &chunked(&body), &sized("{"), &sized(&padded), HEALTH].concat();
    for piece in [requests.len(), 1000, 61, 7] {
        let mut raw = Raw::open(&east, "").await;
        for part in requests.as_bytes().chunks(piece) {
            raw.0.write_all(part).await.unwrap();
            tokio::task::yield_now().await;
        }
        for status in [204, 200, 204, 400, 204, 200] {
            assert_eq!(raw.status().await, status, "in pieces of {piece}");
        }
    }

    let expects = format!("{POST}Expect: 100-continue\r\nContent-Length: {}\r\n\r\n", body.len());
    let mut raw = Raw::open(&east, &expects).await;
    assert_eq!(raw.status().await, 100);
    raw.write(&format!("{body}{}{HEALTH}", HEALTH.replace("GET", "HEAD"))).await;
    assert_eq!(raw.status().await, 204);
    assert!(raw.head().await.contains("content-length: 3\r\n"));
    assert_eq!(raw.status().await, 200, "an answer to HEAD has no body");

    let mut half_closed = Raw::open(&east, &sized(&body)).await;
    half_closed.0.shutdown().await.unwrap();
    assert_eq!(half_closed.status().await, 204);
}

#[tokio::test]
async fn nothing_is_read_after_a_last_or_broken_request() {
    let deployment = deploy_one_near("").await;
    let east = deployment.client(EAST);
    let cases = [
        ("GET /healthz HTTP/1.0\r\n\r\n".into(), 200),
        (HEALTH.replace("Host", "Connection: close\r\nHost"), 200),
        ("hello\r\n\r\n".into(), 400),
        (format!("{POST}Content-Length: 2\r\nTransfer-Encoding: chunked\r\n\r\n{{}}"), 400),
        (format!("{POST}Transfer-Encoding: chunked\r\n\r\nnot a size\r\n"), 400),
        (format!("{POST}Cookie: {}", "x".repeat(200_000)), 431),
        // These are refused with their bodies unread, and the bodies look like requests.
        (format!("{POST}Content-Length: 1000000\r\n\r\n"), 413),
        ("POST /sessions HTTP/1.1\r\nHost: x\r\nContent-Length: 500\r\n\r\n".into(), 401),
        (chunked(&HEALTH.repeat(10_000)), 413),
    ];
    for (request, status) in cases {
        let mut raw = Raw::open(&east, &format!("{request}{HEALTH}")).await;
        assert_eq!(raw.status().await, status, "{request:.80}");
        raw.assert_closes().await;
    }
}

#[tokio::test]
async fn idle_and_stalled_connections_are_closed() {
    let deployment = deploy_one_near("server = { keep_alive = '3s', request_timeout = '1s' }").await;
    let east = deployment.client(EAST);
    let (silent, mut idle, mut stalled) =
        (Raw::open(&east, "").await, Raw::open(&east, HEALTH).await, Raw::open(&east, HEALTH).await);
    assert_eq!([idle.status().await, stalled.status().await], [200, 200]);
    stalled.write("GET /heal").await;
    assert_eq!(stalled.status().await, 408);
    for raw in [silent, idle, stalled] {
        raw.assert_closes().await;
    }
}
