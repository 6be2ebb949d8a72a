//! Tells Homeward's answers from a gateway's, whose own 404 or 410 says nothing about a session.

use std::time::Duration;

use anyhow::ensure;
use reqwest::{RequestBuilder, Response, StatusCode};
use serde_json::Value;

pub const REGION: &str = "homeward-region";

pub struct Answer {
    pub status: StatusCode,
    /// Only Homeward's own answer has a region and a body.
    is_ours: bool,
    pub region: Option<String>,
    pub body: Value,
    pub held: bool,
    pub retry_after: Option<Duration>,
}

impl Answer {
    pub async fn to(request: RequestBuilder, needs_header: bool) -> reqwest::Result<Self> {
        let response = request.send().await?;
        let status = response.status();
        let region = header(&response, REGION).map(str::to_owned);
        let held = response.headers().contains_key("homeward-held");
        let retry_after = header(&response, "retry-after").and_then(|text| text.parse().ok()).map(Duration::from_secs);
        let media_type = header(&response, "content-type").and_then(|text| text.split(';').next());
        let is_problem = media_type.is_some_and(|text| text.trim().eq_ignore_ascii_case("application/problem+json"));
        let body: Value = serde_json::from_slice(&response.bytes().await?).unwrap_or_default();
        let well_formed = match status {
            StatusCode::NO_CONTENT => true,
            _ if status.is_success() => body.is_object(),
            _ => body["code"].is_string(),
        };
        let has_our_form = status.is_success() || (is_problem && body["status"] == status.as_u16());
        let is_ours = well_formed && (region.is_some() || (!needs_header && has_our_form));
        let region = region.filter(|_| is_ours);
        let body = if is_ours { body } else { Value::Null };
        Ok(Self { status, is_ours, region, body, held, retry_after })
    }

    /// A success, or a refusal that every region would repeat.
    pub fn is_final(&self) -> bool {
        let refused = self.status.is_client_error() && self.status != StatusCode::REQUEST_TIMEOUT;
        self.is_ours && (self.status.is_success() || refused)
    }

    pub fn is_busy(&self) -> bool {
        self.status == StatusCode::SERVICE_UNAVAILABLE && self.body["cause"] == "overloaded"
    }

    pub fn describe(&self) -> String {
        match self.is_ours {
            true => {
                format!("Homeward answered {}: {}", self.status, self.body["detail"].as_str().unwrap_or_default())
            }
            false => format!("a gateway answered {}", self.status),
        }
    }

    pub fn success(self) -> anyhow::Result<Value> {
        ensure!(self.status.is_success(), self.describe());
        Ok(self.body)
    }

    /// `None` only when Homeward itself says that there is no such session, so that no other failure logs a user out.
    pub fn unless_ended(self) -> anyhow::Result<Option<Value>> {
        match (self.status, self.body["code"].as_str()) {
            (StatusCode::GONE, Some(_)) | (StatusCode::NOT_FOUND, Some("unknown_session")) => Ok(None),
            (StatusCode::FORBIDDEN, _) if self.body["field"] == "Homeward-Session" => Ok(None),
            _ => self.success().map(Some),
        }
    }
}

pub fn header<'a>(response: &'a Response, name: &str) -> Option<&'a str> {
    response.headers().get(name)?.to_str().ok()
}
