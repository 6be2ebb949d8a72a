//! The simulated deployment's file. Its failover settings and timeouts are those that ship.
//!
//! Upkeep grows with the partitions, and all those of one Redis fare alike, so it has one.

use std::time::Duration;

use super::parts::REGIONS;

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

/// `more` has further settings, as dotted keys.
pub fn file(more: &str, takeover_after: Option<Duration>) -> String {
    let secret = "0123456789".repeat(4);
    let timings = format!("heartbeat = '{HEARTBEAT:?}', ttl = '{TTL:?}'");
    let durable = "durable_start = true, durable_logout = true";
    let region = |(name, standby): (&str, usize)| {
        let standby = REGIONS[standby];
        format!(
            "regions.{name}.peer_url = 'http://127.0.0.1:9000'
            regions.{name}.redis_url = 'redis://{name}'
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
        registry.partitions = 1
        policies.{SEATS} = {{ {timings}, {durable}, at_limit = 'reject', default_limit = {SEAT_LIMIT} }}
        policies.{WEB} = {{ {timings}, {durable}, default_limit = 50, backchannel_logout = true }}
        policies.{VIEWERS} = {{ {timings}, default_limit = 4 }}
        policies.{PROBES} = {{ ttl = '10h', default_limit = 50, starts_per_minute = 0 }}
        {regions}{}\n{more}",
        failover.unwrap_or_default()
    )
}
