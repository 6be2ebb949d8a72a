//! Turns a connection whose request asks for it into a socket.

use std::{sync::Arc, time::Duration};

use actix_http::{
    RequestHead, StatusCode,
    header::{RETRY_AFTER, SEC_WEBSOCKET_KEY},
    ws,
};
use tokio::{io::AsyncWriteExt, net::TcpStream, task::spawn_local};

use super::{homeward, pusher, wire::Wire};
use crate::{
    auth::bearer,
    model::{error::Error, operation::Fault},
    node::Node,
};

/// `read` is what the client sent after its request.
pub async fn accept(node: Arc<Node>, head: &RequestHead, mut stream: TcpStream, read: &[u8]) {
    let app_key = head.uri.path().strip_prefix("/app/").map(|key| key.trim_end_matches('/').to_owned());
    let admitted = if app_key.is_none() && head.uri.path() != "/ws" {
        Err((StatusCode::NOT_FOUND, Error::NotFound("sockets are at /ws and /app/{key}".into())))
    } else if let Err(problem) = ws::verify_handshake(head) {
        Err((StatusCode::BAD_REQUEST, Error::invalid("the handshake", problem)))
    } else {
        let limits = &node.site.config().sockets;
        let line = (!node.is_stopping()).then(|| node.hub.lines.open(limits.max_connections, limits.max_backlog_bytes));
        line.flatten().ok_or((StatusCode::SERVICE_UNAVAILABLE, Fault::Overloaded.into()))
    };
    let line = match admitted {
        Ok(line) => line,
        Err((status, error)) => {
            let refusal = refusal(status, &error);
            return drop(tokio::time::timeout(Duration::from_secs(1), stream.write_all(refusal.as_bytes())).await);
        }
    };
    let key = ws::hash_key(head.headers.get(SEC_WEBSOCKET_KEY).map_or(&[], |key| key.as_bytes()));
    let switching =
        b"HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Accept: ";
    let wire = Wire::new(stream, read, &[&switching[..], &key, b"\r\n\r\n"].concat());
    match app_key {
        Some(key) => drop(spawn_local(pusher::run(node, wire, line, key))),
        None => drop(spawn_local(homeward::run(node, wire, line, bearer(&head.headers).map(String::from)))),
    }
}

fn refusal(status: StatusCode, error: &Error) -> String {
    let (title, detail) = (status.canonical_reason(), error.to_string());
    let body = serde_json::json!({ "type": "about:blank", "title": title, "status": status.as_u16(), "code": error.code(), "detail": detail });
    let (body, retry) =
        (body.to_string(), if status.is_server_error() { format!("{RETRY_AFTER}: 1\r\n") } else { String::new() });
    format!(
        "HTTP/1.1 {status}\r\n{retry}content-type: application/problem+json\r\ncontent-length: {}\r\nconnection: close\r\n\r\n{body}",
        body.len()
    )
}
