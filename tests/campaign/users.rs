//! Users of every kind, who go on whatever happens: viewers, seats, logins with data, and an operator.
//!
//! Each rotates its ID right after its start. That is a durable write, so from then on no crash excuses a loss.

use std::{sync::Arc, time::Duration};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use reqwest::RequestBuilder;
use tokio::task::JoinSet;

use crate::{
    harness::*,
    history::{Credential, Exchange, History},
    services::latest_key,
    world::World,
};

pub const VIEWERS: &str = "devices";
const SEATS: &str = "seats";
const WEB: &str = "web";
/// Its owners sign in at the issuer, and have more room than they need. So none may be evicted.
pub const FAMILY: &str = "family";
/// Reloads turn its mirror on and off.
pub const SOMETIMES_MIRRORED: &str = "toggled";
pub const REGIONS: [&str; 3] = [EAST, WEST, EUROPE];

pub const SETTINGS: &str = "
    peers.timeout = '1s'
    global.timeout = '1500ms'
    registry.timeout = '1s'
    policies.devices = { at_limit = 'evict_oldest', default_limit = 2, heartbeat = '1s', ttl = '8s', durable_logout = true }
    policies.seats = { default_limit = 3, heartbeat = '1s', ttl = '8s', durable_logout = true }
    policies.web = { heartbeat = '1s', ttl = '8s' }
    policies.toggled = { default_limit = 50, heartbeat = '1s', ttl = '8s' }
";

/// Given by a reload. Viewers get playback tokens, and one whom a fault makes look like several is ended.
/// Seats are waited for, and borrowed.
pub fn newer_settings() -> String {
    playback(VIEWERS, "cat", ", ttl = '60s', spare_tokens = 1000, on_sharing = 'end', bind_network = true")
        + "trusted_proxies = ['127.0.0.0/8']\n"
        + "policies.seats = { queue = true, queue_timeout = '6s', max_borrow = '1m' }\n"
}

/// As a file from before `recovery_time` has it.
pub const ONE_PERIOD: &str = "failover.takeover_after = '4s'";

/// How long a user waits for an answer.
const PATIENCE: Duration = Duration::from_secs(3);

pub fn limit_of(policy: &str) -> Option<usize> {
    [(VIEWERS, 2), (SEATS, 3), (FAMILY, 50)].into_iter().find(|(name, _)| *name == policy).map(|(_, limit)| limit)
}

pub fn token_of(owner: &str, home: &str) -> String {
    token(json!({ "sub": owner, "license": owner, "home_region": home, "playback_path": "/films/7/", "exp": u32::MAX }))
}

/// An owner whom the operator moves about.
pub fn mover(home: &str) -> String {
    format!("{VIEWERS}-{home}-0")
}

/// Sends a user's requests to one node, and to another once that fails.
#[derive(Clone)]
struct User {
    nodes: Arc<Vec<(String, Client)>>,
    history: History,
    place: Arc<parking_lot::Mutex<(usize, StdRng)>>,
    policy: &'static str,
    owner: String,
    /// One by each of the issuer's keys, or one by the shared secret.
    tokens: Arc<[String]>,
}

/// Runs until it is dropped.
pub fn start(World { deployment, history, services, .. }: &World, seed: u64) -> JoinSet<()> {
    let named = deployment.regions.iter().flat_map(|(name, region)| {
        region.nodes().enumerate().map(move |(number, node)| (format!("{name}/{number}"), node.client.clone()))
    });
    let (nodes, mut seeds, mut tasks) =
        (Arc::new(named.collect::<Vec<_>>()), StdRng::seed_from_u64(seed), JoinSet::new());
    let mut user = |policy, owner: String, home| {
        let place = Arc::new((seeds.random_range(0..nodes.len()), StdRng::seed_from_u64(seeds.random())).into());
        let issuer = services.as_ref().filter(|_| policy == FAMILY);
        let tokens = issuer.map_or_else(|| [token_of(&owner, home)].into(), |issuer| issuer.tokens_of(&owner, home));
        User { nodes: nodes.clone(), history: history.clone(), place, policy, tokens, owner }
    };
    for home in REGIONS {
        // More devices than a pool has room for.
        for (policy, owners, devices) in [(VIEWERS, 2, 3), (SEATS, 2, 4), (WEB, 3, 1), (SOMETIMES_MIRRORED, 4, 1)] {
            for number in 0..owners * devices {
                tasks.spawn(user(policy, format!("{policy}-{home}-{}", number / devices), home).live_on());
            }
        }
        for _ in (0..3).filter(|_| services.is_some()) {
            tasks.spawn(user(FAMILY, format!("{FAMILY}-{home}"), home).live_on());
        }
        tasks.spawn(user(SEATS, format!("overridden-{home}"), home).override_on());
    }
    for number in 0..8 {
        tasks.spawn(user(VIEWERS, "prober".into(), EAST).probe_on(number));
    }
    tasks
}

impl User {
    fn random(&self, range: std::ops::Range<f64>) -> f64 {
        self.place.lock().1.random_range(range)
    }

    fn token(&self) -> &str {
        &self.tokens[latest_key(&self.history, self.tokens.len())]
    }

    fn move_on(&self) {
        let (node, random) = &mut *self.place.lock();
        *node = random.random_range(0..self.nodes.len());
    }

    async fn ask(&self, ask: &'static str, request: impl FnOnce(&Client) -> RequestBuilder) -> (Answer, Exchange) {
        let (number, sent) = (self.place.lock().0, self.history.now());
        let (node, client) = &self.nodes[number];
        let answer = send(request(client).timeout(PATIENCE)).await;
        if [0, 503].contains(&answer.status) && self.place.lock().0 == number {
            self.move_on();
        }
        let exchange = Exchange::new(ask, node, (sent, self.history.now()), &answer);
        if ![0, 200, 201, 202, 204, 409, 410, 503].contains(&answer.status) {
            self.history.note_violation(
                "an answer that no fault explains",
                answer.text.clone(),
                vec![exchange.clone()],
            );
        }
        (answer, exchange)
    }

    fn credential<T>(&self, place: usize, change: impl FnOnce(&mut Credential) -> T) -> T {
        change(&mut self.history.records.lock().credentials[place])
    }

    async fn with_id(&self, place: usize, ask: &'static str, line: &str, body: Value) -> (Answer, Exchange) {
        let id = self.credential(place, |credential| credential.id.clone());
        let (answer, exchange) =
            self.ask(ask, |client| client.request(line).header("homeward-session", id).json(&body)).await;
        self.credential(place, |credential| credential.exchanges.push(exchange.clone()));
        (answer, exchange)
    }

    fn keep(&self, answer: &Answer, exchange: Exchange, is_durable: bool) -> usize {
        let credentials = &mut self.history.records.lock().credentials;
        credentials.push(Credential {
            policy: self.policy,
            owner: self.owner.clone(),
            handle: answer.handle().into(),
            id: answer.id().into(),
            playback_token: answer.playback_token(),
            is_durable,
            exchanges: vec![exchange],
            ..Credential::default()
        });
        credentials.len() - 1
    }

    fn doom(&self, place: usize) {
        self.credential(place, |credential| credential.doomed_at = credential.doomed_at.or(Some(self.history.now())));
    }

    fn note_ending(&self, place: usize, ending: &Exchange) {
        if ending.is_confirmed() || ending.status == 202 {
            self.credential(place, |credential| credential.ending = Some(ending.clone()));
            self.history.records.lock().ended.push(place);
        }
    }

    async fn live_on(self) {
        for device in 0_u64.. {
            pass(self.random(0.2..if self.policy == VIEWERS { 10.0 } else { 2.0 })).await;
            self.move_on();
            let (answer, exchange) = self.start(&format!("{device} {}", self.random(0.0..1.0))).await;
            if answer.body["active"].as_u64() > answer.body["limit"].as_u64() && !exchange.may_have_guessed() {
                self.history.note_violation("over the limit", answer.text.clone(), vec![exchange.clone()]);
            }
            if answer.status == 201 {
                self.live(self.keep(&answer, exchange, false), answer.find_field("certificate").is_some()).await;
            }
        }
    }

    /// Waits in the queue for a while, if there is one. With no fault about, a place only ever gets better.
    async fn start(&self, device: &str) -> (Answer, Exchange) {
        let body = json!({ "policy": self.policy, "device_id": device, "wait": true });
        let mut last: Option<(u64, Exchange)> = None;
        loop {
            let (answer, exchange) = self
                .ask("start", |client| client.request("POST /sessions").bearer_auth(self.token()).json(&body))
                .await;
            let Some(position) = answer.body["position"].as_u64() else { return (answer, exchange) };
            if let Some((_, earlier)) = last.filter(|(before, _)| position > *before) {
                self.history.records.lock().setbacks.push([earlier, exchange.clone()]);
            }
            last = Some((position, exchange));
            pass(0.5).await;
            self.move_on();
        }
    }

    /// Goes silent for longer than the `ttl`. The seat must be there afterwards.
    async fn go_offline(&self, place: usize) {
        let (_, exchange) =
            self.with_id(place, "borrow", "POST /sessions/current/borrow", json!({ "seconds": 25 })).await;
        if exchange.is_confirmed() {
            self.credential(place, |credential| {
                credential.borrowed_until = Some(exchange.sent + Duration::from_secs(25))
            });
            pass(12.0).await;
        }
    }

    async fn live(&self, started: usize, may_borrow: bool) {
        let place = if self.policy == SOMETIMES_MIRRORED { Some(started) } else { self.rotate(started).await };
        let Some(mut place) = place else { return };
        if may_borrow && self.random(0.0..1.0) < 0.4 {
            self.go_offline(place).await;
        }
        let longest = if self.policy == SEATS { 60.0 } else { 20.0 };
        let (mut written, mut heartbeats) = (Vec::new(), JoinSet::new());
        for second in 0..self.random(3.0..longest) as u32 {
            // The next heartbeat does not wait for this one's answer.
            let this = self.clone();
            heartbeats.spawn(async move { this.heartbeat(place).await });
            pass(1.0).await;
            if std::iter::from_fn(|| heartbeats.try_join_next()).any(|status| status.unwrap() == 410)
                && self
                    .credential(place, |credential| credential.exchanges.iter().any(|exchange| exchange.status == 410))
            {
                return;
            }
            if self.policy == WEB && self.random(0.0..1.0) < 0.4 {
                let Some(next) = self.use_data(place, &mut written, second).await else { return };
                place = next;
            }
        }
        self.end(place).await;
    }

    async fn heartbeat(&self, place: usize) -> u16 {
        for _ in 0..3 {
            let answer = self.renew(place).await;
            if ![0, 503].contains(&answer.status) {
                return answer.status;
            }
        }
        0
    }

    /// A heartbeat. A player also changes its network, loses answers, and now and then is loaded again.
    async fn renew(&self, place: usize) -> Answer {
        let (id, token, number) = self.credential(place, |credential| {
            credential.renewals += 1;
            (credential.id.clone(), credential.playback_token.clone(), credential.renewals)
        });
        let network = format!("203.0.{}.1", self.random(0.0..3.0) as u8);
        let is_reload = !token.is_empty() && self.random(0.0..1.0) < 0.05;
        let request = |client: &Client| {
            let request = match is_reload {
                true => client.request("POST /sessions").bearer_auth(self.token()),
                false => client.request("POST /sessions/heartbeat").header(PLAYBACK_HEADER, &token),
            };
            request.header("x-forwarded-for", network).json(&json!({ "session_id": id, "device_id": id }))
        };
        let (answer, exchange) = self.ask(if is_reload { "resume" } else { "heartbeat" }, request).await;
        if answer.status == 204 && answer.playback_token().is_empty() != token.is_empty() {
            self.history.note_violation("a valid playback token was not renewed", id, vec![exchange.clone()]);
        }
        let is_kept = !answer.playback_token().is_empty() && self.random(0.0..1.0) < 0.9;
        self.credential(place, |credential| {
            // A resume of a session that has ended starts another.
            if answer.status == 201 || answer.status == 200 && answer.handle() != credential.handle {
                credential.doomed_at = credential.doomed_at.or(Some(exchange.sent));
                return;
            }
            credential.exchanges.push(exchange);
            if is_kept && credential.renewals == number {
                credential.playback_token = answer.playback_token();
            }
        });
        answer
    }

    /// The new ID's place. It asks until it has a plain yes, or else leaves the session to expire.
    async fn rotate(&self, place: usize) -> Option<usize> {
        self.doom(place);
        let (id, key) = (self.credential(place, |credential| credential.id.clone()), rand::random::<u64>());
        let mut tries = 1;
        let (answer, exchange) = loop {
            let request = |client: &Client| {
                let request = client.request("POST /sessions/current/rotate");
                request.header("homeward-session", &id).header("idempotency-key", key)
            };
            let (answer, exchange) = self.ask("rotate", request).await;
            if ![0, 503].contains(&answer.status) || tries == 3 {
                break (answer, exchange);
            }
            tries += 1;
            self.move_on();
        };
        // A node of the last release knows no keys.
        if tries > 1 && exchange.remark == "replaced" && std::env::var("HOMEWARD_RELEASED").is_err() {
            self.history.note_violation("a rotation that was sent again lost its session", id, vec![exchange.clone()]);
        }
        // A copy's yes says nothing of whether the session lives.
        self.credential(place, |credential| credential.exchanges.extend((tries == 1).then(|| exchange.clone())));
        self.note_ending(place, &exchange);
        let rotated = exchange.is_confirmed().then(|| self.keep(&answer, exchange, true))?;
        let token = self.credential(place, |credential| credential.playback_token.clone());
        self.credential(rotated, |credential| credential.playback_token = token);
        Some(rotated)
    }

    /// Finds all that was written before a rotation, and writes more.
    async fn use_data(&self, place: usize, written: &mut Vec<String>, second: u32) -> Option<usize> {
        let key = format!("at {second}");
        let (answer, exchange) =
            self.with_id(place, "patch", "PATCH /sessions/current", json!({ "data": { &key: true } })).await;
        if answer.status != 200 {
            return Some(place);
        }
        if let Some(lost) = written.iter().find(|key| answer.body["data"][key] != true) {
            self.history.note_violation(
                "an acknowledged write was lost",
                format!("{lost:?} of {}", self.owner),
                vec![exchange],
            );
        }
        let rotated = self.rotate(place).await?;
        // A crash between the two may have taken the patch, and then the rotation did not cover it.
        let (read, _) = self.with_id(rotated, "read", "GET /sessions/current", json!({})).await;
        written.extend((read.body["data"][&key] == true).then_some(key));
        Some(rotated)
    }

    async fn end(&self, place: usize) {
        self.doom(place);
        self.move_on();
        let (handle, is_only_device) =
            (self.credential(place, |credential| credential.handle.clone()), limit_of(self.policy).is_none());
        let path = match self.random(0.0..3.0) as u8 {
            0 if self.policy != SOMETIMES_MIRRORED => None,
            1 if is_only_device => Some(format!("DELETE /sessions?policy={}", self.policy)),
            _ => Some(format!("DELETE /sessions/{handle}?policy={}", self.policy)),
        };
        let (_, exchange) = match &path {
            None => self.with_id(place, "logout", "DELETE /sessions/current", json!({})).await,
            Some(line) => self.ask("revoke", |client| client.request(line).bearer_auth(self.token())).await,
        };
        self.note_ending(place, &exchange);
        self.move_on();
        self.with_id(place, "read", "GET /sessions/current", json!({})).await;
        // One that got no answer may be carried out at any later time, and end the owner's next session too.
        if exchange.status == 0 && path.is_some_and(|path| path.contains("sessions?")) {
            self.history.records.lock().may_revoke_all.push(self.owner.clone());
        }
    }

    /// A session that comes back is gone again after its `ttl`, so the latest endings are looked at all the time.
    async fn probe_on(self, mut turn: usize) {
        loop {
            pass(0.15).await;
            turn += 8;
            let place = self.history.records.lock().ended.iter().rev().take(240).cycle().nth(turn % 240).copied();
            if let Some(place) = place {
                self.move_on();
                self.with_id(place, "read", "GET /sessions/current", json!({})).await;
            }
        }
    }

    /// Sets a pool's limit again and again. It must read as the last acknowledged one, or as one that may have been set.
    async fn override_on(self) {
        let url = |client: &Client| format!("http://{}/admin/pools/{SEATS}/{}", client.internal, self.owner);
        let (mut acknowledged, mut in_doubt) = (None, Vec::new());
        for limit in 100_u64.. {
            self.move_on();
            let set = |client: &Client| {
                client.http.put(url(client) + "/limit").bearer_auth(ADMIN_TOKEN).json(&json!({ "limit": limit }))
            };
            match self.ask("override", set).await.1 {
                exchange if exchange.is_confirmed() => acknowledged = Some((limit, exchange)),
                _ => in_doubt.push(limit),
            }
            for _ in 0..6 {
                pass(1.0).await;
                let (answer, exchange) =
                    self.ask("list", |client| client.http.get(url(client)).bearer_auth(ADMIN_TOKEN)).await;
                if let (200, Some((set, acknowledgement))) = (answer.status, &acknowledged)
                    && !in_doubt.iter().chain([set]).any(|limit| answer.body["limit"] == *limit)
                {
                    let detail = format!("the limit of {} is {}, not {set}", self.owner, answer.body["limit"]);
                    self.history.note_violation(
                        "an acknowledged write was lost",
                        detail,
                        vec![acknowledgement.clone(), exchange],
                    );
                }
            }
        }
    }
}
