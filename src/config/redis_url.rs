//! One URL for a Redis of any shape.

use std::{fmt, str::FromStr};

use percent_encoding::percent_decode_str;
use serde::Deserialize;

use crate::model::secret::Secret;

const FORMS: &str = "expected redis://host:port[/db], redis+cluster://host:port,host:port or \
                     redis+sentinel://host:port,host:port/primary-name, with rediss for TLS";

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct RedisUrl {
    pub topology: Topology,
    pub tls: bool,
    pub hosts: Vec<(String, u16)>,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub database: i64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Topology {
    Single,
    Sentinel { primary: String, password: Option<Secret> },
    Cluster,
}

impl TryFrom<String> for RedisUrl {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl FromStr for RedisUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let decode =
            |part: &str| Some(percent_decode_str(part).decode_utf8_lossy().into_owned()).filter(|p| !p.is_empty());
        let (scheme, rest) = text.trim().split_once("://").ok_or(FORMS)?;
        let (scheme, shape) = scheme.split_once('+').unwrap_or((scheme, ""));
        let (credentials, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (username, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (hosts, path) = rest.split_once('/').unwrap_or((rest, ""));
        let (topology, default_port, database) = match (shape, path, query) {
            ("", "", "") => (Topology::Single, 6379, 0),
            ("", database, "") => (Topology::Single, 6379, database.parse().map_err(|_| FORMS)?),
            ("cluster", "", "") => (Topology::Cluster, 6379, 0),
            ("sentinel", primary, _) if !primary.is_empty() => {
                let password =
                    query.strip_prefix("sentinel_password=").or(query.is_empty().then_some("")).ok_or(FORMS)?;
                (Topology::Sentinel { primary: primary.into(), password: decode(password).map(Secret::new) }, 26379, 0)
            }
            _ => return Err(FORMS),
        };
        let hosts: Vec<_> =
            hosts.split(',').map(|host| address(host, default_port)).collect::<Option<_>>().ok_or(FORMS)?;
        if !matches!(scheme, "redis" | "rediss") || topology == Topology::Single && hosts.len() > 1 {
            return Err(FORMS);
        }
        let (username, password) = (decode(username), decode(password).map(Secret::new));
        Ok(Self { topology, tls: scheme == "rediss", hosts, username, password, database })
    }
}

fn address(text: &str, default_port: u16) -> Option<(String, u16)> {
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !port.ends_with(']') => (host, port.parse().ok()?),
        _ => (text, default_port),
    };
    (!host.is_empty()).then(|| (host.trim_matches(['[', ']']).into(), port))
}

/// The hosts alone, without credentials.
impl fmt::Display for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hosts: Vec<_> = self.hosts.iter().map(|(host, port)| format!("{host}:{port}")).collect();
        f.write_str(&hosts.join(","))
    }
}
