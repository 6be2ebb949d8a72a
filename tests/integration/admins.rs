//! Named admin tokens.

use crate::harness::*;

const ANN: &str = "the-key-of-ann-0123456789-0123456789";
const SUPPORT: &str = "the-key-of-support-0123456789-0123456789";

fn admins() -> String {
    format!("admins.ann.key = '{ANN}'\nadmins.support = {{ key = '{SUPPORT}', read_only = true }}")
}

#[tokio::test]
async fn a_read_only_token_is_refused_on_every_route_that_changes_something() {
    let deployment = deploy_one_near(&admins()).await;
    let east = deployment.client(EAST);
    let tv = east.start(&account("ada"), "tv").await.is(201);
    let mut refused = 0;
    for (path, methods) in east.look("/openapi.json").await["paths"].as_object().unwrap() {
        let names = [
            ("{policy}", "devices"),
            ("{owner}", "ada"),
            ("{handle}", tv.handle()),
            ("{name}", EAST),
            ("{action}", "drain"),
        ];
        let path = names.iter().fold(path.clone(), |path, (name, value)| path.replace(name, value));
        for method in methods.as_object().unwrap().keys() {
            let line = format!("{} {path}", method.to_uppercase());
            let body = if method == "get" { Value::Null } else { json!({ "session_id": tv.id() }) };
            let status = east.admin_with(SUPPORT, &line, body.clone()).await.status;
            assert_eq!(status == 403, method != "get" && path != "/admin/inspect", "{line}: {status}");
            refused += usize::from(status == 403);
            east.admin_with(&SUPPORT[1..], &line, body).await.is(401);
        }
    }
    assert!(refused >= 12);
    east.heartbeat(&tv).await.is(204);
    east.with_token("GET /sessions", ANN).await.is(401);
}

#[tokio::test]
async fn the_logs_say_who_did_what_and_a_reload_withdraws_a_token() {
    let mut deployment = deploy_near(&admins()).await;
    let east = deployment.client(EAST);
    let whose = async |token| east.admin_with(token, "GET /admin/whoami", Value::Null).await.body;
    assert_eq!(whose(SUPPORT).await, json!({ "name": "support", "read_only": true }));
    assert_eq!(whose(ADMIN_TOKEN).await, json!({ "name": null, "read_only": false }));

    east.admin_with(ANN, "POST /admin/regions/eu-west/drain", json!({ "by": "support" })).await.is(200);
    east.admin("POST /admin/regions/eu-west/restore", json!({ "by": "bo" })).await.is(200);
    let changes = east.look("/admin/regions").await["log"].take();
    assert_eq!([&changes[0]["by"], &changes[1]["by"]], ["ann (support)", "the shared token (bo)"]);

    let id = east.start(&account("ada"), "tv").await.id().to_owned();
    east.admin_with(ANN, "PUT /admin/pools/devices/ada/limit", json!({ "limit": 3 })).await.is(200);
    east.admin_with(SUPPORT, &format!("DELETE /admin/pools/devices/ada/sessions/{id}"), Value::Null).await.is(403);
    east.admin_with(ANN, "DELETE /admin/owners/forgotten", Value::Null).await;
    let log = deployment.process(EAST).log();
    let has_line = |words: [&str; 3]| log.lines().any(|line| words.iter().all(|word| line.contains(word)));
    assert!(has_line(["\"ann\"", "PUT /admin/pools/devices/ada/limit", "\"ok\""]), "{log}");
    assert!(has_line(["\"support\"", "DELETE /admin/pools", "forbidden"]));
    assert!(has_line(["the shared token", "/restore", "\"ok\""]));
    assert!([ANN, SUPPORT, ADMIN_TOKEN, &id, "forgotten"].iter().all(|secret| !log.contains(secret)), "{log}");

    deployment.configure(&format!("admins.ann.key = '{SUPPORT}'"));
    let (passed, printed) = deployment.run("check --offline").await;
    assert!(!passed && printed.contains("is also another admin's key"), "{printed}");
    deployment.config.remove("admins");
    deployment.reload("").await;
    assert_eq!(whose(ANN).await["status"], 401);
}
