//! The failure of a call that no region could answer.

use std::{error::Error, fmt, time::Duration};

use reqwest::Url;

/// No region of Homeward could answer. The store's `anyhow::Error` then downcasts to this.
#[derive(Debug)]
pub struct Unavailable {
    causes: Vec<String>,
    retry_after: Option<Duration>,
}

impl Unavailable {
    /// The shortest `Retry-After` among the answers.
    pub fn retry_after(&self) -> Option<Duration> {
        self.retry_after
    }

    pub(crate) fn new() -> Self {
        Self { causes: Vec::new(), retry_after: None }
    }

    pub(crate) fn add(&mut self, url: &Url, cause: &str, retry_after: Option<Duration>) {
        self.causes.push(format!("{}: {cause}", url.origin().ascii_serialization()));
        self.retry_after = self.retry_after.into_iter().chain(retry_after).min();
    }
}

impl fmt::Display for Unavailable {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "no region of Homeward answered ({})", self.causes.join("; "))
    }
}

impl Error for Unavailable {}
