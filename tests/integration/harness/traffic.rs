//! Load on us-east's sessions while a test breaks things, and a checker over what was answered.
//!
//! Each account has a pool that is full under `reject`, so any admission to it is one too many, and any
//! 410 of its sessions is false. It also starts device after device under `evict_stalest`.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::task::JoinSet;

use super::{Answer, Client, EAST, each, http, json, token, until};

const ACCOUNTS: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ask {
    Heartbeat,
    StartInFullPool,
    Start,
}

#[derive(Clone, Debug)]
pub struct Record {
    pub ask: Ask,
    pub account: usize,
    pub sent: Instant,
    pub received: Instant,
    pub answer: Answer,
}

pub struct Traffic {
    clients: Vec<Client>,
    sessions: Vec<Answer>,
    records: Arc<Mutex<Vec<Record>>>,
    stop: Arc<AtomicBool>,
    tasks: JoinSet<()>,
}

fn token_of(account: usize) -> String {
    token(json!({ "sub": format!("traffic-{account}"), "plan": "standard", "home_region": EAST }))
}

impl Traffic {
    /// A request that fails is sent once more, to the next of `clients`, if `retries`.
    pub async fn start(east: &Client, clients: &[Client], retries: bool) -> Self {
        let sessions =
            each(0..2 * ACCOUNTS, 1, async |n| east.start_in("full", &token_of(n / 2), n).await.is(201)).await;
        east.mirrored().await;
        let (records, stop, tasks) = Default::default();
        // Pools of its own, since a test's burst leaves more spare connections than this load uses up in a drain.
        let clients: Vec<_> = clients.iter().map(|client| Client { http: http(), ..*client }).collect();
        let mut traffic = Self { clients: clients.clone(), sessions, records, stop, tasks };
        for account in 0..ACCOUNTS {
            let (own, records, stop) =
                (traffic.sessions[2 * account..][..2].to_vec(), traffic.records.clone(), traffic.stop.clone());
            let (clients, token) = (clients.clone(), token_of(account));
            traffic.tasks.spawn(async move {
                for turn in (0..).take_while(|_| !stop.load(Relaxed)) {
                    let (ask, sent) =
                        ([Ask::Heartbeat, Ask::Heartbeat, Ask::StartInFullPool, Ask::Start][turn % 4], Instant::now());
                    let mut answer = Answer::default();
                    for client in clients.iter().cycle().skip(account).take(1 + usize::from(retries)) {
                        answer = match ask {
                            Ask::Heartbeat => client.heartbeat(&own[turn % 2]).await,
                            Ask::StartInFullPool => client.start_in("full", &token, format!("extra-{turn}")).await,
                            Ask::Start => client.start(&token, turn).await,
                        };
                        if (200..500).contains(&answer.status) {
                            break;
                        }
                    }
                    records.lock().push(Record { ask, account, sent, received: Instant::now(), answer });
                    tokio::time::sleep(Duration::from_millis(30)).await;
                }
            });
        }
        traffic.flows().await;
        traffic
    }

    /// Waits until every account has had a start admitted that was sent after this call.
    pub async fn flows(&self) {
        let now = Instant::now();
        let admitted = |account| {
            self.records
                .lock()
                .iter()
                .rev()
                .any(|record| record.account == account && record.sent > now && record.is_admission())
        };
        until("starts are admitted", async || (0..ACCOUNTS).all(admitted)).await;
    }

    /// Checks what must hold through any fault, and returns the records.
    pub async fn finish(self) -> Vec<Record> {
        self.flows().await;
        self.stop.store(true, Relaxed);
        self.tasks.join_all().await;
        let (records, client) = (std::mem::take(&mut *self.records.lock()), &self.clients[0]);
        for record in &records {
            match (record.ask, record.answer.status) {
                (Ask::Heartbeat, 0 | 204) | (Ask::StartInFullPool, 0 | 409 | 503) | (Ask::Start, 0 | 503) => {}
                (Ask::Start, 200 | 201) => {
                    assert!(record.answer.body["active"].as_u64() <= Some(2), "over the limit: {record:?}")
                }
                _ => panic!("a promise broke: {record:?}"),
            }
        }
        each(&self.sessions, 8, async |session| drop(client.verdict(session).await.is(204))).await;
        let admitted: Vec<_> = records.iter().filter(|record| record.is_admission()).collect();
        let verdicts =
            each(&admitted, 16, async |record| (record.account, client.verdict(&record.answer).await.status)).await;
        for account in 0..ACCOUNTS {
            let live = verdicts.iter().filter(|verdict| **verdict == (account, 204)).count();
            assert!((1..=2).contains(&live), "account {account} has {live} live sessions");
        }
        records
    }
}

impl Record {
    pub fn is_admission(&self) -> bool {
        self.ask == Ask::Start && self.answer.is_confirmed()
    }
}

#[track_caller]
pub fn assert_all_answered<'a>(records: impl IntoIterator<Item = &'a Record>) {
    let failed: Vec<_> = records.into_iter().filter(|record| !(200..500).contains(&record.answer.status)).collect();
    assert!(failed.is_empty(), "{} requests failed, the first: {:?}", failed.len(), failed[0]);
}

/// Guarantee 3, for one takeover: once `new` had admitted a start, `old` admitted none that was sent later.
#[track_caller]
pub fn assert_handed_over(records: &[Record], old: &str, new: &str) {
    let by = |region| {
        records
            .iter()
            .filter(move |record| record.is_admission() && record.answer.header("homeward-served-by") == region)
    };
    let (last, first) =
        (by(old).map(|record| record.sent).max().unwrap(), by(new).map(|record| record.received).min().unwrap());
    assert!(last < first, "{old} admitted {:?} after {new} had begun", last - first);
}
