//! WebSocket frames on a bare TCP stream. Its buffers exist only while data is in flight.

use std::{future::poll_fn, io, task::Poll, time::Duration};

use actix_http::ws::{CloseReason, OpCode, Parser, ProtocolError};
use bytes::{Buf, BytesMut};
use tokio::{io::AsyncWriteExt, net::TcpStream, task::coop};

use crate::realtime::hub::{Closing, Mailbox};

const READ_BYTES: usize = 8 * 1024;
const WRITE_BYTES: usize = 32 * 1024;
const MAX_HEADER_BYTES: usize = 14;
const TOO_LARGE: Closing = Closing::Code(1009, "the message is over sockets.max_message_bytes");
const MALFORMED: Closing = Closing::Code(1002, "this is not the WebSocket protocol");

pub struct Frames {
    stream: TcpStream,
    read: BytesMut,
    /// The first frames of a message that comes in several.
    fragments: Option<Vec<u8>>,
    unsent: BytesMut,
}

pub enum Incoming {
    Text(String),
    /// A ping, a pong or a part of a message.
    Sign,
    /// The stream takes more of what is unsent.
    Writable,
}

impl Frames {
    pub fn new(stream: TcpStream, read: &[u8], unsent: &[u8]) -> Self {
        Self { stream, read: read.into(), fragments: None, unsent: unsent.into() }
    }

    pub fn ping(&mut self) {
        Parser::write_message(&mut self.unsent, b"", OpCode::Ping, true, false);
    }

    /// Writes what the stream takes without waiting, and returns how many messages left the line.
    pub fn write(&mut self, mailbox: &Mailbox) -> Result<u64, Closing> {
        let mut count = 0;
        loop {
            while self.unsent.len() < WRITE_BYTES
                && let Some(text) = mailbox.take()
            {
                Parser::write_message(&mut self.unsent, text, OpCode::Text, true, false);
                count += 1;
            }
            if self.unsent.is_empty() {
                self.unsent = BytesMut::new();
                return Ok(count);
            }
            match self.stream.try_write(&self.unsent) {
                Ok(written) => self.unsent.advance(written),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(count),
                Err(_) => return Err(Closing::Gone),
            }
        }
    }

    /// Loses nothing when it is dropped.
    pub fn next(&mut self, most_bytes: usize) -> impl Future<Output = Result<Incoming, Closing>> {
        coop::cooperative(poll_fn(move |context| {
            loop {
                if let Some(incoming) = self.parse(most_bytes).transpose() {
                    return Poll::Ready(incoming);
                } else if !self.unsent.is_empty() && self.stream.poll_write_ready(context).is_ready() {
                    return Poll::Ready(Ok(Incoming::Writable));
                } else if self.stream.poll_read_ready(context).is_pending() {
                    return Poll::Pending;
                }
                let mut chunk = [0; READ_BYTES];
                match self.stream.try_read(&mut chunk) {
                    Ok(count @ 1..) => self.read.extend_from_slice(&chunk[..count]),
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                    _ => return Poll::Ready(Err(Closing::Gone)),
                }
            }
        }))
    }

    fn parse(&mut self, most_bytes: usize) -> Result<Option<Incoming>, Closing> {
        if self.read.is_empty() {
            self.read = BytesMut::new();
            return Ok(None);
        }
        let (is_last, kind, payload) = match Parser::parse(&mut self.read, true, most_bytes) {
            Ok(Some((is_last, kind, payload))) => (is_last, kind, payload.unwrap_or_default()),
            Ok(None) if self.read.len() <= most_bytes + MAX_HEADER_BYTES => return Ok(None),
            Ok(None) | Err(ProtocolError::Overflow) => return Err(TOO_LARGE),
            Err(_) => return Err(MALFORMED),
        };
        let mut message = match kind {
            OpCode::Close => return Err(Closing::Gone),
            OpCode::Ping if self.unsent.len() < WRITE_BYTES => {
                Parser::write_message(&mut self.unsent, payload, OpCode::Pong, true, false);
                return Ok(Some(Incoming::Sign));
            }
            OpCode::Ping | OpCode::Pong => return Ok(Some(Incoming::Sign)),
            OpCode::Text | OpCode::Binary if self.fragments.is_none() => Vec::new(),
            OpCode::Continue => self.fragments.take().ok_or(MALFORMED)?,
            _ => return Err(MALFORMED),
        };
        message.extend_from_slice(&payload);
        if message.len() > most_bytes {
            Err(TOO_LARGE)
        } else if is_last {
            String::from_utf8(message)
                .map(|text| Some(Incoming::Text(text)))
                .map_err(|_| Closing::Code(1007, "a message must be UTF-8"))
        } else {
            self.fragments = Some(message);
            Ok(Some(Incoming::Sign))
        }
    }

    /// Sends what is left and the close frame, for as long as the client plays along.
    pub async fn close(&mut self, mailbox: &Mailbox, code: u16, reason: &str) {
        while let Some(text) = mailbox.take() {
            Parser::write_message(&mut self.unsent, text, OpCode::Text, true, false);
        }
        Parser::write_close(
            &mut self.unsent,
            Some(CloseReason { code: code.into(), description: Some(reason.into()) }),
            false,
        );
        let goodbye = async {
            self.stream.write_all(&self.unsent).await?;
            self.stream.shutdown().await?;
            // Closing with unread input resets the connection, and the client might never see the code.
            tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await
        };
        let _gone_either_way = tokio::time::timeout(Duration::from_secs(5), goodbye).await;
    }
}
