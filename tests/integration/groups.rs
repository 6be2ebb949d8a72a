//! Watching together.

use crate::harness::*;

const INVITE: &str = "POST /sessions/current/invitations";

async fn join(client: &Client, guest: &str, invited: &Answer) -> Answer {
    client.start_with(&account(guest), json!({ "device_id": guest, "invitation": invited.field("invitation") })).await
}

#[tokio::test]
async fn a_group_takes_one_slot_outlives_its_host_and_ends_as_one() {
    let deployment = deploy_near("policies.devices.group_size = 3").await;
    let ([east, west, europe], ada) = (deployment.three(), token(json!({ "sub": "ada" })));
    east.with_session(INVITE, &east.start_in("full", &ada, "tv").await).await.fails(403, "forbidden");
    let host = east.start(&ada, "tv").await.is(201);
    let invited = east.with_session(INVITE, &host).await.is(201);
    let guests = [join(&europe, "bo", &invited).await.is(201), join(&west, "cy", &invited).await.is(201)];
    assert_eq!(west.resume(&account("bo"), &guests[0]).await.is(200).id(), guests[0].id());
    join(&east, "di", &invited).await.fails(409, "group_full");
    assert_eq!(east.with_token("GET /sessions/count", &ada).await.body["active"], 1);
    assert_eq!(east.with_token("GET /sessions/count", &account("bo")).await.body["active"], 0);

    east.with_session("DELETE /sessions/current", &host).await.is(204);
    europe.change("drain", EAST).await.is(200);
    europe.verdict(&host).await.is(410);
    assert_eq!(
        west.with_session("GET /sessions/current", &guests[1]).await.is(200).body["group"]["leader"],
        guests[0].handle()
    );
    west.with_session(INVITE, &guests[1]).await.fails(403, "forbidden");

    west.start(&ada, "phone").await.is(201);
    each(&guests, 1, async |guest| drop(europe.heartbeat(guest).await.fails(410, "evicted"))).await;
    west.resume(&account("bo"), &guests[0]).await.fails(410, "evicted");
    join(&east, "di", &invited).await.is(410);
}

#[tokio::test]
async fn a_group_lives_while_any_member_heartbeats_and_invitations_expire() {
    let deployment =
        deploy_one_near("policies.devices = { group_size = 3, heartbeat = '1s', ttl = '4s', invitation_ttl = '2s' }")
            .await;
    let east = deployment.client(EAST);
    let host = east.start(&account("ada"), "tv").await.is(201);
    let invited = east.with_session(INVITE, &host).await.is(201);
    let guest = join(&east, "bo", &invited).await.is(201);
    until("the silent host expires", async || {
        east.heartbeat(&guest).await.is(204);
        east.with_session("GET /sessions/current", &host).await.find_field("code") == Some("expired")
    })
    .await;
    east.heartbeat(&guest).await.is(204);
    assert_eq!(join(&east, "cy", &invited).await.fails(400, "invalid_request").field("field"), "invitation");
}

#[tokio::test]
async fn a_host_that_is_refused_a_second_slot_stays_in_its_group() {
    let deployment = deploy_one_near("policies.devices = { group_size = 3, at_limit = 'reject' }").await;
    let (east, ada) = (deployment.client(EAST), token(json!({ "sub": "ada" })));
    let host = east.start(&ada, "tv").await.is(201);
    join(&east, "bo", &east.with_session(INVITE, &host).await.is(201)).await.is(201);
    east.start(&ada, "tv").await.fails(409, "limit_reached");
    east.heartbeat(&host).await.is(204);
}
