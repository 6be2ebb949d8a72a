//! One region loses its way to the store or to a peer, or others lose theirs to it. On the settings that ship.

use std::time::Instant;

use wiremock::{Mock, MockServer, ResponseTemplate, matchers::any};

use crate::harness::*;

async fn deploy_on(global: Store) -> Deployment {
    let settings = "registry.timeout = '1s'\nglobal.timeout = '2s'";
    Plan { settings, global, default_failover: true, twins: true, ..Plan::default() }.start().await
}

fn cut_own_way_to_store(deployment: &Deployment, is_cut: bool) {
    let links = deployment.regions[EAST].nodes().flat_map(|node| &node.links);
    links.filter(|(to, _)| STORE_LINKS.contains(to)).for_each(|(_, link)| link.cut(is_cut));
}

async fn says(client: &Client, status: u16, cause: &str) {
    until(&format!("/readyz gives {status} and {cause}"), async || {
        let answer = send(client.request("GET /readyz")).await;
        answer.status == status && answer.text.contains(cause)
    })
    .await;
}

/// `HOMEWARD_OUTAGE_SECONDS` says for how long.
async fn borrows_a_way(store: Store) {
    let deployment = deploy_on(store).await;
    let [east, west, europe] = deployment.three();
    let traveller = europe.start(&account("traveller"), "tv").await.is(201);
    cut_own_way_to_store(&deployment, true);
    let (began, mut sessions) = (Instant::now(), Vec::new());
    let seconds = std::env::var("HOMEWARD_OUTAGE_SECONDS").map_or(8, |seconds| seconds.parse().unwrap());
    while began.elapsed().as_secs() < seconds {
        let owner = |n| account(format!("{}-{n}", sessions.len()));
        let started = each(deployment.regions[EAST].nodes().enumerate(), 2, async |(n, node)| {
            node.start(&owner(n), "tv").await.is(201)
        })
        .await;
        sessions.extend(started);
    }
    let abroad = east.start(&account("traveller"), "phone").await.is(201);
    assert_eq!(abroad.header("homeward-served-by"), traveller.header("homeward-served-by"));
    says(&east, 200, "global_store_detour").await;
    assert!(deployment.run("region status").await.1.contains("goes through the region"));
    east.change("drain", EAST).await.is(200);
    each(&sessions, 8, async |session| {
        assert_eq!(west.verdict(session).await.is(204).header("homeward-served-by"), WEST)
    })
    .await;
    cut_own_way_to_store(&deployment, false);
    deployment.regions[EAST].node.process.logs("own way to the global store is back").await;
    println!("{} new owners started", sessions.len());
}

#[tokio::test]
async fn a_region_without_its_link_to_a_redis_store_borrows_a_peers() {
    borrows_a_way(Store::Redis).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_region_without_its_links_to_etcd_borrows_a_peers() {
    borrows_a_way(Store::Etcd).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_region_with_no_way_to_the_store_is_not_ready_unless_all_are_alike() {
    let deployment = deploy_on(Store::Redis).await;
    let [east, ..] = deployment.three();
    let tv = east.start(&account("ada"), "tv").await.is(201);
    deployment.cut(|from, to| (from, to) == (EAST, GLOBAL));
    each(deployment.regions[EAST].nodes(), 2, async |node| says(node, 503, "global_store_unreachable").await).await;
    assert_eq!(east.metric("home_trouble", "global_store_unreachable").await, 1.0);
    deployment.cut(|_, to| to == GLOBAL);
    each(deployment.nodes(), 6, async |node| node.ready().await).await;
    for _ in 0..20 {
        each(deployment.nodes(), 6, async |node| send(node.request("GET /readyz")).await.is(200)).await;
        pass(0.5).await;
    }
    east.verdict(&tv).await.is(204);
    until("the command says so", async || {
        deployment.run("region status").await.1.contains("The global store does not answer")
    })
    .await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_region_that_nobody_can_call_gives_its_home_up() {
    let deployment = deploy_on(Store::Redis).await;
    let [east, _, europe] = deployment.three();
    let tv = east.start(&account("ada"), "tv").await.is(201);
    let began = Instant::now();
    [WEST, EUROPE].iter().for_each(|peer| deployment.cut_calls(peer, EAST, true));
    assert_eq!(europe.verdict(&tv).await.is(204).header("homeward-served-by"), WEST);
    println!("the standby serves after {:.1?}", began.elapsed());
    assert_eq!(east.verdict(&tv).await.is(204).header("homeward-served-by"), WEST);
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn one_peers_bad_link_moves_no_home_and_sends_its_clients_elsewhere() {
    let deployment = deploy_on(Store::Redis).await;
    let [east, west, europe] = deployment.three();
    deployment.cut_calls(EUROPE, EAST, true);
    says(&europe, 503, "peer_unreachable").await;
    assert!(east.is_ready().await && west.is_ready().await);
    // Now each region lacks one other, and none would do better.
    deployment.cut_calls(EAST, WEST, true);
    deployment.cut_calls(WEST, EUROPE, true);
    europe.ready().await;
    for _ in 0..30 {
        assert_eq!(each([&east, &west, &europe], 3, async |node| node.is_ready().await).await, [true; 3]);
        pass(0.5).await;
    }
    assert_eq!(west.look("/admin/regions").await["log"], json!([]));
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_node_that_lacks_what_its_twin_has_is_not_ready_and_its_twin_says_so() {
    let deployment = deploy_on(Store::Redis).await;
    let (east, twin) = (deployment.client(EAST), deployment.regions[EAST].twin.as_ref().unwrap());
    // No other region would do better.
    deployment.cut_calls(WEST, EUROPE, true);
    deployment.cut_calls(EUROPE, WEST, true);
    twin.links[WEST].cut(true);
    says(twin, 503, "peer_unreachable").await;
    until("its twin shows it", async || east.row(EAST).await["troubles"].to_string().contains("peer_unreachable"))
        .await;
    assert!(east.is_ready().await);
    twin.links[WEST].cut(false);
    twin.ready().await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_region_that_alone_lacks_an_issuers_new_key_is_not_ready_until_it_has_it() {
    let ([old, new], issuer) = (["old", "new"].map(|id| Signer::new("EdDSA", id)), MockServer::start().await);
    let publish = async |keys: Value| {
        issuer.reset().await;
        Mock::given(any())
            .respond_with(ResponseTemplate::new(200).set_body_json(json!({ "keys": keys })))
            .mount(&issuer)
            .await;
    };
    publish(json!([old.jwk])).await;
    let deployment = deploy(&format!("auth.jwks_url = '{}'", issuer.uri())).await;
    let link = Link::to(&[*issuer.address()], Default::default());
    let west = deployment.add_node(WEST, &[("HOMEWARD__AUTH__JWKS_URL", &format!("http://{}", link.address))]).await;
    west.with_token("GET /sessions", &old.token()).await.is(200);
    link.cut(true);
    publish(json!([old.jwk, new.jwk])).await;
    west.with_token("GET /sessions", &new.token()).await.is(503);
    says(&west, 503, "issuer_unreachable").await;
    link.cut(false);
    west.ready().await;
    west.with_token("GET /sessions", &new.token()).await.is(200);
}
