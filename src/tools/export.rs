//! The configured regions, in the forms that Terraform and gdnsd read.

use std::{
    fmt::Write,
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use serde_json::{Map, Value, json};

use crate::{
    config::{Config, RegionConfig},
    model::names::Region,
};

const CONTINENTS: [&str; 7] = ["AF", "AN", "AS", "EU", "NA", "OC", "SA"];

pub fn terraform(config: &Config) -> Value {
    let trimmed = |url: &Option<url::Url>| url.as_ref().map(|url| url.as_str().trim_end_matches('/').to_owned());
    let regions = config.regions.iter().map(|(name, region)| {
        let variables = json!({
            "standby": region.standby, "geo": region.geo, "capacity": region.capacity, "aws_region": region.aws_region,
            "peer_url": trimmed(&region.peer_url), "public_url": trimmed(&region.public_url),
            "listen_port": region.listen.map(|address| address.port()),
            "internal_port": region.internal_listen.map(|address| address.port()),
        });
        (name.to_string(), variables)
    });
    json!({
        "regions": regions.collect::<Map<_, _>>(),
        "dns_name": config.dns.name,
        "dns_ttl_seconds": config.dns.ttl.as_secs(),
        "dynamodb_table": config.global.dynamodb_table,
    })
}

/// The files of a gdnsd configuration in `folder`. DNS follows `/readyz`, so it needs no other control.
pub fn gdnsd(config: &Config, folder: &Path, listen: Option<SocketAddr>) -> anyhow::Result<[(PathBuf, String); 2]> {
    let name = config
        .dns
        .name
        .as_deref()
        .context("set dns.name to the name that clients use, such as \"sessions.example.com\"")?;
    let name = name.trim_matches('.');
    let interval = config.dns.check_interval.as_secs();
    let ttl = config.dns.ttl.as_secs().max(1);
    let mut checks = String::new();
    let mut sites = String::new();
    for (region, settings) in &config.regions {
        let (address, port) = public_address(region, settings)?;
        let timing = format!(
            "interval => {interval}, timeout => {}, down_thresh => 2, up_thresh => 2, ok_thresh => 1",
            (interval / 2).max(1)
        );
        writeln!(
            checks,
            "  ready-{region} => {{ plugin => http_status, port => {port}, url_path => /readyz, vhost => {name}, {timing} }}"
        )?;
        writeln!(
            sites,
            "        {region} => {{ plugin => multifo, service_types => ready-{region}, node => \"{address}\" }}"
        )?;
    }
    let everywhere =
        serving(config, "*").context("no region has \"*\" in its geo, so some clients would get no answer")?;
    let nets = config
        .dns
        .nets
        .iter()
        .filter_map(|(network, place)| Some(format!("        \"{network}\" => {}\n", serving(config, place)?)));
    let nets: String = nets.collect();
    ensure!(
        config.dns.geoip_db.is_some() || !nets.is_empty() || config.regions.len() == 1,
        "set dns.geoip_db or dns.nets, so that gdnsd can tell where a client is"
    );
    let geoip = config
        .dns
        .geoip_db
        .as_ref()
        .map(|path| format!("      geoip2_db => {}\n      map => {{\n{}      }}\n", quoted(path), geo_map(config)));
    // gdnsd refuses a zone whose own name server has no address.
    let own = listen
        .map(|address| address.ip())
        .filter(|address| !address.is_unspecified())
        .unwrap_or(IpAddr::from([127, 0, 0, 1]));
    let server = format!("ns 3600 {} {own}\n", if own.is_ipv4() { "A" } else { "AAAA" });
    let geoip = geoip.unwrap_or_default();
    let listen = listen.map(|address| format!("  listen => [ \"{address}\" ]\n")).unwrap_or_default();
    let (run, state) = (quoted(&folder.join("run")), quoted(&folder.join("state")));
    let settings = format!(
        "# Written by `homeward export gdnsd`.
options => {{
{listen}  run_dir => {run}
  state_dir => {state}
  min_ttl => 1
}}
service_types => {{
{checks}}}
plugins => {{
  multifo => {{}}
  geoip => {{
    maps => {{ clients => {{
      datacenters => {everywhere}
{geoip}      nets => {{
{nets}      }}
    }} }}
    resources => {{ sessions => {{
      map => clients
      dcmap => {{
{sites}      }}
    }} }}
  }}
}}
"
    );
    let zone = format!(
        "; Written by `homeward export gdnsd`.\n@ 3600 SOA ns hostmaster 1 7200 1800 259200 {ttl}\n@ 3600 NS ns\n{server}@ {ttl} DYNA geoip!sessions\n"
    );
    Ok([(folder.join("config"), settings), (folder.join("zones").join(name), zone)])
}

fn quoted(path: &Path) -> String {
    format!("\"{}\"", path.display().to_string().replace('\\', "\\\\").replace('"', "\\\""))
}

fn public_address(name: &Region, region: &RegionConfig) -> anyhow::Result<(IpAddr, u16)> {
    let listen = region.listen.with_context(|| format!("regions.{name}.listen is missing"))?;
    let address = region.public_ip.or(Some(listen.ip()).filter(|address| !address.is_unspecified()));
    Ok((
        address
            .with_context(|| format!("regions.{name}.public_ip is missing, and DNS needs an address to answer with"))?,
        listen.port(),
    ))
}

/// The region of a location, then its standbys, then the rest: gdnsd takes the first that is ready.
fn serving(config: &Config, place: &str) -> Option<String> {
    let (first, _) = config.regions.iter().find(|(_, region)| region.geo.iter().any(|listed| listed == place))?;
    let standbys = std::iter::successors(Some(first), |region| config.regions.get(*region)?.standby.as_ref());
    let order: indexmap::IndexSet<_> =
        standbys.take(config.regions.len()).chain(config.regions.keys()).map(Region::as_str).collect();
    Some(format!("[ {} ]", Vec::from_iter(order).join(", ")))
}

/// gdnsd files countries under continents. Each is put under all of them, and matches only in its own.
fn geo_map(config: &Config) -> String {
    let places = config
        .regions
        .values()
        .flat_map(|region| &region.geo)
        .filter(|place| *place != "*" && !CONTINENTS.contains(&place.as_str()));
    let countries: String = places
        .filter_map(|place| Some(format!("{} => {}, ", place.trim_start_matches("country:"), serving(config, place)?)))
        .collect();
    let continent = |code: &str| {
        Some(format!(
            "        {code} => {{ {countries}default => {} }}\n",
            serving(config, code).or_else(|| serving(config, "*"))?
        ))
    };
    CONTINENTS.into_iter().filter_map(continent).collect()
}
