//! Requests as real clients, proxies and browsers make them.

use crate::harness::*;

async fn with_cookies(client: &Client, line: &str, sessions: &[&Answer]) -> Answer {
    let cookies: Vec<_> = sessions.iter().map(|session| format!("homeward_session={}", session.id())).collect();
    send(client.request(line).header("cookie", cookies.join("; "))).await
}

#[tokio::test]
async fn javas_client_keeps_one_connection_on_both_ports() {
    let east = shared_node().await;
    let body = json!({ "session_id": east.start(&account("flo"), "tv").await.id() }).to_string();
    for (port, path, status) in
        [(east.public, "sessions/heartbeat", "204\n"), (east.internal, "admin/inspect", "200\n")]
    {
        let printed = program("Heartbeats.java", &[&format!("http://{port}/{path}"), ADMIN_TOKEN, &body]).await;
        assert_eq!(printed, status.repeat(300));
    }
}

#[tokio::test]
async fn caddy_checks_a_websocket_and_nginx_passes_a_bodiless_logout_on() {
    let (east, [at_caddy, at_nginx]) = (shared_node().await, [fresh_address(), fresh_address()]);
    let _caddy =
        caddy(at_caddy, &format!("forward_auth {} {{\nuri /auth/check?policy=web\n}}\nrespond site", east.public))
            .await;
    let _nginx =
        nginx(at_nginx, "http", &format!("listen {at_nginx}; location / {{ proxy_pass http://{}; }}", east.public))
            .await;
    let cookie = format!("homeward_session={}", east.start_in("web", &account("gus"), "browser").await.id());
    let upgrade = || {
        let request = http().get(format!("http://{at_caddy}/chat")).header("cookie", &cookie);
        send(request.header("connection", "Upgrade").header("upgrade", "websocket"))
    };
    assert_eq!(upgrade().await.is(200).text, "site");
    let url = format!("http://{at_nginx}/sessions/logout");
    let curl = ["-s", "--noproxy", "*", "-X", "POST", "-w", "%{http_code}", "-b", &cookie, &url];
    assert_eq!(output(std::process::Command::new("curl").args(curl)), "204");
    upgrade().await.is(401);
}

#[tokio::test]
async fn of_several_cookies_the_live_one_counts_and_a_logout_ends_all() {
    let deployment = deploy_near("").await;
    let [east, _, europe] = deployment.three();
    let [old, live, ended] = &each(0..3, 1, async |n| east.start_in("web", &account("ada"), n).await.is(201)).await[..]
    else {
        panic!()
    };
    europe.with_session("POST /sessions/logout", ended).await.is(204);
    for sessions in [[ended, live], [live, ended]] {
        assert_eq!(
            with_cookies(&europe, "GET /auth/check?policy=web", &sessions).await.is(204).header("homeward-handle"),
            live.handle()
        );
        assert_eq!(with_cookies(&europe, "GET /sessions/current", &sessions).await.is(200).handle(), live.handle());
        with_cookies(&europe, "POST /sessions/heartbeat", &sessions).await.is(204);
    }
    with_cookies(&europe, "POST /sessions/logout", &[ended, old, live]).await.is(204);
    with_cookies(&europe, "GET /auth/check?policy=web", &[ended, old, live]).await.is(401);
}

#[tokio::test]
async fn a_field_in_the_wrong_place_or_spelling_is_obeyed_or_named() {
    let (east, token) = (shared_node().await, token(json!({ "sub": "hal", "license": "acme" })));
    let ask = async |line: &str, body: Value| send(east.request(line).bearer_auth(&token).json(&body)).await;
    let unrelated = json!({ "device_id": "tv", "deviceId": "tv", "date": 1, "session_ip": 1, "app_version": 1 });
    let seat = ask("POST /sessions?policy=seats&utm_source=mail", unrelated).await.is(201);
    assert_eq!(east.with_session("GET /sessions/current", &seat).await.field("policy"), "seats");
    for (line, body, field) in [
        ("POST /sessions", json!({ "device_id": "tv", "Policy": "seats" }), "Policy"),
        ("POST /sessions", json!({ "device_id": "tv", "polcy": "seats" }), "polcy"),
        ("POST /sessions", json!({ "device_id": "tv", "sessionId": seat.id() }), "sessionId"),
        ("POST /sessions", json!({ "deviceId": "tv" }), "deviceId"),
        ("POST /sessions?policy=web", json!({ "device_id": "tv", "policy": "seats" }), "policy"),
        ("POST /sessions?polciy=seats", json!({ "device_id": "tv" }), "polciy"),
        ("POST /sessions?policy[]=seats", json!({ "device_id": "tv" }), "policy[]"),
        ("POST /sessions?session_id=x", json!({ "device_id": "tv" }), "session_id"),
        ("POST /sessions/logout", json!({ "SessionID": seat.id() }), "SessionID"),
        ("GET /sessions?policy=web&policy=seats", json!({}), "policy"),
        ("GET /sessions?pageSize=5", json!({}), "pageSize"),
        ("DELETE /sessions?policy=seats", json!({ "except": seat.handle() }), "except"),
    ] {
        assert_eq!(ask(line, body).await.fails(400, "invalid_request").field("field"), field, "{line}");
    }
    let gzipped =
        east.request("POST /sessions/heartbeat").header("content-encoding", "gzip").body(vec![0x1f, 0x8b, 8, 0]);
    assert_eq!(send(gzipped).await.is(400).field("field"), "Content-Encoding");
    east.heartbeat(&seat).await.is(204);

    ask("POST /sessions", json!({ "device_id": "tv", "session_id": "" })).await.is(201);
    let form = east.request("POST /sessions/logout").header("content-type", "application/x-www-form-urlencoded");
    send(form.body(format!("csrf=abc&session_id={}", seat.id()))).await.is(204);
    east.heartbeat(&seat).await.fails(410, "logout");
}

#[tokio::test]
async fn a_listed_page_may_add_headers_and_an_unlisted_sibling_cannot_log_out() {
    let deployment = deploy_one_near("cors_origins = ['https://*.app.example.com']").await;
    let east = deployment.client(EAST);
    let preflight = east.request("OPTIONS /sessions/heartbeat").header("origin", "https://eu.app.example.com");
    let allowed = send(preflight.header("access-control-request-headers", "content-type,traceparent")).await.is(204);
    assert_eq!(allowed.header("access-control-allow-origin"), "https://eu.app.example.com");
    assert!(allowed.header("access-control-allow-headers").contains("traceparent"));

    let login = east.start_in("web", &account("ada"), "browser").await;
    for (origin, status) in [("https://blog.example.com", 403), ("https://eu.app.example.com", 204)] {
        east.heartbeat(&login).await.is(204);
        let logout = east.request("POST /sessions/logout").header("cookie", format!("homeward_session={}", login.id()));
        send(logout.header("origin", origin).header("sec-fetch-site", "same-site")).await.is(status);
    }
}

#[tokio::test]
async fn pushers_python_sdk_works_with_the_samples_app() {
    let deployment = deploy_one_near("").await;
    let (host, secret) = (
        deployment.client(EAST).public.ip().to_string(),
        deployment.config["apps"]["my-app"]["secret"].as_str().unwrap(),
    );
    let answers: Value = serde_json::from_str(&program("pusher_backend.py", &[&host, "7000", secret]).await).unwrap();
    let cached: Value = serde_json::from_str(answers[3]["cache"]["data"].as_str().unwrap()).unwrap();
    assert_eq!(
        [&answers[2], &cached, &answers[4]],
        [&json!({ "channels": {} }), &json!({ "title": "Grüße" }), &json!({ "users": [] })]
    );
}

#[tokio::test]
async fn each_region_lists_itself_then_its_standbys_and_last_those_that_are_out_of_service() {
    let urls = "regions.us-east.public_url = 'https://east.test'\nregions.us-west.public_url = 'https://west.test/api/'\n\
        regions.eu-west.public_url = 'https://drill:secret@europe.test'";
    let deployment = deploy_near(urls).await;
    let [east, west, europe] = deployment.three();
    let listed = async |client: &Client| send(client.request("GET /regions")).await.is(200).body["regions"].clone();
    let of_east = json!({ "name": EAST, "url": "https://east.test" });
    let of_west = json!({ "name": WEST, "url": "https://west.test/api" });
    assert_eq!([listed(&west).await, listed(&europe).await], [json!([of_west, of_east]), json!([of_east, of_west])]);
    east.change("drain", EAST).await.is(200);
    assert_eq!(listed(&east).await, json!([of_west, of_east]));
}
