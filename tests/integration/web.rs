//! Web sessions.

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
        east.with_session("GET /sessions/current", &busy).await.find_field("code") == Some("expired")
    })
    .await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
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
async fn the_check_follows_the_cookie_through_a_rotation_and_a_logout() {
    let deployment = deploy_one_near("policies.web.cookie.name = 'connect.sid'").await;
    let east = deployment.client(EAST);
    let check = async |cookie: &str| send(east.request("GET /auth/check?policy=web").header("cookie", cookie)).await;
    let cookie_of = |answer: &Answer| format!("theme=dark; {}", answer.header("set-cookie").split(';').next().unwrap());

    let login = east.start_in("web", &account("ada"), "pc").await.is(201);
    assert!(login.header("set-cookie").contains("; Secure; HttpOnly; SameSite=Lax"));
    assert_eq!(check(&cookie_of(&login)).await.is(204).header("homeward-owner"), "ada");
    check("theme=dark").await.is(401);
    check(&format!("connect.sid={}", east.start(&account("ada"), "tv").await.id())).await.is(401);

    let rotated = east.with_session("POST /sessions/current/rotate", &login).await.is(200);
    assert_eq!(rotated.handle(), login.handle());
    check(&cookie_of(&login)).await.is(401);
    check(&cookie_of(&rotated)).await.is(204);
    east.with_session("DELETE /sessions/current", &rotated).await.is(204);
    check(&cookie_of(&rotated)).await.is(401);
}

#[tokio::test]
async fn a_return_address_stays_on_the_site() {
    let settings =
        "policies.web = { login_url = 'https://login.shop.test/?next={return_to}', cookie.domain = 'shop.test' }";
    let deployment = deploy_one_near(&format!("{BACKEND}\n{settings}")).await;
    let east = deployment.client(EAST);
    let checked =
        async |address: &str| east.backend_start(json!({ "return_to": address })).await.field("return_to").to_owned();
    for own in ["/cart?a=1&b=//c", "https://www.shop.test/cart"] {
        assert_eq!(checked(own).await, own);
    }
    assert_eq!(checked("/é \"x\"").await, "/%C3%A9%20%22x%22");
    for foreign in [
        "/a/../..//evil.test",
        "/%2Fevil.test",
        "//evil.test",
        "/\\evil.test",
        "/\t/evil.test",
        "https://evilshop.test/",
        "https://shop.test@evil.test/",
        "https://shop.test.evil.test/",
        "javascript:alert(1)",
        "evil.test",
    ] {
        assert_eq!(checked(foreign).await, "/", "{foreign}");
    }

    let check = async |host: &str, path: &str, accept: &str| {
        let request = east.request("GET /auth/check?policy=web&redirect=false").header("accept", accept);
        let answer = send(request.header("x-forwarded-host", host).header("x-forwarded-uri", path)).await.is(401);
        answer.header("location").replace("https://login.shop.test/?next=", "")
    };
    assert_eq!(check("www.shop.test", "/a?b=1&c", "text/html").await, "https%3A%2F%2Fwww.shop.test%2Fa%3Fb%3D1%26c");
    assert_eq!(check("evil.test", "/a", "text/html").await, "%2Fa");
    assert_eq!(check("evil.test", "//evil.test", "text/html").await, "%2F");
    assert_eq!(check("www.shop.test", "/a", "application/json").await, "");
}
