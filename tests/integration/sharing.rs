//! One session ID on several devices, and all that must not be taken for it.

use rand::{RngExt, SeedableRng, rngs::StdRng};
use wiremock::{Mock, MockServer, ResponseTemplate, matchers::any};

use crate::harness::*;

const FILM: &str = "/films/7/";
const ENDS: &str = ", on_sharing = 'end'";

/// Each client is a device that renews its own token. Gives the first answer other than 204 in three rounds.
async fn take_turns(devices: &[&Client], session: &Answer, mut tokens: Vec<String>) -> Option<Answer> {
    for _ in 0..3 {
        for (device, token) in devices.iter().zip(&mut tokens) {
            let answer = device.present(session, token).await;
            if answer.status != 204 {
                return Some(answer);
            }
            *token = answer.playback_token();
        }
    }
    None
}

#[tokio::test]
async fn devices_that_share_an_id_are_stopped_within_three_heartbeats() {
    let settings = format!(
        "policies.groups.group_size = 2\npolicies.abroad.async_heartbeats = true\n{}",
        ["devices", "groups", "abroad"].map(|policy| playback(policy, "cat", ENDS)).concat()
    );
    let deployment = deploy(&settings).await;
    let [east, west, europe] = deployment.three();
    let cases = [("devices", 2), ("devices", 3), ("devices", 5), ("groups", 2)];
    each(cases.iter().enumerate(), 4, async |(owner, (policy, count))| {
        let devices: Vec<_> = [&east, &europe, &west].into_iter().cycle().take(*count).collect();
        let jwt = viewer(owner, FILM);
        let tv = east.start_in(policy, &jwt, "tv").await.is(201);
        let copied = east.renew(&tv, &tv.playback_token()).await;
        take_turns(&devices, &tv, vec![copied; *count]).await.unwrap().fails(410, "shared");
        east.resume(&jwt, &tv).await.fails(410, "shared");
    })
    .await;

    // A friend who has the JWT too gets a token of their own by resuming, and one who has an old token uses that.
    for has_jwt in [true, false] {
        let tv = east.start(&viewer("ada", FILM), "tv").await.is(201);
        let mut own = tv.playback_token();
        for _ in 0..20 {
            own = east.renew(&tv, &own).await;
        }
        let friends = if has_jwt { europe.resume(&viewer("ada", "/films/8/"), &tv).await } else { tv.clone() };
        let tokens = vec![friends.playback_token(), own];
        take_turns(&[&europe, &east], &tv, tokens).await.unwrap().fails(410, "shared");
    }

    // One of them heartbeats much more often than the other.
    let tv = east.start(&viewer("cy", FILM), "tv").await.is(201);
    let (mut slow, mut fast) = (tv.playback_token(), tv.playback_token());
    for _ in 0..3 {
        for _ in 0..5 {
            fast = east.present(&tv, &fast).await.playback_token();
        }
        slow = east.present(&tv, &slow).await.playback_token();
    }
    east.heartbeat(&tv).await.fails(410, "shared");

    // A player that is made to look unlucky: it sends each token twice, or resumes after each heartbeat.
    for trick in ["first answer", "second answer", "resume"] {
        let jwt = viewer(trick, FILM);
        let tv = east.start(&jwt, "tv").await.is(201);
        let mut tokens = [tv.playback_token(), tv.playback_token()];
        for _ in 0..3 {
            let firsts = each(&tokens, 1, async |token| east.present(&tv, token).await.playback_token()).await;
            let seconds = each(&tokens, 1, async |token| east.present(&tv, token).await.playback_token()).await;
            tokens.clone_from_slice(if trick == "first answer" { &firsts } else { &seconds });
            if trick == "resume" {
                tokens[1] = east.resume(&jwt, &tv).await.playback_token();
            }
        }
        assert_eq!(east.present(&tv, &tokens[0]).await.field("code"), "shared", "{trick}");
    }

    let tv = east.start_in("abroad", &viewer("bo", FILM), "tv").await.is(201);
    let mut tokens = [tv.playback_token(), tv.playback_token()];
    for _ in 0..3 {
        for (device, token) in [&europe, &east].into_iter().zip(&mut tokens) {
            *token = device.present(&tv, token).await.playback_token();
        }
        pass(1.0).await;
    }
    until("the async marks are home", async || europe.heartbeat(&tv).await.find_field("code") == Some("shared")).await;
}

#[tokio::test]
async fn by_default_sharing_is_one_event_and_the_session_plays_on() {
    let receiver = MockServer::start().await;
    Mock::given(any()).respond_with(ResponseTemplate::new(204)).mount(&receiver).await;
    let hook = format!("events.webhooks.ours = {{ url = '{}', secret = '{JWT_SECRET}' }}", receiver.uri());
    let mut deployment = deploy_one_near(&format!("{hook}\n{}", playback("devices", "akamai", ""))).await;
    let east = deployment.client(EAST);
    let tv = east.start(&viewer("ada", FILM), "tv").await.is(201);
    for _ in 0..2 {
        assert!(take_turns(&[&east, &east], &tv, vec![tv.playback_token(); 2]).await.is_none());
    }
    east.with_session("DELETE /sessions/current", &tv).await.is(204);
    let mut kinds = Vec::new();
    until("the ending has arrived", async || {
        let events = receiver.received_requests().await.unwrap();
        kinds = events.iter().map(|event| event.body_json::<Value>().unwrap()["type"].clone()).collect();
        kinds.contains(&json!("session.ended"))
    })
    .await;
    assert_eq!(kinds, ["session.started", "session.shared", "session.ended"]);
    let fields = "local key = redis.call('KEYS', '*')
        for _, name in ipairs(key) do
          if redis.call('TYPE', name).ok == 'hash' and redis.call('HEXISTS', name, 'm') == 1 then
            return redis.call('HLEN', name)
          end
        end";
    assert_eq!(deployment.redis(EAST).primary().ask_exactly(&["EVAL", fields, "0"]), "2", "its trail is left");
}

/// One device, on a bad network and with a page that is reloaded.
async fn struggle(regions: &[Client; 3], policy: &str, seed: u64) {
    let mut random = StdRng::seed_from_u64(seed);
    let jwt = viewer(seed, FILM);
    let tv = regions[0].start_in(policy, &jwt, "tv").await.is(201);
    let mut used = vec![tv.playback_token()];
    for _ in 0..60 {
        let region = &regions[random.random_range(0..3)];
        let last = used.last().unwrap().clone();
        match random.random_range(0..9) {
            // The answer is lost.
            0 => drop(region.renew(&tv, &last).await),
            // A request that was given up long ago arrives after all.
            1 => drop(region.renew(&tv, &used[random.random_range(0..used.len())]).await),
            // The answer to a resume is lost.
            4 => drop(region.resume(&jwt, &tv).await.is(200)),
            // A retry overtakes its first try, and either answer is kept.
            2 => {
                let (first, second) = tokio::join!(region.renew(&tv, &last), regions[0].renew(&tv, &last));
                used.push(if random.random() { first } else { second });
            }
            // The page is loaded again, while the old one's heartbeat is on its way.
            3 => {
                let fresh = region.resume(&jwt, &tv).await.is(200).playback_token();
                used.push(if random.random() { region.renew(&tv, &fresh).await } else { fresh });
                regions[0].renew(&tv, &last).await;
            }
            _ => used.push(region.renew(&tv, &last).await),
        }
    }
    pass(1.0).await;
    regions[0].renew(&tv, used.last().unwrap()).await;
}

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn lost_answers_retries_and_reloads_never_look_like_sharing() {
    let policies = ["devices", "abroad"];
    let settings = policies.map(|policy| playback(policy, "nginx", ENDS)).concat();
    let deployment = deploy(&format!("{settings}policies.abroad.async_heartbeats = true")).await;
    let regions = deployment.three();

    // A slow node delivers a copy of every heartbeat, always three behind.
    let east = &regions[0];
    let tv = east.start(&viewer("ada", FILM), "tv").await.is(201);
    let mut used = vec![tv.playback_token()];
    for step in 0..15_usize {
        used.push(east.renew(&tv, &used[step]).await);
        east.renew(&tv, &used[step.saturating_sub(3)]).await;
    }
    // A page comes back with an old token, while the last one's heartbeat is on its way.
    let mut restored = east.renew(&tv, &used[13]).await;
    east.renew(&tv, &used[15]).await;
    for _ in 0..3 {
        restored = east.renew(&tv, &restored).await;
    }

    each(0..40, 40, async |seed| struggle(&regions, policies[seed as usize % 2], seed).await).await;
}
