//! Back-channel logout from an identity provider.

use crate::harness::*;

pub fn logout_token(more: Value) -> String {
    let mut claims = json!({
        "iat": jsonwebtoken::get_current_timestamp(), "aud": "shop",
        "events": { "http://schemas.openid.net/event/backchannel-logout": {} },
    });
    claims.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    token(claims)
}

pub async fn post(client: &Client, token: &str) -> Answer {
    let request = client.request("POST /oidc/backchannel-logout").body(format!("logout_token={token}"));
    send(request.header("content-type", "application/x-www-form-urlencoded")).await
}

async fn log_in(client: &Client, claims: Value, device: &str) -> Answer {
    client.start_in("web", &token(claims), device).await.is(201)
}

#[tokio::test]
async fn a_token_ends_its_login_or_its_user_in_all_regions_and_nothing_else() {
    let deployment = deploy(&format!("{BACKEND}\nauth.logout_audience = 'shop'")).await;
    let [east, west, europe] = deployment.three();
    let sessions = [
        log_in(&west, json!({ "sub": "ada", "sid": "one" }), "a").await,
        europe.backend_start(json!({ "owner": 17, "sid": "one" })).await,
        log_in(&europe, json!({ "sub": "ada", "sid": "two" }), "b").await,
        log_in(&east, json!({ "sub": "ada" }), "c").await,
        log_in(&west, json!({ "sub": "ada", "sid": "three" }), "d").await,
        log_in(&west, json!({ "sub": "bob", "sid": "four" }), "e").await,
        east.start(&token(json!({ "sub": "ada", "sid": "one" })), "tv").await.is(201),
    ];
    let live_after = async |claims: Value| {
        assert_eq!(post(&east, &logout_token(claims)).await.is(200).header("cache-control"), "no-store");
        let live = each(&sessions, 7, async |session| east.verdict(session).await.status == 204).await;
        (0..sessions.len()).filter(|place| live[*place]).collect::<Vec<_>>()
    };
    let long_ago = jsonwebtoken::get_current_timestamp() - 600;
    assert_eq!(live_after(json!({ "sub": "ada", "iat": long_ago })).await, [0, 1, 2, 3, 4, 5, 6]);
    assert_eq!(live_after(json!({ "sid": "one" })).await, [2, 3, 4, 5, 6]);
    assert_eq!(live_after(json!({ "sub": "ada", "sid": "two" })).await, [4, 5, 6]);
    assert_eq!(live_after(json!({ "sub": "ada" })).await, [5, 6]);
    let indexes = deployment.regions.values().map(|region| region.redis.servers[0].ask("KEYS *:logins"));
    assert_eq!(indexes.collect::<String>().matches("logins").count(), 1);
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_login_in_a_lost_region_ends_before_the_standby_confirms_it() {
    let mut deployment = deploy("failover.takeover_after = '3s'").await;
    let [east, _, europe] = deployment.three();
    let ended = log_in(&east, json!({ "sub": "ada", "sid": "one" }), "a").await;
    let spared = log_in(&east, json!({ "sub": "ada", "sid": "two" }), "b").await;
    deployment.kill(EAST);
    post(&europe, &logout_token(json!({ "sid": "one" }))).await.is(200);
    europe.verdict(&ended).await.fails(410, "revoked");
    europe.verdict(&spared).await.is(204);
}

#[tokio::test]
async fn a_logout_token_starts_nothing_and_no_other_token_logs_out() {
    let deployment = deploy_one_near("auth.logout_audience = 'shop'").await;
    let east = deployment.client(EAST);
    let session = log_in(&east, json!({ "sub": "ada" }), "a").await;
    let sound = logout_token(json!({ "sub": "ada" }));
    assert!(east.start(&sound, "tv").await.is(401).field("detail").contains("logout token"));
    east.with_token("GET /sessions", &sound).await.is(401);
    for (wrong, named) in [
        (account("ada"), "events"),
        (logout_token(json!({})), "neither"),
        (logout_token(json!({ "sub": "ada", "nonce": "n" })), "nonce"),
        (logout_token(json!({ "sub": "ada", "aud": "other" })), "logout_audience"),
        (logout_token(json!({ "sub": "ada", "exp": 1 })), "expired"),
        (format!("{}AAAA", &sound[..sound.len() - 4]), "signed"),
    ] {
        let refusal = post(&east, &wrong).await.fails(400, "invalid_request");
        assert!(refusal.field("detail").contains(named), "{}", refusal.text);
    }
    east.heartbeat(&session).await.is(204);
}
