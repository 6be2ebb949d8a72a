//! A realistic mix of requests against a deployment, with the latency of each kind.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    fmt,
    time::{Duration, Instant},
};

use anyhow::Context;
use futures_util::future::{join_all, try_join_all};
use hdrhistogram::Histogram;
use indicatif::ProgressBar;
use reqwest::Method;
use serde::Serialize;

use super::operator::Viewer;

pub struct Load {
    pub viewer: Viewer,
    pub policy: Option<String>,
    pub duration: Duration,
    pub rate: Option<u32>,
    pub connections: usize,
}

/// One owner, with its session while it has one.
struct Account {
    token: String,
    session: Option<String>,
}

#[derive(Serialize)]
pub struct Results {
    seconds: f64,
    operations: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    operation: &'static str,
    requests: u64,
    per_second: f64,
    errors: u64,
    p50_ms: f64,
    p99_ms: f64,
    p999_ms: f64,
}

/// Each operation's latencies in microseconds, and its wrong answers.
type Tallies = RefCell<BTreeMap<&'static str, (Histogram<u64>, u64)>>;

pub async fn run(load: &Load, tokens: Vec<String>, progress: &ProgressBar) -> anyhow::Result<Results> {
    let mut accounts: Vec<_> = tokens.into_iter().map(|token| Account { token, session: None }).collect();
    let total = accounts.len() as u64;
    let share = accounts.len().div_ceil(load.connections);
    let stage = |name, length| {
        progress.reset();
        progress.set_length(length);
        progress.set_message(name);
    };

    stage("starting", total);
    try_join_all(accounts.chunks_mut(share).map(async |accounts| {
        for account in accounts {
            let reply = load.viewer.start(&account.token, load.policy.as_deref(), "bench").await;
            let failed = || format!("a start at {} got {} {}", load.viewer.url, reply.status, reply.body["detail"]);
            account.session = Some(reply.session_id().with_context(failed)?);
            progress.inc(1);
        }
        anyhow::Ok(())
    }))
    .await?;

    stage("measuring", load.duration.as_millis() as u64);
    let tallies = Tallies::default();
    let began = Instant::now();
    let lanes = accounts.len().div_ceil(share);
    join_all(accounts.chunks_mut(share).enumerate().map(async |(lane, accounts)| {
        for turn in 0.. {
            let due = load.rate.map_or_else(Instant::now, |rate| {
                began + Duration::from_secs_f64((turn * lanes + lane) as f64 / f64::from(rate))
            });
            if due.max(Instant::now()) - began >= load.duration {
                break;
            }
            if due > Instant::now() {
                tokio::time::sleep_until(due.into()).await;
            }
            let (operation, right) = act(load, &mut accounts[turn % accounts.len()]).await;
            record(&tallies, operation, due.elapsed(), right);
            progress.set_position(began.elapsed().as_millis() as u64);
        }
    }))
    .await;
    let seconds = began.elapsed().max(load.duration).as_secs_f64();

    stage("logging out", total);
    join_all(accounts.chunks(share).map(async |accounts| {
        for (token, id) in accounts.iter().filter_map(|account| Some((&account.token, account.session.as_ref()?))) {
            progress.inc(1);
            // A deployment that has gone away would cost a timeout for each session.
            if load.viewer.current(Method::DELETE, token, id).await.status == 0 {
                break;
            }
        }
    }))
    .await;
    let operations = tallies.into_inner().into_iter().map(|(operation, (latencies, errors))| {
        let requests = latencies.len();
        let ms = |quantile| latencies.value_at_quantile(quantile) as f64 / 1000.0;
        Row {
            operation,
            requests,
            per_second: requests as f64 / seconds,
            errors,
            p50_ms: ms(0.5),
            p99_ms: ms(0.99),
            p999_ms: ms(0.999),
        }
    });
    Ok(Results { seconds, operations: operations.collect() })
}

/// Mostly heartbeats, as a fleet of players sends them. Returns what was done, and whether the answer was right.
async fn act(load: &Load, account: &mut Account) -> (&'static str, bool) {
    let viewer = &load.viewer;
    let token = &account.token;
    let policy = load.policy.as_deref();
    let Some(id) = account.session.clone() else {
        account.session = viewer.start(token, policy, "bench").await.session_id();
        return ("start", account.session.is_some());
    };
    match rand::random_range(0..100) {
        0..2 => {
            account.session = None;
            ("logout", viewer.current(Method::DELETE, token, &id).await.status == 204)
        }
        2..6 => ("read", viewer.current(Method::GET, token, &id).await.status == 200),
        6..8 => ("count", viewer.count(token, policy).await.status == 200),
        _ => ("heartbeat", viewer.heartbeat(token, &id).await.status == 204),
    }
}

fn record(tallies: &Tallies, operation: &'static str, took: Duration, right: bool) {
    let mut tallies = tallies.borrow_mut();
    let (latencies, errors) =
        tallies.entry(operation).or_insert_with(|| (Histogram::new(3).expect("three digits are in range"), 0));
    *latencies += took.as_micros() as u64;
    *errors += u64::from(!right);
}

impl Results {
    pub fn errors(&self) -> u64 {
        self.operations.iter().map(|row| row.errors).sum()
    }
}

impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "operation   requests  per second  errors    p50 ms    p99 ms  p99.9 ms")?;
        self.operations.iter().try_for_each(|Row { operation, requests, per_second, errors, p50_ms, p99_ms, p999_ms }| {
            write!(f, "\n{operation:<10}{requests:>10}{per_second:>12.0}{errors:>8}{p50_ms:>10.2}{p99_ms:>10.2}{p999_ms:>10.2}")
        })
    }
}
