//! `homeward drill`

use std::{net::SocketAddr, time::Duration};

use anyhow::{Context, ensure};
use indicatif::ProgressBar;
use ipnet::IpNet;
use tokio::signal::unix::{SignalKind, signal};

use super::{Common, Target, operator_name};
use crate::{
    model::names::Region,
    tools::drill::{self, DnsCheck, Latest},
};

#[derive(clap::Args)]
#[command(after_help = "Ctrl-C restores the region before the drill ends. The exit code is not 0 when a promise broke.

Examples:
  homeward drill us-east --max-recovery 5s
  homeward drill us-east --observe --resolver 127.0.0.1:8053 --client-subnet 192.0.2.0/24")]
pub struct Options {
    /// The region to fail over
    region: Region,
    /// Watch while you kill the region, instead of draining it
    #[arg(long)]
    observe: bool,
    /// The policy of the probe sessions
    #[arg(long)]
    policy: Option<String>,
    /// Probe sessions to start through each region
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u16).range(1..=300))]
    sessions: u16,
    /// How long the standby serves before the region is restored
    #[arg(long, default_value = "5s")]
    hold: humantime::Duration,
    /// How long to wait for each of the kill, the takeover, DNS and the region's return
    #[arg(long, default_value = "2m")]
    timeout: humantime::Duration,
    /// Fail if starts take longer than this to work again
    #[arg(long)]
    max_recovery: Option<humantime::Duration>,
    /// Why, for the routing log
    #[arg(long, default_value = "drill")]
    reason: String,
    /// A name server to ask whether DNS has moved, as ADDRESS:PORT
    #[arg(long)]
    resolver: Option<SocketAddr>,
    /// The name to ask for [default: dns.name]
    #[arg(long, requires = "resolver")]
    name: Option<String>,
    /// A network whose clients DNS sends to the region [default: one of dns.nets]
    #[arg(long, requires = "resolver")]
    client_subnet: Option<IpNet>,
    #[command(flatten)]
    target: Target,
}

fn dns_check(options: &Options, resolver: SocketAddr, common: &Common) -> anyhow::Result<DnsCheck> {
    let config = common.source().load_without_secrets().unwrap_or_default();
    let is_its = |place: &String| config.regions.get(&options.region).is_some_and(|region| region.geo.contains(place));
    let subnet = options
        .client_subnet
        .or_else(|| config.dns.nets.iter().find(|(_, place)| is_its(place)).map(|(network, _)| *network));
    let name = options
        .name
        .clone()
        .or(config.dns.name)
        .context("--resolver needs --name, or dns.name in the configuration")?;
    Ok(DnsCheck { resolver, name, subnet })
}

pub async fn run(options: Options, common: &Common) -> anyhow::Result<()> {
    let dns = options.resolver.map(|resolver| dns_check(&options, resolver, common)).transpose()?;
    let Options { region, observe, policy, sessions, hold, timeout, max_recovery, reason, target, .. } = options;
    let admin = common.admin(target.url)?;
    let options = drill::Options {
        region,
        by: operator_name(),
        policy,
        sessions: sessions.into(),
        observe,
        hold: *hold,
        patience: *timeout,
        dns,
        max_recovery: max_recovery.map(Into::into),
        reason,
    };
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let interrupted = async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    };

    let latest = Latest::default();
    let spinner = ProgressBar::new_spinner();
    let mut shown = 0;
    latest.begin(&options.region);
    let show = async {
        loop {
            tokio::time::sleep(Duration::from_millis(100)).await;
            let Some(progress) = latest.progress() else { continue };
            for moment in &progress.timeline[std::mem::replace(&mut shown, progress.timeline.len())..] {
                spinner.suspend(|| eprintln!("{:>7.2} s  {}", moment.seconds, moment.text));
            }
            spinner.tick();
            if !progress.running {
                return progress;
            }
        }
    };
    let (progress, ()) = tokio::join!(show, drill::run(&admin, &options, &latest, interrupted));
    spinner.finish_and_clear();
    let report = progress.report.with_context(|| progress.error.unwrap_or_default())?;
    let mut data = serde_json::to_value(&report)?;
    data["timeline"] = serde_json::to_value(progress.timeline)?;
    common.print(&data, &report)?;
    ensure!(report.passed, "{}", report.broken.join(", "));
    Ok(())
}
