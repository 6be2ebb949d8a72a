//! Reads a request's body, within limits on size and time.

use actix_web::{dev::RequestHead, http::header};
use bytes::{Bytes, BytesMut};
use futures_util::StreamExt;
use serde::de::DeserializeOwned;

use super::exchange::Exchange;
use crate::model::{error::Error, text};

pub const MAX_BODY_BYTES: usize = 64 * 1024;

pub fn declared_length(request: &RequestHead) -> Option<usize> {
    request.headers().get(header::CONTENT_LENGTH)?.to_str().ok()?.trim().parse().ok()
}

/// Reads a JSON object. The content type is not looked at, because `sendBeacon` cannot choose it freely.
pub fn parse_json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    let text = text::decode(bytes).map_err(|problem| Error::invalid("body", problem))?;
    let text = if text.trim().is_empty() { "{}" } else { text.trim_start() };
    if !text.starts_with('{') {
        return Err(Error::invalid("body", "must be a JSON object"));
    }
    // Tracking the path costs time, so only a body that has failed is read with it.
    serde_json::from_str(text).map_err(|error| {
        let located = serde_path_to_error::deserialize::<_, T>(&mut serde_json::Deserializer::from_str(text)).err();
        let (message, path) =
            (error.to_string(), located.filter(|_| error.is_data()).map(|located| located.path().to_string()));
        let named = message
            .strip_prefix("missing field `")
            .or(message.strip_prefix("duplicate field `"))
            .and_then(|rest| rest.split('`').next());
        Error::invalid(named.or(path.as_deref().filter(|path| *path != ".")).unwrap_or("body"), &message)
    })
}

impl Exchange<'_> {
    pub async fn body(&mut self, limit: usize) -> Result<Bytes, Error> {
        let too_large = || Error::too_many_bytes("the body", limit);
        let declared = declared_length(self.request);
        if declared.is_some_and(|length| length > limit) {
            return Err(too_large());
        }
        let read = async {
            let mut body = BytesMut::new();
            while let Some(chunk) = self.payload.next().await {
                let chunk = chunk.map_err(|error| Error::invalid("body", error))?;
                if declared == Some(chunk.len()) {
                    return Ok(chunk);
                } else if body.len() + chunk.len() > limit {
                    return Err(too_large());
                }
                body.extend_from_slice(&chunk);
            }
            Ok(body.freeze())
        };
        // Nearly every body has come with its head, and needs no timer.
        let mut read = std::pin::pin!(read);
        if let Some(body) = futures_util::FutureExt::now_or_never(&mut read) {
            return body;
        }
        Box::pin(tokio::time::timeout(self.config.server.request_timeout, read)).await.map_err(|_| Error::TimedOut)?
    }

    pub async fn json<T: DeserializeOwned>(&mut self) -> Result<T, Error> {
        parse_json(&self.body(MAX_BODY_BYTES).await?)
    }
}
