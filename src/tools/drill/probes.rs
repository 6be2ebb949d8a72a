//! A drill's traffic: sessions that must survive, and starts that keep pressing against a limit.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use futures_util::{StreamExt, future::join_all, stream};
use parking_lot::Mutex;
use reqwest::Method;
use tokio::sync::watch;

use super::{Options, Report};
use crate::{
    model::admin::Probe,
    tools::operator::{Admin, Reply, Viewer},
};

const BEAT: Duration = Duration::from_millis(250);
const START_EVERY: Duration = Duration::from_millis(50);
/// Starts take turns among this many owners, which keeps each within its rate limit.
const PRESSED_OWNERS: usize = 20;
const AT_ONCE: usize = 30;

struct Playing {
    token: String,
    id: String,
    viewer: usize,
}

#[derive(Default)]
struct Tally {
    report: Report,
    over_limit: bool,
    first_trouble: Option<Instant>,
    /// For each pressed owner, its limit and the IDs that were admitted last.
    admitted: Vec<(u64, Vec<String>)>,
}

pub struct Traffic {
    policy: String,
    observing: bool,
    viewers: Vec<Viewer>,
    playing: Vec<Playing>,
    pressed: Vec<Probe>,
    tally: Mutex<Tally>,
    /// When the last start that worked was sent.
    started: watch::Sender<Option<Instant>>,
}

impl Traffic {
    /// All owners have their home in the drilled region.
    pub async fn start(admin: &Admin, options: &Options, regions: Vec<(String, Viewer)>) -> anyhow::Result<Self> {
        let count = options.sessions * regions.len();
        let mut minted =
            admin.probes(count + PRESSED_OWNERS, options.policy.as_deref(), Some(options.region.as_str())).await?;
        let pressed = minted.probes.split_off(count);
        // Clients of a killed region are sent to the others by DNS.
        let stays = |name: &String| !options.observe || name != options.region.as_str();
        let viewers: Vec<_> =
            regions.iter().filter(|(name, _)| stays(name)).map(|(_, viewer)| viewer.clone()).collect();
        ensure!(!viewers.is_empty(), "no other region answers");
        let mut playing = Vec::new();
        let starts = minted.probes.iter().zip(regions.iter().cycle());
        let starts = starts.map(|(probe, (_, viewer))| viewer.start(&probe.token, Some(&minted.policy), "probe"));
        let replies: Vec<_> = stream::iter(starts).buffered(AT_ONCE).collect().await;
        for (number, (Probe { token, .. }, reply)) in minted.probes.into_iter().zip(replies).enumerate() {
            let (name, viewer) = &regions[number % regions.len()];
            let id = reply.session_id().with_context(|| {
                format!(
                    "a probe cannot start through {name} at {}: {} {}",
                    viewer.url, reply.status, reply.body["detail"]
                )
            })?;
            playing.push(Playing { token, id, viewer: number % viewers.len() });
        }
        // Only what the mirror has can outlive a kill.
        tokio::time::sleep(Duration::from_secs(if options.observe { 2 } else { 0 })).await;
        let tally = Mutex::new(Tally { admitted: vec![Default::default(); PRESSED_OWNERS], ..Tally::default() });
        Ok(Self {
            policy: minted.policy,
            observing: options.observe,
            viewers,
            playing,
            pressed,
            tally,
            started: watch::Sender::new(None),
        })
    }

    pub fn sessions(&self) -> usize {
        self.playing.len()
    }

    /// When an answer was first degraded, held or refused.
    pub fn first_trouble(&self) -> Option<Instant> {
        self.tally.lock().first_trouble
    }

    /// Waits for a start that is sent from now on and works.
    pub async fn next_start(&self) -> Instant {
        let asked = Instant::now();
        // The sender lives as long as `self`.
        let _ = self.started.subscribe().wait_for(|sent| sent.is_some_and(|sent| sent >= asked)).await;
        Instant::now()
    }

    pub async fn play<Never>(&self) -> Never {
        let heartbeats = async {
            loop {
                let replies = join_all(
                    self.playing
                        .iter()
                        .map(|session| self.viewers[session.viewer].heartbeat(&session.token, &session.id)),
                )
                .await;
                replies.iter().for_each(|reply| self.count(reply, matches!(reply.status, 204 | 410)));
                tokio::time::sleep(BEAT).await;
            }
        };
        let starts = async {
            let mut number = 0;
            loop {
                self.press(number).await;
                number += 1;
                tokio::time::sleep(START_EVERY).await;
            }
        };
        tokio::select! {
            never = heartbeats => never,
            never = starts => never,
        }
    }

    async fn press(&self, number: usize) {
        let owner = number % PRESSED_OWNERS;
        let viewer = &self.viewers[number / PRESSED_OWNERS % self.viewers.len()];
        let sent = Instant::now();
        let reply = viewer.start(&self.pressed[owner].token, Some(&self.policy), &format!("device-{number}")).await;
        let worked = matches!(reply.status, 200 | 201 | 409);
        let deferred = self.observing && reply.status == 503;
        self.count(&reply, worked || deferred || reply.status == 429);
        let mut tally = self.tally.lock();
        tally.report.starts_deferred += u64::from(deferred);
        if let Some((id, limit)) = reply.session_id().zip(reply.body["limit"].as_u64()) {
            tally.over_limit |= reply.body["active"].as_u64() > Some(limit);
            tally.admitted[owner].0 = limit;
            tally.admitted[owner].1.push(id);
        }
        if worked && !reply.degraded {
            self.started.send_replace(Some(sent));
        }
    }

    fn count(&self, reply: &Reply, acceptable: bool) {
        let mut tally = self.tally.lock();
        tally.report.requests += 1;
        tally.report.failed_requests += u64::from(!acceptable);
        tally.report.degraded_answers += u64::from(reply.degraded);
        let waited = reply.held.unwrap_or_default();
        tally.report.held_requests += u64::from(reply.held.is_some());
        tally.report.longest_wait_seconds = tally.report.longest_wait_seconds.max(waited.as_secs_f64());
        if reply.degraded || reply.status == 503 || reply.held.is_some() {
            let began = Instant::now() - waited;
            tally.first_trouble = Some(tally.first_trouble.map_or(began, |first| first.min(began)));
        }
    }

    /// Reads every session that was ever admitted, which fails closed, and then logs it out.
    pub async fn conclude(&self, report: &mut Report) {
        let Tally { report: counted, mut over_limit, admitted, .. } = std::mem::take(&mut *self.tally.lock());
        let was_live = async |token: &str, id: &str| {
            let live = self.viewers[0].current(Method::GET, token, id).await.status == 200;
            if live {
                self.viewers[0].current(Method::DELETE, token, id).await;
            }
            live
        };
        for sessions in self.playing.chunks(AT_ONCE) {
            let live = join_all(sessions.iter().map(|session| was_live(&session.token, &session.id))).await;
            report.sessions_lost += live.into_iter().filter(|is_live| !is_live).count();
        }
        for (probe, (limit, ids)) in self.pressed.iter().zip(admitted) {
            let live = join_all(ids.iter().map(|id| was_live(&probe.token, id))).await;
            // Also a start that was in flight when the traffic stopped.
            self.viewers[0].revoke_all(&probe.token, &self.policy).await;
            // Under `home = "nearest"` each region has a pool of its own.
            let home = |id: &String| id.split('.').next().map(String::from);
            let homes: Vec<_> = ids.iter().zip(live).filter(|(_, live)| *live).map(|(id, _)| home(id)).collect();
            over_limit |= homes.iter().any(|home| homes.iter().filter(|other| *other == home).count() as u64 > limit);
        }
        (report.sessions, report.limit_held) = (self.playing.len(), !over_limit);
        (report.requests, report.failed_requests) = (counted.requests, counted.failed_requests);
        (report.starts_deferred, report.degraded_answers) = (counted.starts_deferred, counted.degraded_answers);
        (report.held_requests, report.longest_wait_seconds) = (counted.held_requests, counted.longest_wait_seconds);
    }
}
