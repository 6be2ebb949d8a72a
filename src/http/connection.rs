//! A client's connection, watched for two things that actix does not look at: a request that stalls
//! after the first, and idleness while clients should be asking DNS again.

use std::{
    cell::Cell,
    io,
    pin::Pin,
    rc::Rc,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};

use crate::node::Node;

const TICK: Duration = Duration::from_secs(1);
/// The longest that a handler may take, on top of the time that the client has for its request.
const HANDLING: Duration = Duration::from_secs(12);

pub struct Connection {
    pub stream: TcpStream,
    /// Counts the turns between idle (even) and in the middle of a request or its answer (odd).
    turns: Rc<Cell<u64>>,
}

impl Connection {
    /// Also returns a future that ends when the connection should be dropped.
    pub fn watch(stream: TcpStream, node: Arc<Node>) -> (Self, impl Future<Output = ()>) {
        let turns = Rc::new(Cell::new(0));
        let connection = Self { stream, turns: turns.clone() };
        let watchdog = async move {
            let (mut seen, mut still) = (0, Duration::ZERO);
            loop {
                tokio::time::sleep(TICK).await;
                still = if std::mem::replace(&mut seen, turns.get()) == turns.get() {
                    still + TICK
                } else {
                    Duration::ZERO
                };
                // A connection in use is told to close in its next answer, which loses no request.
                let give_up = match seen % 2 {
                    0 => still >= TICK && node.is_leaving(),
                    _ => still > node.site.config().server.request_timeout + HANDLING,
                };
                if give_up {
                    return;
                }
            }
        };
        (connection, watchdog)
    }

    fn mark(&self, busy: bool) {
        self.turns.update(|turns| turns + u64::from((turns % 2 == 1) != busy));
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let polled = Pin::new(&mut self.stream).poll_read(context, buffer);
        if polled.is_ready() {
            self.mark(true);
        }
        polled
    }
}

impl AsyncWrite for Connection {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let polled = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.mark(polled.is_pending());
        polled
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
