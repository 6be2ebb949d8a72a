//! Bad requests, and requests from browsers.

use crate::harness::*;

#[tokio::test]
async fn bad_input_is_named_and_changes_nothing() {
    let (east, token) = (shared_node().await, token(json!({ "sub": "ida" })));
    let tv = east.start(&token, "tv").await.is(201);
    let with = |field: &str, value: Value| json!({ "device_id": "new", field: value }).to_string();
    for (body, status, field) in [
        ("{".into(), 400, "body"),
        ("[]".into(), 400, "body"),
        ("{}".into(), 400, "device_id"),
        (with("device_id", json!(7)), 400, "device_id"),
        (with("device_id", json!("")), 400, "device_id"),
        (with("device_name", json!("a\0b")), 400, "device_name"),
        (with("policy", json!("device")), 400, "policy"),
        (with("end", json!(["nonsense"])), 400, "end[0]"),
        (with("device_name", json!("x".repeat(257))), 413, "device_name"),
        (with("data", json!("x".repeat(16 * 1024))), 413, "data"),
        (format!(r#"{{"device_id":"new","data":{}{}}}"#, "[".repeat(5000), "]".repeat(5000)), 413, "data"),
        (with("padding", json!("x".repeat(70_000))), 413, "the body"),
    ] {
        let code = if status == 400 { "invalid_request" } else { "too_large" };
        let refused = send(east.request("POST /sessions").bearer_auth(&token).body(body)).await.fails(status, code);
        assert_eq!([refused.field("field"), refused.header("content-type")], [field, "application/problem+json"]);
    }
    send(east.request("POST /sessions").json(&json!({ "device_id": "new" }))).await.fails(401, "unauthorized");
    east.with_token("DELETE /sessions?polcy=web", &token).await.fails(400, "invalid_request");
    east.heartbeat(&tv).await.is(204);
}

#[tokio::test]
async fn peer_and_admin_routes_are_absent_from_the_public_port() {
    let east = shared_node().await;
    for line in [
        "GET /admin/regions",
        "POST /peer/v1/enforce",
        "GET /metrics",
        "GET /console",
        "DELETE /admin/pools/devices/ada",
    ] {
        east.with_token(line, ADMIN_TOKEN).await.fails(404, "not_found");
    }
    for request in [
        http().get(format!("http://{}/admin/regions", east.internal)),
        http().post(format!("http://{}/peer/v1/ping", east.internal)),
    ] {
        send(request.bearer_auth(account("jo"))).await.fails(401, "unauthorized");
    }
}

#[tokio::test]
async fn only_listed_origins_and_trusted_proxies_are_believed() {
    let deployment =
        deploy_one_near("cors_origins = ['https://app.example.com']\ntrusted_proxies = ['10.0.0.0/8']").await;
    let (east, token) = (deployment.client(EAST), account("ada"));
    for (origin, allowed) in
        [("https://app.example.com", "https://app.example.com"), ("https://app.example.com.evil.test", "")]
    {
        let preflight = send(east.request("OPTIONS /sessions").header("origin", origin)).await.is(204);
        assert_eq!(preflight.header("access-control-allow-origin"), allowed);
    }
    let request = east.request("POST /sessions").bearer_auth(&token).header("x-forwarded-for", "203.0.113.7");
    let tv = send(request.json(&json!({ "device_id": "tv" }))).await.is(201);
    assert_eq!(east.with_session("GET /sessions/current", &tv).await.field("network"), "127.0.0.0/24");

    // As `sendBeacon` sends them: plain text, and no header of the page's own.
    for (line, status) in
        [("POST /sessions/heartbeat", 204), ("POST /sessions/logout", 204), ("POST /sessions/heartbeat", 410)]
    {
        send(
            east.request(line)
                .header("content-type", "text/plain;charset=UTF-8")
                .body(json!({ "session_id": tv.id() }).to_string()),
        )
        .await
        .is(status);
    }
}
