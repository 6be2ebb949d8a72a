//! What the ports say while a node waits for its stores: it lives, and is not ready.

use std::{io, time::Duration};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    time::{sleep, timeout},
};

/// A usual start is over by then, and its first requests simply wait for it.
const USUAL: Duration = Duration::from_secs(3);

/// Runs until it is dropped.
pub async fn answer_while_starting(listeners: [&std::net::TcpListener; 2]) -> io::Result<()> {
    sleep(USUAL).await;
    let serve = async |listener: &std::net::TcpListener| -> io::Result<()> {
        listener.set_nonblocking(true)?;
        let listener = TcpListener::from_std(listener.try_clone()?)?;
        loop {
            if let Ok((stream, _)) = listener.accept().await {
                let _one_client_less = timeout(Duration::from_millis(500), answer(stream)).await;
            }
        }
    };
    tokio::try_join!(serve(listeners[0]), serve(listeners[1])).map(drop)
}

async fn answer(mut stream: TcpStream) -> io::Result<()> {
    let mut request = [0; 4096];
    let length = stream.read(&mut request).await?;
    let asks_health = request[..length].split(|byte| *byte == b' ').nth(1) == Some(b"/healthz");
    let (status, text) =
        if asks_health { ("200 OK", "ok") } else { ("503 Service Unavailable", "the node waits for its stores") };
    let head =
        format!("HTTP/1.1 {status}\r\nretry-after: 1\r\nconnection: close\r\ncontent-length: {}", text.len() + 1);
    stream.write_all(format!("{head}\r\n\r\n{text}\n").as_bytes()).await
}
