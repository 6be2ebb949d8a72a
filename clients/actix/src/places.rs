//! The URLs at which Homeward may be asked: their order, where each leads, how fast it is, and whether it rests.

use std::time::{Duration, Instant};

use reqwest::Url;
use serde_json::Value;

const MAX_LISTED: usize = 32;
const MIN_WAIT: Duration = Duration::from_secs(1);
const REST_MS: std::ops::Range<u64> = 5_000..15_000;
const LIST_KEPT: Duration = Duration::from_secs(600);
const LIST_RETRY: Duration = Duration::from_secs(10);

/// What a store sets for its calls. Its clones may differ in this, and still share what they learn.
#[derive(Clone, Copy)]
pub struct Settings {
    pub timeout: Duration,
    pub discover: bool,
}

/// A time to let pass. Unlike a deadline, it cannot overflow.
#[derive(Clone, Copy)]
pub struct Pause {
    since: Instant,
    length: Duration,
}

impl Pause {
    pub fn of(length: Duration) -> Self {
        Self { since: Instant::now(), length }
    }

    /// Random, so that clients do not return together.
    fn rest() -> Self {
        Self::of(Duration::from_millis(rand::random_range(REST_MS)))
    }

    fn is_over(self) -> bool {
        self.since.elapsed() >= self.length
    }
}

#[derive(Clone)]
pub struct Place {
    pub url: Url,
    listed_for: Option<String>,
    answered_as: Option<String>,
    usual: Option<Duration>,
    /// The time until its next probe. The rest goes on until something has answered.
    pub rest: Option<Pause>,
}

impl Place {
    fn at(url: Url) -> Self {
        Self { url, listed_for: None, answered_as: None, usual: None, rest: None }
    }

    fn region(&self) -> Option<&str> {
        self.answered_as.as_deref().or(self.listed_for.as_deref())
    }

    /// How long it may be silent before the next is asked as well.
    pub fn wait(&self, timeout: Duration) -> Duration {
        (self.usual.unwrap_or_default() * 4).max(MIN_WAIT).min(timeout / 2)
    }
}

pub struct Places {
    /// The configured ones come first.
    pub all: Vec<Place>,
    configured: usize,
    pub next_list: Pause,
}

impl Places {
    pub fn new(urls: Vec<Url>) -> Self {
        let mut all: Vec<Place> = Vec::new();
        for url in urls.into_iter().map(without_last_slash) {
            if all.iter().all(|place| place.url != url) {
                all.push(Place::at(url));
            }
        }
        Self { configured: all.len(), all, next_list: Pause::of(Duration::ZERO) }
    }

    /// Another name of a region that has been asked is the last resort, for when nothing is on its way.
    pub fn next(&self, asked: &[Url], awaits_answer: bool, settings: Settings) -> Option<&Place> {
        let regions: Vec<_> = asked.iter().filter_map(|url| self.find(url)?.region()).collect();
        let is_repeat = |place: &Place| place.region().is_some_and(|region| regions.contains(&region));
        self.all[..self.usable(settings)]
            .iter()
            .filter(|place| !asked.contains(&place.url))
            .filter(|place| !(awaits_answer && is_repeat(place)))
            .min_by_key(|place| (is_repeat(place), place.rest.is_some()))
    }

    /// While a URL's region is unknown, a proxy may be hiding `Homeward-Region`.
    pub fn needs_header(&self, url: &Url) -> bool {
        self.find(url).and_then(Place::region).is_some()
    }

    pub fn note_region(&mut self, url: &Url, region: Option<&str>) {
        if let (Some(place), Some(region)) = (self.find_mut(url), region) {
            place.answered_as = Some(region.to_owned());
        }
    }

    /// `took` is `None` for an answer that says nothing of the usual time.
    pub fn wake(&mut self, url: &Url, took: Option<Duration>) {
        let Some(place) = self.find_mut(url) else { return };
        place.rest = None;
        if let Some(took) = took {
            place.usual = Some(place.usual.map_or(took, |usual| (usual * 7 + took) / 8));
        }
    }

    pub fn rest_region_of(&mut self, url: &Url) {
        let region = self.find(url).and_then(Place::region).map(str::to_owned);
        for place in &mut self.all {
            if place.url == *url || (region.is_some() && place.region() == region.as_deref()) {
                place.rest = Some(Pause::rest());
            }
        }
    }

    /// A call may have ended the rest while the probe was on its way.
    pub fn prolong_rest(&mut self, url: &Url) {
        if let Some(rest) = self.find_mut(url).and_then(|place| place.rest.as_mut()) {
            *rest = Pause::rest();
        }
    }

    /// The URLs to probe now. A claim lapses with the timeout, since a task dies with its worker.
    pub fn claim_probes(&mut self, settings: Settings) -> Vec<Url> {
        let usable = self.usable(settings);
        let mut urls = Vec::new();
        for place in self.all[..usable].iter_mut().filter(|place| place.rest.is_some_and(Pause::is_over)) {
            place.rest = Some(Pause::of(settings.timeout));
            urls.push(place.url.clone());
        }
        urls
    }

    /// Whether to ask for the list now.
    pub fn claim_list(&mut self, settings: Settings) -> bool {
        let due = settings.discover && self.next_list.is_over();
        if due {
            self.next_list = Pause::of(settings.timeout.saturating_add(LIST_RETRY));
        }
        due
    }

    pub fn miss_list(&mut self) {
        self.next_list = Pause::of(LIST_RETRY);
    }

    /// Replaces the listed URLs with those of `GET /regions`, and keeps what is known of those that stay.
    pub fn learn(&mut self, regions: &[Value]) {
        let before = self.all.split_off(self.configured);
        let needs_https = self.all.iter().any(|place| place.url.scheme() == "https");
        let listed = regions.iter().filter_map(|region| Some((listed_url(&region["url"], needs_https)?, region)));
        for (url, region) in listed.take(MAX_LISTED) {
            if self.find(&url).is_none() {
                let known = before.iter().find(|place| place.url == url).cloned();
                self.all.push(known.unwrap_or_else(|| Place::at(url.clone())));
            }
            if let Some(place) = self.find_mut(&url) {
                place.listed_for = region["name"].as_str().map(str::to_owned);
            }
        }
        self.next_list = Pause::of(LIST_KEPT);
    }

    fn usable(&self, settings: Settings) -> usize {
        if settings.discover { self.all.len() } else { self.configured }
    }

    fn find(&self, url: &Url) -> Option<&Place> {
        self.all.iter().find(|place| place.url == *url)
    }

    fn find_mut(&mut self, url: &Url) -> Option<&mut Place> {
        self.all.iter_mut().find(|place| place.url == *url)
    }
}

fn listed_url(text: &Value, needs_https: bool) -> Option<Url> {
    let url = Url::parse(text.as_str()?).ok()?;
    let is_safe = url.scheme() == "https" || (url.scheme() == "http" && !needs_https);
    let has_user = !url.username().is_empty() || url.password().is_some();
    let has_tail = url.query().is_some() || url.fragment().is_some();
    (is_safe && !has_user && !has_tail).then(|| without_last_slash(url))
}

fn without_last_slash(url: Url) -> Url {
    under(&url, &[])
}

pub fn under(base: &Url, path: &[&str]) -> Url {
    let mut url = base.clone();
    if let Ok(mut segments) = url.path_segments_mut() {
        segments.pop_if_empty().extend(path);
    }
    url
}

#[test]
fn clients_that_left_together_return_over_ten_seconds() {
    let rests: Vec<_> = (0..1000).map(|_| Pause::rest().length.as_secs()).collect();
    let early = rests.iter().filter(|seconds| **seconds < 10).count();
    assert!((300..700).contains(&early) && rests.iter().all(|seconds| (5..15).contains(seconds)), "{early}");
}
