//! An actix app with the store, against `homeward dev`. HOMEWARD_BIN names the server.

use std::{
    io::{BufRead, BufReader},
    net::{Shutdown, TcpListener, TcpStream},
    process::{Child, Command, Stdio},
    thread,
};

use actix_session::{Session, SessionMiddleware, storage::SessionStore};
use actix_web::{
    App, HttpResponse,
    cookie::{Cookie, Key, time::Duration},
    test, web,
};
use homeward_actix_session::HomewardStore;
use serde_json::{Map, Value, json};

struct Dev {
    process: Child,
    facts: Value,
}

impl Dev {
    fn start(number: u8) -> Self {
        let [a, b, ..] = std::process::id().to_le_bytes();
        let host = format!("127.{a}.{b}.{number}");
        let folder = format!("{}/{host}", env!("CARGO_TARGET_TMPDIR"));
        let mut process = Command::new(std::env::var("HOMEWARD_BIN").expect("HOMEWARD_BIN names the server"))
            .args(["dev", "--json", "--host", &host, "--dir", &folder])
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut line = String::new();
        BufReader::new(process.stdout.take().unwrap()).read_line(&mut line).unwrap();
        Self { process, facts: serde_json::from_str(&line).expect("homeward dev starts") }
    }

    fn store(&self, regions: &[&str]) -> HomewardStore {
        let urls = regions.iter().map(|name| self.facts["regions"][name]["url"].as_str().unwrap());
        HomewardStore::new(urls, self.facts["backend_key"].as_str().unwrap()).unwrap()
    }

    async fn kill(&self, region: &str) {
        let console = self.facts["console"].as_str().unwrap().split("/console").next().unwrap();
        let request =
            reqwest::Client::builder().no_proxy().build().unwrap().post(format!("{console}/dev/regions/{region}/kill"));
        request
            .bearer_auth(self.facts["admin_token"].as_str().unwrap())
            .send()
            .await
            .unwrap()
            .error_for_status()
            .unwrap();
    }
}

impl Drop for Dev {
    fn drop(&mut self) {
        Command::new("sh").args(["-c", &format!("kill {}", self.process.id())]).status().unwrap();
        self.process.wait().unwrap();
    }
}

/// Sets the query's entries, and answers with the session's.
async fn page(session: Session, query: web::Query<Map<String, Value>>) -> HttpResponse {
    query.into_inner().into_iter().for_each(|(key, value)| session.insert(key, value).unwrap());
    HttpResponse::Ok().json(&*session.entries())
}

/// Returns the status, the session's entries, and the cookie if one was set.
async fn visit(
    store: &HomewardStore,
    path: &str,
    cookie: Option<&Cookie<'static>>,
) -> (u16, Value, Option<Cookie<'static>>) {
    let sessions = SessionMiddleware::new(store.clone(), Key::from(&[7; 64]));
    let app = test::init_service(App::new().wrap(sessions).default_service(web::to(page))).await;
    let request =
        cookie.into_iter().fold(test::TestRequest::get().uri(path), |request, cookie| request.cookie(cookie.clone()));
    match test::try_call_service(&app, request.to_request()).await {
        Ok(response) => {
            let cookie = response.response().cookies().next().map(Cookie::into_owned);
            (response.status().as_u16(), test::read_body_json(response).await, cookie)
        }
        Err(error) => (error.as_response_error().status_code().as_u16(), Value::Null, None),
    }
}

#[actix_web::test]
async fn a_login_keeps_the_cart_outlives_the_only_configured_region_and_ends_everywhere() {
    let dev = Dev::start(1);
    let store = dev.store(&["us-east"]);
    let visitor = visit(&store, "/?cart=book", None).await.2.unwrap();
    let user = visit(&store, "/?user_id=ada/1", Some(&visitor)).await.2.unwrap();
    assert_eq!(visit(&store, "/", Some(&visitor)).await.1, json!({}));
    assert_eq!(store.sessions_of("ada/1").await.unwrap().len(), 1);

    dev.kill("us-east").await;
    let (status, entries, _) = visit(&store, "/", Some(&user)).await;
    assert_eq!((status, entries), (200, json!({ "cart": "book", "user_id": "ada/1" })));
    assert_eq!(visit(&dev.store(&["us-east"]), "/", Some(&user)).await, (500, Value::Null, None));

    store.log_out_everywhere("ada/1").await.unwrap();
    assert_eq!(visit(&store, "/", Some(&user)).await.1, json!({}));
}

/// Passes one request on to `url`, and hangs up when the answer begins, which it returns.
fn swallow_answer(listener: TcpListener, url: &str) -> String {
    let (client, _) = listener.accept().unwrap();
    let mut server = TcpStream::connect(url.trim_start_matches("http://")).unwrap();
    let (mut from, mut to) = (client.try_clone().unwrap(), server.try_clone().unwrap());
    thread::spawn(move || std::io::copy(&mut from, &mut to));
    let mut status = String::new();
    BufReader::new(&mut server).read_line(&mut status).unwrap();
    client.shutdown(Shutdown::Both).ok();
    status
}

#[actix_web::test]
async fn a_login_whose_answer_is_lost_makes_one_session() {
    let dev = Dev::start(3);
    let [east, west] =
        ["us-east", "us-west"].map(|name| dev.facts["regions"][name]["url"].as_str().unwrap().to_owned());
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let urls = [format!("http://{}", listener.local_addr().unwrap()), west];
    let lost = thread::spawn(move || swallow_answer(listener, &east));
    let store = HomewardStore::new(urls, dev.facts["backend_key"].as_str().unwrap()).unwrap().discover(false);

    assert_eq!(visit(&store, "/?user_id=ada", None).await.0, 200);
    assert!(lost.join().unwrap().starts_with("HTTP/1.1 20"));
    assert_eq!(store.sessions_of("ada").await.unwrap().len(), 1);
}

#[actix_web::test]
async fn state_comes_back_exactly_and_only_an_ending_reads_as_no_session() {
    let dev = Dev::start(2);
    let store = dev.store(&["us-east"]);
    let hour = Duration::HOUR;
    let Value::Object(state) = json!({ "user_id": 7, "none": null, "deep": { "none": null }, "n": 0.1 + 0.2 }) else {
        unreachable!()
    };
    let key = store.save(Map::new(), &hour).await.unwrap();
    let key = store.update(key, state.clone(), &hour).await.unwrap();
    let text = key.as_ref().to_owned();
    let key = store.update(key, state.clone(), &hour).await.unwrap();
    store.update_ttl(&key, &hour).await.unwrap();
    assert_eq!((key.as_ref(), store.load(&key).await.unwrap()), (&*text, Some(state.clone())));

    let stranger = HomewardStore::new(dev.facts["regions"]["us-east"]["url"].as_str(), &"x".repeat(32)).unwrap();
    assert!(stranger.load(&key).await.is_err());
    for foreign in ["", "abc", "two\nlines"] {
        assert_eq!(store.load(&foreign.to_owned().try_into().unwrap()).await.unwrap(), None);
    }

    store.delete(&key).await.unwrap();
    assert_eq!(store.load(&key).await.unwrap(), None);
    assert!(store.update(key, state, &hour).await.is_err());
    assert!(store.sessions_of("7").await.unwrap().is_empty());
}
