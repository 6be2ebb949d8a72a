//! The simulated deployment's file. Its failover settings and timeouts are those that ship.
//!
//! Upkeep grows with the partitions, and all those of one Redis fare alike, so it has one for each shard.

use std::time::Duration;

use super::{
    cluster,
    parts::{EAST, REGIONS},
};

pub const HEARTBEAT: Duration = Duration::from_secs(2);
pub const TTL: Duration = Duration::from_secs(12);

/// Refuses at its limit, and is durable.
pub const SEATS: &str = "seats";
pub const SEAT_LIMIT: usize = 2;
/// Durable, and takes logout tokens.
pub const WEB: &str = "web";
/// Nothing waits for the mirror.
pub const VIEWERS: &str = "viewers";
/// For the starts and reads that show whether a home is served.
pub const PROBES: &str = "probes";

/// Every owner's. Only an answer from the plans database lets it count.
pub const PLAN: &str = "family";
pub const VIEWER_LIMIT: usize = 4;

/// The caches are brief, so that an outage meets them empty.
const OTHER_SERVICES: &str = "
    auth.jwks_url = 'https://issuer.test/keys'
    plans = { postgres_url = 'postgres://plans.test/plans', node_cache = '1s', registry_cache = '3s' }
";

/// `more` has further settings, as dotted keys.
pub fn file(more: &str, takeover_after: Option<Duration>, has_all_parts: bool) -> String {
    let (partitions, services) = if has_all_parts { (cluster::PARTITIONS, OTHER_SERVICES) } else { (1, "") };
    let limit = |limit: usize| match has_all_parts {
        true => format!("default_limit = 1, plans.{PLAN} = {limit}"),
        false => format!("default_limit = {limit}"),
    };
    let (seats, viewers) = (limit(SEAT_LIMIT), limit(VIEWER_LIMIT));
    let secret = "0123456789".repeat(4);
    let timings = format!("heartbeat = '{HEARTBEAT:?}', ttl = '{TTL:?}'");
    let durable = "durable_start = true, durable_logout = true";
    let region = |(name, standby): (&str, usize)| {
        let standby = REGIONS[standby];
        let host = if has_all_parts { format!("https://{name}.test") } else { "http://127.0.0.1".into() };
        let redis = match has_all_parts && name == REGIONS[EAST] {
            true => format!("redis+cluster://{name}:7000,{name}:7002"),
            false => format!("redis://{name}"),
        };
        format!(
            "regions.{name}.peer_url = '{host}:9000'
            regions.{name}.redis_url = '{redis}'
            regions.{name}.standby = '{standby}'\n"
        )
    };
    let regions: String = REGIONS.into_iter().zip([1, 0, 0]).map(region).collect();
    let failover =
        takeover_after.map(|period| format!("failover = {{ takeover_after = '{period:?}', recovery_time = '15s' }}"));
    format!(
        "default_policy = '{SEATS}'
        secrets = {{ session_keys = ['s{secret}'], peer_keys = ['p{secret}'], admin_token = 'a{secret}' }}
        auth.hs256_secret = 'j{secret}'
        global = {{ redis_url = 'redis://store', directory_cache = 1000 }}
        registry.partitions = {partitions}
        policies.{SEATS} = {{ {timings}, {durable}, at_limit = 'reject', {seats} }}
        policies.{WEB} = {{ {timings}, {durable}, default_limit = 50, backchannel_logout = true }}
        policies.{VIEWERS} = {{ {timings}, {viewers} }}
        policies.{PROBES} = {{ ttl = '10h', default_limit = 50, starts_per_minute = 0 }}
        {services}{regions}{}\n{more}",
        failover.unwrap_or_default()
    )
}
