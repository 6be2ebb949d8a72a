//! The rules for all clients, against servers that play the regions. HOMEWARD_CASES names the file of cases.

mod servers;

use std::{
    sync::{Arc, LazyLock},
    time::{Duration, Instant},
};

use actix_session::storage::SessionStore;
use reqwest::{Method, Url};
use serde_json::{Map, Value, json};

use self::servers::Servers;
use crate::{
    HomewardStore, Unavailable,
    answer::Answer,
    places::{Pause, Places},
};

static CASES: LazyLock<Value> = LazyLock::new(|| {
    let in_checkout = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/clients/cases.json");
    let path = std::env::var("HOMEWARD_CASES").unwrap_or(in_checkout.into());
    serde_json::from_str(&std::fs::read_to_string(path).expect("HOMEWARD_CASES names the cases")).unwrap()
});

fn each(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().unwrap().iter()
}

fn texts(list: &Value) -> Vec<&str> {
    each(list).map(|text| text.as_str().unwrap()).collect()
}

fn ms(number: &Value) -> Duration {
    Duration::from_millis(number.as_u64().unwrap())
}

fn ours(status: u16, body: Value) -> Value {
    json!({ "status": status, "headers": { "Homeward-Region": "us-east" }, "body": body.to_string() })
}

async fn stage(configured: &[&str]) -> (Servers, HomewardStore) {
    let servers = Servers::start(&CASES["servers"]).await;
    let urls: Vec<_> = configured.iter().map(|name| servers.state().urls[*name].clone()).collect();
    (servers, HomewardStore::new(urls, &"k".repeat(32)).unwrap())
}

async fn call(store: &HomewardStore) -> anyhow::Result<Answer> {
    store.call(Method::GET, &["call"], None, None).await
}

async fn until(what: &str, holds: impl Fn() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(20), "timed out waiting for {what}");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

/// Each task in the background holds the regions.
async fn until_idle(store: &HomewardStore) {
    until("the lists and probes", || Arc::strong_count(&store.regions) == 1).await;
}

fn urls_after(configured: &[&str], listed: impl Iterator<Item = Value>) -> Vec<String> {
    let mut places = Places::new(configured.iter().map(|url| Url::parse(url).unwrap()).collect());
    places.learn(&listed.map(|url| json!({ "name": "a-region", "url": url })).collect::<Vec<_>>());
    places.all.iter().map(|place| place.url.as_str().trim_end_matches('/').to_owned()).collect()
}

#[actix_web::test]
async fn each_answer_gets_its_verdict() {
    check_answers("answers").await;
}

#[actix_web::test]
async fn a_first_answer_may_lack_the_region() {
    check_answers("hidden_header").await;
}

async fn check_answers(kind: &str) {
    for case in each(&CASES[kind]) {
        let (servers, store) = stage(&["east", "west"]).await;
        let store = store.discover(false);
        if kind == "answers" {
            call(&store).await.unwrap();
            assert_eq!(servers.asked(), ["east"]);
        }
        servers.set("east", case.clone());
        let answer = call(&store).await.unwrap();
        let expected = match case["verdict"].as_str() {
            Some("move_on") => json!([["east", "west"], 200, true]),
            verdict => json!([["east"], case["status"], verdict == Some("accept")]),
        };
        assert_eq!(json!([servers.asked(), answer.status.as_u16(), answer.success().is_ok()]), expected, "{case}");
        call(&store).await.unwrap();
        assert_eq!(servers.asked()[0] == "west", case["rests"], "{case}");
    }
}

#[test]
fn the_wait_follows_the_usual_time() {
    let url = Url::parse("https://geo.test").unwrap();
    for case in each(&CASES["waits"]) {
        let mut places = Places::new(vec![url.clone()]);
        each(&case["answers_ms"]).for_each(|took| places.wake(&url, Some(ms(took))));
        assert_eq!(places.all[0].wait(ms(&case["timeout_ms"])), ms(&case["wait_ms"]), "{case}");
    }
}

#[test]
fn a_list_adds_only_safe_urls_and_at_most_32() {
    for case in each(&CASES["lists"]) {
        let urls = urls_after(&texts(&case["configured"]), each(&case["listed"]).cloned());
        assert_eq!(urls, texts(&case["urls"]), "{case}");
    }
    let many = (0..40).map(|number| json!(format!("https://r{number}.test")));
    assert_eq!(urls_after(&["https://geo.test"], many).len(), 33);
}

#[actix_web::test]
async fn each_story_goes_as_told() {
    for story in each(&CASES["hidden_header_stories"]).chain(each(&CASES["stories"])) {
        let (servers, store) = stage(&texts(&story["configured"])).await;
        let store = if story["discover"] == false { store.discover(false) } else { store };
        for step in each(&story["steps"]) {
            if let Some(modes) = step["set"].as_object() {
                modes.iter().for_each(|(server, mode)| servers.set(server, mode.clone()));
            } else if let Some(event) = step["await"].as_str() {
                wait_for(event, &servers, &store).await;
            } else {
                assert_eq!(tell_call(&servers, &store).await, step["call"], "{}", story["name"]);
            }
        }
        assert_eq!(servers.state().background.is_empty(), story["discover"] == false, "{}", story["name"]);
    }
}

async fn wait_for(event: &str, servers: &Servers, store: &HomewardStore) {
    match event {
        "list" => until_idle(store).await,
        "end of rests" => {
            for place in &mut store.regions.places().all {
                place.rest = place.rest.map(|_| Pause::of(Duration::ZERO));
            }
        }
        "probe of geo" => {
            until(event, || servers.state().background.iter().any(|got| got.server == "geo" && got.path == "/readyz"))
                .await;
            if servers.state().modes["geo"] != "hang" {
                until_idle(store).await;
            }
        }
        _ => panic!("no such event: {event}"),
    }
}

async fn tell_call(servers: &Servers, store: &HomewardStore) -> Value {
    let result = call(store).await;
    let mut told = json!({ "asked": servers.asked(), "answered_by": null });
    match result.map_err(|error| error.downcast::<Unavailable>().unwrap().retry_after()) {
        Ok(answer) => told["answered_by"] = answer.body["server"].clone(),
        Err(Some(wait)) => told["retry_after"] = wait.as_secs().into(),
        Err(None) => {}
    }
    told
}

#[actix_web::test]
async fn the_list_is_asked_for_once_without_the_key_outlasts_a_failure_and_is_emptied_by_a_404() {
    let (servers, store) = stage(&["geo"]).await;
    for _ in 0..2 {
        call(&store).await.unwrap();
        until_idle(&store).await;
    }
    let keyed: Vec<_> =
        servers.state().background.iter().map(|got| got.headers.contains_key("authorization")).collect();
    assert_eq!(keyed, [false]);

    for (status, known) in [(503, 4), (404, 1)] {
        servers.set("/regions", ours(status, json!({ "code": "no" })));
        store.regions.places().next_list = Pause::of(Duration::ZERO);
        call(&store).await.unwrap();
        until_idle(&store).await;
        assert_eq!(store.regions.places().all.len(), known);
    }
}

#[actix_web::test]
async fn a_clone_without_discovery_asks_none_of_the_urls_that_its_original_has_learned() {
    let (servers, store) = stage(&["geo"]).await;
    call(&store).await.unwrap();
    until_idle(&store).await;
    servers.set("geo", "reset".into());
    assert!(call(&store.clone().discover(false)).await.is_err());
    assert_eq!(servers.asked(), ["geo", "geo"]);
}

#[actix_web::test]
async fn a_start_and_a_logout_everywhere_have_a_key_of_their_own_which_all_their_requests_share() {
    let (servers, store) = stage(&["east", "west"]).await;
    servers.set("east", ours(503, json!({ "code": "unavailable", "cause": "overloaded" })));
    for _ in 0..2 {
        store.save(Map::new(), &actix_web::cookie::time::Duration::HOUR).await.unwrap();
    }
    store.log_out_everywhere("ada").await.unwrap();
    let keys: Vec<_> = servers.state().calls.iter().map(|got| got.headers["idempotency-key"].clone()).collect();
    let firsts: Vec<_> = keys.iter().filter_map(|key| keys.iter().position(|other| other == key)).collect();
    assert_eq!(firsts, [0, 0, 2, 2, 4, 4]);
}

#[actix_web::test]
async fn a_write_names_the_revision_that_it_read_and_goes_again_without_if_that_has_changed() {
    let changed = ours(409, json!({ "code": "revision_changed" }));
    for (answer, expected) in [(ours(200, json!({})), json!([7])), (changed, json!([7, null]))] {
        let (servers, store) = stage(&["east"]).await;
        servers.state().script = [ours(200, json!({ "revision": 7 })), answer].into();
        let (key, ttl) = ("id".to_owned().try_into().unwrap(), actix_web::cookie::time::Duration::HOUR);
        store.discover(false).update(key, Map::new(), &ttl).await.unwrap();
        let sent: Value = servers.state().calls[1..].iter().map(|got| got.body["revision"].clone()).collect();
        assert_eq!(sent, expected);
    }
}
