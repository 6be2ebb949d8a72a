//! `DELETE /admin/owners/{owner}`

use futures_util::{SinkExt, StreamExt};
use tokio_tungstenite::{connect_async, tungstenite::Message};

use crate::harness::*;

const NAME: &str = "ada-lovelace";

/// Gives the keys whose name or content holds the text.
const SEARCH: &str = "
    local reads = { string = { 'GET' }, hash = { 'HGETALL' }, set = { 'SMEMBERS' }, zset = { 'ZRANGE', 0, -1 },
        list = { 'LRANGE', 0, -1 }, stream = { 'XRANGE', '-', '+' } }
    local found = {}
    for _, key in ipairs(redis.call('KEYS', '*')) do
        local read = reads[redis.call('TYPE', key).ok]
        if string.find(key .. cmsgpack.pack(redis.call(read[1], key, unpack(read, 2))), ARGV[1], 1, true) then
            found[#found + 1] = key
        end
    end
    return found";

async fn traces(deployment: &Deployment, postgres: &Postgres, name: &str) -> Vec<String> {
    let stores = deployment.regions.values().map(|region| &region.redis).chain([&deployment.global]);
    let keys = stores.map(|redis| redis.servers[0].ask_exactly(&["EVAL", SEARCH, "0", name]));
    let rows = postgres.query(&format!("SELECT id FROM homeward_events AS e WHERE e::text LIKE '%{name}%'")).await;
    keys.filter(|keys| !keys.is_empty()).chain(rows).collect()
}

#[tokio::test]
async fn one_call_ends_an_owners_sessions_and_leaves_the_name_nowhere() {
    let postgres = Postgres::start().await;
    let settings = format!("events.history.postgres_url = '{}'\npolicies.devices.group_size = 3", postgres.url);
    let deployment = deploy(&settings).await;
    assert!(deployment.run("migrate").await.0);
    let ([east, west, europe], ada) = (deployment.three(), token(json!({ "sub": NAME, "license": "acme" })));

    east.start(&ada, "before the move").await.is(201);
    east.admin(&format!("PUT /admin/pools/devices/{NAME}/limit"), json!({ "limit": 3 })).await.is(200);
    east.admin(&format!("PUT /admin/owners/{NAME}/home"), json!({ "home": EUROPE })).await.is(200);
    let (host, colleague) =
        (west.start(&account("bo"), "tv").await.is(201), token(json!({ "sub": "bo", "license": "acme" })));
    let invitation = west.with_session("POST /sessions/current/invitations", &host).await.is(201);
    let own = [
        east.start(&ada, "tv").await,
        west.start_in("web", &ada, "browser").await,
        west.start_in("seats", &ada, "laptop").await,
        west.start_with(&ada, json!({ "device_id": "guest", "invitation": invitation.field("invitation") })).await,
    ];
    let others = [host, west.start_in("seats", &colleague, "desk").await.is(201)];
    let (mut socket, _) = connect_async(format!("ws://{}/ws", europe.public)).await.unwrap();
    socket.send(Message::text(json!({ "type": "auth", "token": ada }).to_string())).await.unwrap();
    socket.next().await.unwrap().unwrap();
    assert!(traces(&deployment, &postgres, NAME).await.len() > 4);

    west.admin(&format!("DELETE /admin/owners/{NAME}"), Value::Null).await.is(204);
    assert_eq!(traces(&deployment, &postgres, NAME).await, [""; 0]);
    assert!(matches!(socket.next().await, Some(Ok(Message::Close(_)))));
    assert_eq!(west.look("/admin/owners/acme/peak?policy=seats").await["peak"], 2);

    // Loading from the mirror and comparing with it bring nothing back.
    for action in ["drain", "restore"] {
        east.change(action, WEST).await.is(200);
        each(&own, 4, async |session| east.verdict(&session.clone().is(201)).await.fails(410, "revoked")).await;
        each(&others, 4, async |session| east.verdict(session).await.is(204)).await;
    }
    assert_eq!(traces(&deployment, &postgres, NAME).await, [""; 0]);
    let again = east.start(&ada, "tv").await.is(201);
    assert_eq!(again.body["limit"], 1);
    assert_eq!(east.with_session("GET /sessions/current", &again).await.field("owner"), NAME);
}

#[tokio::test]
async fn erasing_cannot_be_narrowed_and_takes_the_device_out_of_others_endings() {
    let postgres = Postgres::start().await;
    let deployment = deploy_one_near(&format!("events.history.postgres_url = '{}'", postgres.url)).await;
    assert!(deployment.run("migrate").await.0);
    let east = deployment.client(EAST);
    let seat = east.start_in("seats", &token(json!({ "sub": "bo", "license": "acme" })), "desk").await.is(201);
    let manager = token(json!({ "sub": NAME, "license": "acme", "scope": "sessions:manage" }));
    let body = json!({ "policy": "seats", "device_id": "d", "device_name": "Zebra", "end": [seat.handle()] });
    let own = east.start_with(&manager, body).await.is(201);
    let story = async || east.admin(&format!("GET /admin/history/{}", seat.handle()), Value::Null).await.text;
    until("the ending is in the history", async || story().await.contains("Zebra")).await;

    for (rest, body, field) in [
        ("?dry_run=true", Value::Null, "dry_run"),
        ("", json!({ "dryRun": true }), "dry_run"),
        ("/history?policy=web", Value::Null, "policy"),
    ] {
        let refused = east.admin(&format!("DELETE /admin/owners/{NAME}{rest}"), body).await;
        assert_eq!(refused.is(400).field("field"), field);
    }
    east.heartbeat(&own).await.is(204);
    east.admin(&format!("DELETE /admin/owners/{NAME}"), Value::Null).await.is(204);
    assert!(story().await.contains("session.ended") && !story().await.contains("Zebra"));
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_region_that_does_not_answer_makes_the_call_fail_until_it_is_repeated() {
    let deployment = deploy("").await;
    let ([east, _, europe], erase) = (deployment.three(), format!("DELETE /admin/owners/{NAME}"));
    let sessions =
        each([&east, &europe], 2, async |client| client.start_in("web", &account(NAME), "browser").await.is(201)).await;
    deployment.cut(|from, to| from == EUROPE && to != GLOBAL);
    east.admin(&erase, Value::Null).await.fails(503, "unavailable");
    east.heartbeat(&sessions[0]).await.fails(410, "revoked");
    deployment.cut(|_, _| false);
    until("it succeeds", async || east.admin(&erase, Value::Null).await.status == 204).await;
    europe.heartbeat(&sessions[1]).await.fails(410, "revoked");
    assert_eq!(deployment.regions[EUROPE].redis.servers[0].ask_exactly(&["EVAL", SEARCH, "0", NAME]), "");
}
