//! Hands events to a sink in portions, and keeps one event that it refuses from holding up the rest for ever.
//!
//! A sink that is down refuses everything, and then nothing is given up. So a failure counts against an event
//! only if the sink says that it is about the event, or has taken another one since.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use quick_cache::sync::Cache;

use super::Event;

/// However short `events.give_up_after` is.
const LEAST_TRIES: u32 = 5;
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

pub(crate) trait Sink {
    /// The most events in one call.
    const MOST_EVENTS: usize;
    const MOST_BYTES: usize;

    fn send(&self, events: &[Event]) -> impl Future<Output = Result<(), Setback>> + Send;
}

pub(crate) struct Setback {
    pub cause: String,
    /// The sink works, and does not want what it was sent.
    pub is_refusal: bool,
    /// The sink asks Homeward to slow down, which says nothing about the events.
    pub is_busy: bool,
    /// For how long it asked to be left alone.
    pub wait: Option<Duration>,
}

impl From<String> for Setback {
    fn from(cause: String) -> Self {
        Self { cause, is_refusal: false, is_busy: false, wait: None }
    }
}

#[derive(Clone, Copy)]
struct Failures {
    last: Instant,
    /// Those that count against the event, and when the first of them was.
    counted: u32,
    since: Instant,
}

pub(crate) struct Delivery {
    name: String,
    give_up_after: Duration,
    set_aside: Counter,
    last_success: Mutex<Option<Instant>>,
    failures: Cache<String, Failures>,
    /// The events of a batch that failed further on. They come again, and the sink is spared them.
    settled: Cache<String, ()>,
}

/// One that never gives up.
impl Default for Delivery {
    fn default() -> Self {
        Self::new("", Duration::MAX, Counter::default())
    }
}

impl Delivery {
    pub fn new(name: &str, give_up_after: Duration, set_aside: Counter) -> Self {
        let failures = Cache::new(10_000);
        let settled = Cache::new(50_000);
        Self { name: name.into(), give_up_after, set_aside, last_success: Mutex::default(), failures, settled }
    }

    pub fn note_settled(&self, events: &[Event]) {
        events.iter().for_each(|event| self.settled.insert(event.id.clone(), ()));
    }

    /// In order. It returns an error only after any wait that the sink has asked for.
    pub async fn deliver<S: Sink>(&self, sink: &S, events: &[Event]) -> Result<(), String> {
        let first = events.iter().take_while(|event| self.settled.contains_key(&event.id)).count();
        let mut rest = &events[first..];
        let mut most = S::MOST_EVENTS;
        let mut is_halving = false;
        while !rest.is_empty() {
            let portion = &rest[..portion(rest, most, S::MOST_BYTES)];
            let Err(setback) = sink.send(portion).await else {
                *self.last_success.lock() = Some(Instant::now());
                (rest, most) = (&rest[portion.len()..], S::MOST_EVENTS.min(2 * most));
                continue;
            };
            let failures = self.note_failure(&portion[0], &setback, is_halving);
            if failures.is_some() && portion.len() > 1 && setback.wait.is_none() {
                // The one at fault is found by halving.
                (most, is_halving) = (portion.len() / 2, true);
            } else if failures.is_some_and(|failures| self.is_hopeless(failures)) {
                self.give_up(&portion[0], &setback.cause);
                (rest, is_halving) = (&rest[1..], false);
            } else {
                self.note_settled(&events[first..events.len() - rest.len()]);
                tokio::time::sleep(setback.wait.unwrap_or_default().min(LONGEST_WAIT)).await;
                return Err(setback.cause);
            }
        }
        Ok(())
    }

    fn is_hopeless(&self, failures: Failures) -> bool {
        failures.counted >= LEAST_TRIES && failures.since.elapsed() >= self.give_up_after
    }

    /// `None` if this one does not count against the event.
    fn note_failure(&self, event: &Event, setback: &Setback, is_halving: bool) -> Option<Failures> {
        let before = self.failures.get(&event.id);
        let now = Instant::now();
        let has_taken_others = before.is_some_and(|before| *self.last_success.lock() > Some(before.last));
        let counts = !setback.is_busy && (setback.is_refusal || has_taken_others || is_halving);
        let (counted, since) =
            before.filter(|before| before.counted > 0).map_or((0, now), |before| (before.counted, before.since));
        let failures = Failures { last: now, counted: counted + u32::from(counts), since };
        self.failures.insert(event.id.clone(), failures);
        counts.then_some(failures)
    }

    fn give_up(&self, event: &Event, cause: &str) {
        self.set_aside.inc();
        tracing::error!(consumer = self.name, event = event.id, kind = event.kind, "an event is set aside: {cause}");
    }
}

/// How many of the first events make one call. That is at least one, however large.
fn portion(events: &[Event], most: usize, most_bytes: usize) -> usize {
    if most == 1 {
        return 1;
    }
    let mut bytes = 0;
    let fits = |event: &&Event| {
        bytes += 200 + event.data.to_string().len();
        bytes <= most_bytes
    };
    events.iter().take(most).take_while(fits).count().max(1)
}
