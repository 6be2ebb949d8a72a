//! Web sessions.

use wiremock::{Mock, MockServer, Request, ResponseTemplate, matchers::any};

use crate::harness::*;

async fn patch(client: &Client, session: &Answer, data: Value) -> Answer {
    send(
        client
            .request("PATCH /sessions/current")
            .header("homeward-session", session.id())
            .json(&json!({ "data": data })),
    )
    .await
}

#[tokio::test]
async fn data_comes_back_as_stored_and_all_patches_survive_a_failover() {
    let mut deployment = deploy_near("failover.takeover_after = '5s'").await;
    let (second, [east, west, europe]) = (deployment.add_node(EAST, &[]).await, deployment.three());
    let data = r#"{"big":123456789012345678901234567890,"small":1.10,"none":[],"empty":{},"text":"李 \u0000 🎉"}"#;
    let body = format!(r#"{{"policy":"web","device_id":"pc","data":{data}}}"#);
    let login = send(east.request("POST /sessions").bearer_auth(account("ada")).body(body)).await.is(201);
    assert!(europe.with_session("GET /sessions/current", &login).await.text.contains(data));

    let clients = [&east, &second, &west, &europe];
    each(0..40, 40, async |n| drop(patch(clients[n % 4], &login, json!({ format!("key{n}"): n })).await.is(200))).await;
    patch(&east, &login, json!({ "more": "x".repeat(16_200) })).await.fails(413, "too_large");
    east.mirrored().await;
    drop(second);
    deployment.kill(EAST);
    europe.verdict(&login).await.is(204);
    let read = europe.with_session("GET /sessions/current", &login).await;
    assert!(
        read.text.contains(&data[..data.len() - 1]) && (0..40).all(|n| read.body["data"][format!("key{n}")] == n),
        "{}",
        read.text
    );
}

#[tokio::test]
async fn reading_extends_the_idle_timeout_but_not_the_lifetime() {
    let deployment = deploy_one_near("policies.web = { heartbeat = '1s', ttl = '3s', max_lifetime = '7s' }").await;
    let (east, ada) = (deployment.client(EAST), account("ada"));
    let (busy, _idle) = (east.start_in("web", &ada, "busy").await, east.start_in("web", &ada, "idle").await);
    until("the idle one has gone", async || {
        east.with_session("GET /sessions/current", &busy).await.is(200);
        east.look("/admin/pools/web/ada").await["active"] == 1
    })
    .await;
    until("the lifetime is over", async || {
        east.with_session("GET /sessions/current", &busy).await.field("code") == "expired"
    })
    .await;
}

#[tokio::test]
async fn logging_out_everywhere_holds_in_a_region_that_did_not_answer() {
    let mut deployment = deploy_near("failover.takeover_after = '8s'").await;
    let (clients, ada) = (deployment.three(), account("ada"));
    let [east, west, europe] = &clients;
    let logins = each(&clients, 1, async |client| client.start_in("web", &ada, client.public).await.is(201)).await;
    assert_eq!(logins.iter().map(|login| login.field("home_region")).collect::<Vec<_>>(), [EAST, WEST, EUROPE]);
    assert_eq!(west.with_token("GET /sessions?policy=web", &ada).await.body["active"], 3);
    east.mirrored().await;
    deployment.kill(EAST);
    assert_eq!(west.with_token("GET /sessions?policy=web", &ada).await.body["unreached"], json!([EAST]));
    assert_eq!(west.with_token("DELETE /sessions?policy=web", &ada).await.is(202).body["unreached"], json!([EAST]));
    each(&logins, 1, async |login| drop(europe.verdict(login).await.fails(410, "revoked"))).await;
}

#[tokio::test]
async fn nginx_protects_a_site_with_the_lines_of_the_guide() {
    let (deployment, site, address) = (deploy_one_near("").await, MockServer::start().await, fresh_address());
    let east = deployment.client(EAST);
    let greet =
        |request: &Request| ResponseTemplate::new(200).set_body_bytes(request.headers["homeward-owner"].as_bytes());
    Mock::given(any()).respond_with(greet).mount(&site).await;
    let guide = std::fs::read_to_string(in_repository("docs/guides/web-sessions.md")).unwrap();
    let lines = guide.split("```nginx").nth(1).unwrap().split("```").next().unwrap();
    let lines = lines
        .replace("127.0.0.1:8081", &east.public.to_string())
        .replace("127.0.0.1:3000", &site.address().to_string());
    let _nginx = nginx(address, "http", &format!("listen {address}; {lines}")).await;
    let visit = async |cookie: &str| {
        send(
            http()
                .post(format!("http://{address}/page"))
                .header("cookie", cookie)
                .header("homeward-owner", "admin")
                .body("form"),
        )
        .await
    };
    let cookie_of = |answer: &Answer| format!("theme=dark; {}", answer.header("set-cookie").split(';').next().unwrap());

    let login = east.start_in("web", &account("ada"), "pc").await.is(201);
    assert!(login.header("set-cookie").contains("; Secure; HttpOnly; SameSite=Lax"));
    assert_eq!(visit(&cookie_of(&login)).await.is(200).text, "ada");
    visit("theme=dark").await.is(401);
    visit(&format!("homeward_session={}", east.start(&account("ada"), "tv").await.id())).await.is(401);

    let rotated = east.with_session("POST /sessions/current/rotate", &login).await.is(200);
    assert_eq!(rotated.handle(), login.handle());
    visit(&cookie_of(&login)).await.is(401);
    visit(&cookie_of(&rotated)).await.is(200);
    east.with_session("DELETE /sessions/current", &rotated).await.is(204);
    visit(&cookie_of(&rotated)).await.is(401);
}
