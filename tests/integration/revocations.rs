//! Guarantee 4 from afar: what was acknowledged or accepted holds, whatever happens next.

use crate::harness::*;

const QUICK: &str = "failover.takeover_after = '4s'\npeers.timeout = '1s'";

async fn read(client: &Client, session: &Answer) -> Answer {
    client.with_session("GET /sessions/current", session).await
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_home_behind_a_cut_link_never_confirms_what_was_accepted_as_revoked() {
    let deployment = deploy(QUICK).await;
    let [east, _, europe] = deployment.three();
    let sessions = each(0..20, 20, async |n| east.start(&account(n), "tv").await.is(201)).await;
    deployment.cut(|from, to| (from, to) == (EAST, EUROPE));
    each(sessions.iter().enumerate(), 3, async |(n, session)| {
        europe.with_token("DELETE /sessions", &account(n)).await.is(202);
        east.heartbeat(session).await.fails(410, "revoked");
    })
    .await;
}

#[tokio::test]
async fn a_home_without_the_store_gets_its_revocations_from_its_successor() {
    let deployment = deploy(QUICK).await;
    let ([east, _, europe], ada) = (deployment.three(), account("ada"));
    let tv = east.start(&ada, "tv").await.is(201);
    deployment.cut(|from, to| from == EAST && [EUROPE, GLOBAL].contains(&to));
    europe.with_token("DELETE /sessions", &ada).await.is(202);
    until("it is revoked", async || read(&east, &tv).await.find_field("code") == Some("revoked")).await;
}

#[tokio::test]
async fn a_node_that_wakes_looks_at_the_queue_before_it_confirms() {
    let mut deployment = deploy("peers.timeout = '500ms'").await;
    let ([east, _, europe], ada) = (deployment.three(), account("ada"));
    let tv = east.start(&ada, "tv").await.is(201);
    deployment.process(EAST).signal(Signal::STOP);
    europe.with_token("DELETE /sessions", &ada).await.is(202);
    let wake = async {
        pass(0.1).await;
        deployment.process(EAST).signal(Signal::CONT);
    };
    tokio::join!(read(&east, &tv), wake).0.fails(410, "revoked");
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn an_acknowledged_rotation_outlives_its_region_and_crowds_out_nobody() {
    let mut deployment = Plan { settings: QUICK, store: Some(150), ..Plan::default() }.start().await;
    let ([east, west, _], ada) = (deployment.three(), token(json!({ "sub": "ada", "plan": "premium" })));
    let sessions = each(0..3, 1, async |n| east.start(&ada, n).await.is(201)).await;
    east.mirrored().await;
    east.with_session("DELETE /sessions/current", &sessions[2]).await.is(204);
    let rotated = east.with_session("POST /sessions/current/rotate", &sessions[0]).await.is(200);
    deployment.kill(EAST);
    assert!(rotated.is_confirmed());
    west.verdict(&rotated).await.is(204);
    west.verdict(&sessions[0]).await.fails(410, "replaced");
    west.verdict(&sessions[1]).await.is(204);
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_logout_that_a_takeover_overtakes_is_not_acknowledged_as_safe() {
    let settings = format!("{QUICK}\nglobal.timeout = '30s'");
    let mut deployment = Plan { settings: &settings, store: Some(400), ..Plan::default() }.start().await;
    let ([east, west, _], ada) = (deployment.three(), account("ada"));
    let [tv, login] = [east.start(&ada, "tv").await.is(201), east.start_in("web", &ada, "pc").await.is(201)];
    east.mirrored().await;
    let pause = async {
        // By then the registry has decided, and the mirror has not answered.
        pass(0.15).await;
        deployment.process(EAST).signal(Signal::STOP);
        west.verdict(&tv).await.is(204);
        deployment.process(EAST).signal(Signal::CONT);
    };
    let (logout, ()) = tokio::join!(east.with_session("DELETE /sessions/current", &login), pause);
    assert!(logout.is(204).is_degraded());
}

#[tokio::test]
async fn regions_that_are_out_of_reach_do_not_hide_that_a_revocation_missed_the_mirror() {
    let deployment = deploy("peers.timeout = '1s'\nglobal.timeout = '1s'").await;
    let (east, ada) = (deployment.client(EAST), account("ada"));
    let login = east.start_in("web", &ada, "browser").await.is(201);
    deployment.cut(|from, _| from == EAST);
    let revoked = east.with_token(&format!("DELETE /sessions/{}?policy=web", login.handle()), &ada).await.is(204);
    assert_eq!(revoked.header("homeward-degraded"), "global_store_unavailable");
}
