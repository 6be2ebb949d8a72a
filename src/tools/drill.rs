//! A measured failover: probe sessions play from every region while one is drained or killed.

pub(crate) mod archive;
pub mod dns;
mod probes;
mod report;

use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

use anyhow::{Context, bail, ensure};
use ipnet::IpNet;
use reqwest::Method;
use serde_json::json;

use self::probes::Traffic;
pub use self::report::{Latest, Moment, Progress, Report};
use super::operator::{Admin, Viewer};
use crate::model::{
    admin::{ChangeOptions, LogView, RegionView, Regions},
    names::{Handle, Region},
    routing::{Action, State},
};

const POLL: Duration = Duration::from_millis(200);

pub struct Options {
    pub region: Region,
    pub by: String,
    pub policy: Option<String>,
    /// How many sessions to start through each region.
    pub sessions: usize,
    /// Waits for the operator to kill the region, instead of draining it.
    pub observe: bool,
    /// How long the standby serves before the region is restored.
    pub hold: Duration,
    /// How long to wait for the takeover, for DNS, and for the region to return.
    pub patience: Duration,
    pub dns: Option<DnsCheck>,
    /// The longest that starts may take to work again.
    pub max_recovery: Option<Duration>,
    /// For the routing log.
    pub reason: String,
}

pub struct DnsCheck {
    pub resolver: SocketAddr,
    pub name: String,
    /// A network whose clients are sent to the region.
    pub subnet: Option<IpNet>,
}

impl Options {
    pub fn new(region: Region) -> Self {
        let hold = Duration::from_secs(5);
        let patience = Duration::from_secs(120);
        Self {
            region,
            by: String::new(),
            policy: None,
            sessions: 20,
            observe: false,
            hold,
            patience,
            dns: None,
            max_recovery: None,
            reason: "drill".into(),
        }
    }
}

struct Drill<'a> {
    admin: &'a Admin,
    options: &'a Options,
    latest: &'a Latest,
}

/// Leaves its timeline and its report or error in `latest`. When `interrupted` ends, it restores early.
pub async fn run(admin: &Admin, options: &Options, latest: &Latest, interrupted: impl Future<Output = ()>) {
    let drill = Drill { admin, options, latest };
    let outcome = drill.run(interrupted).await;
    if let Ok(report) = &outcome {
        drill.hand_in(report).await;
    }
    latest.finish(outcome.map_err(|error| format!("{error:#}")));
}

impl Drill<'_> {
    async fn run(&self, interrupted: impl Future<Output = ()>) -> anyhow::Result<Report> {
        let Options { region, observe, .. } = self.options;
        let Regions { regions, log, .. } = self.admin.regions().await?;
        let own = regions
            .iter()
            .find(|view| view.name == region.as_str())
            .with_context(|| format!("there is no region `{region}`"))?;
        ensure!(own.state == State::Active, "{region} is {} already: restore it first", own.state.as_str());
        self.admin.change(Action::Drain, region, &ChangeOptions { dry_run: true, ..self.change_options() }).await?;
        let viewer = |view: &RegionView| {
            Some((view.name.clone(), Viewer { http: self.admin.http.clone(), url: view.client_url.clone()? }))
        };
        let viewers = regions.iter().filter(|view| view.reachable).map(viewer).collect::<Option<Vec<_>>>();
        let traffic = Traffic::start(
            self.admin,
            self.options,
            viewers.context("every region needs a public_url or a listen address")?,
        )
        .await?;
        self.latest.note(format!("{} probe sessions are playing", traffic.sessions()));

        let mut report = Report { region: region.to_string(), observed: *observe, ..Report::default() };
        report.max_recovery_seconds = self.options.max_recovery.map(|most| most.as_secs_f64());
        let steps = async {
            let failed_over = self.fail_over(own, &traffic, &mut report, interrupted).await;
            report.restored = self.restore().await;
            failed_over
        };
        let outcome = tokio::select! {
            outcome = steps => outcome,
            never = traffic.play() => never,
        };
        traffic.conclude(&mut report).await;
        report.disturbed = self.was_disturbed(log.last()).await;
        outcome.map(|()| report.judged())
    }

    /// Whether the routing log has a change after `before` that is not the drill's. Another's may be part of an
    /// observed drill, in which the region is failed and the operator is at work.
    async fn was_disturbed(&self, before: Option<&LogView>) -> bool {
        let Options { region, reason, observe, .. } = self.options;
        let log = self.admin.regions().await.map(|all| all.log).unwrap_or_default();
        let mut since = log.iter().filter(|change| before.is_none_or(|before| change.at > before.at));
        !observe && since.any(|change| change.region != region.as_str() || change.reason != *reason)
    }

    /// The drill's verdict stands whether or not its report can be kept.
    async fn hand_in(&self, report: &Report) {
        let timeline = self.latest.progress().map(|progress| progress.timeline).unwrap_or_default();
        let body = json!({ "id": Handle::mint(), "by": self.options.by, "report": report, "timeline": timeline });
        if let Err(error) = self.admin.call::<()>(Method::POST, "/admin/drills", Some(body)).await {
            self.latest.note(format!("the report could not be kept: {error}"));
        }
    }

    async fn fail_over(
        &self,
        own: &RegionView,
        traffic: &Traffic,
        report: &mut Report,
        interrupted: impl Future<Output = ()>,
    ) -> anyhow::Result<()> {
        let region = &self.options.region;
        let dns_before = match &self.options.dns {
            Some(check) => Some(dns::ask(check.resolver, &check.name, check.subnet).await?),
            None => None,
        };
        if let Some((answer, address)) = dns_before.as_ref().zip(own.public_ip.as_ref()) {
            ensure!(
                answer.iter().any(|found| found.to_string() == *address),
                "DNS sends this client to {answer:?}, not to {region}: name one of its networks with --client-subnet"
            );
        }
        let mut interrupted = std::pin::pin!(interrupted);
        let began = if self.options.observe {
            self.latest.note(format!("waiting for {region} to go down: kill it now"));
            tokio::select! {
                down = self.until(|view| !view.reachable) => ensure!(down, "{region} never went down"),
                () = &mut interrupted => bail!("interrupted before {region} went down"),
            }
            traffic.first_trouble().unwrap_or_else(Instant::now)
        } else {
            let began = Instant::now();
            // Not interrupted halfway: the restore must come after the drain.
            self.admin.change(Action::Drain, region, &self.change_options()).await?;
            began
        };
        self.latest.note(format!("{region} is {}", if self.options.observe { "down" } else { "drained" }));
        let measure = async {
            tokio::join!(
                async {
                    report.seconds_until_starts = self.time_starts(traffic, began).await;
                    tokio::time::sleep(self.options.hold).await;
                },
                async {
                    report.dns_checked = dns_before.is_some();
                    report.seconds_until_dns = self.time_dns(dns_before.as_deref(), began).await;
                },
            )
        };
        let finished = tokio::select! {
            _ = measure => true,
            () = interrupted => false,
        };
        report.interrupted = !finished;
        Ok(())
    }

    async fn time_starts(&self, traffic: &Traffic, began: Instant) -> Option<f64> {
        self.until(|view| view.served_by != view.name).await.then_some(())?;
        self.latest.note("the standby serves the home".into());
        let worked = tokio::time::timeout(self.options.patience, traffic.next_start()).await.ok()?;
        self.latest.note("starts work".into());
        Some(worked.duration_since(began).as_secs_f64())
    }

    async fn time_dns(&self, before: Option<&[std::net::IpAddr]>, began: Instant) -> Option<f64> {
        let (check, before) = self.options.dns.as_ref().zip(before)?;
        while began.elapsed() < self.options.patience {
            let answer = dns::ask(check.resolver, &check.name, check.subnet).await.unwrap_or_default();
            if !answer.is_empty() && !answer.iter().any(|address| before.contains(address)) {
                self.latest.note(format!("DNS sends clients to {answer:?}"));
                return Some(began.elapsed().as_secs_f64());
            }
            tokio::time::sleep(POLL).await;
        }
        None
    }

    async fn restore(&self) -> bool {
        let region = &self.options.region;
        if self.options.observe {
            self.latest.note(format!("waiting for {region} to come back: start it again"));
        }
        let began = Instant::now();
        loop {
            match self.admin.change(Action::Restore, region, &self.change_options()).await {
                Ok(_) => break,
                Err(error) if began.elapsed() > self.options.patience => {
                    self.latest.note(format!("{region} is not restored: {error}"));
                    return false;
                }
                Err(_) => tokio::time::sleep(5 * POLL).await,
            }
        }
        self.latest.note(format!("{region} is restored"));
        true
    }

    async fn until(&self, holds: impl Fn(&RegionView) -> bool) -> bool {
        let began = Instant::now();
        while began.elapsed() < self.options.patience {
            let regions = self.admin.regions().await.map(|all| all.regions).unwrap_or_default();
            if regions.iter().any(|view| view.name == self.options.region.as_str() && holds(view)) {
                return true;
            }
            tokio::time::sleep(POLL).await;
        }
        false
    }

    fn change_options(&self) -> ChangeOptions {
        ChangeOptions {
            by: Some(self.options.by.clone()),
            reason: Some(self.options.reason.clone()),
            ..ChangeOptions::default()
        }
    }
}
