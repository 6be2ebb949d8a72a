//! Random sequences of operations, against the Lua scripts and a small model of a pool.

use proptest::{
    prelude::*,
    strategy::ValueTree,
    test_runner::{RngAlgorithm, TestRng, TestRunner},
};

use crate::harness::*;

/// Limits on both sides of eight. A start takes the script's shortcut in a small pool, until a limit is set.
const PLANS: [usize; 4] = [1, 3, 7, 10];

/// `kind`, `channel` and `house`, of which any may be left out.
type Attributes = [Option<u8>; 3];

const RULES: &str = "rules = [{ name = 'live', when = { kind = '0' }, limit = 3 }, \
    { name = 'channel', per = 'channel', limit = 2 }, { name = 'houses', distinct = 'house', limit = 3 }]";

/// The first of [`RULES`] that these sessions could be breaking, whatever they left out.
fn broken_rule(sessions: &[Attributes]) -> Option<&'static str> {
    let count = |place: usize, value| sessions.iter().filter(|own| own[place].is_none_or(|own| own == value)).count();
    let named: std::collections::BTreeSet<_> = sessions.iter().filter_map(|[_, _, house]| *house).collect();
    let houses = named.len() + sessions.iter().filter(|[_, _, house]| house.is_none()).count();
    let verdicts =
        [("live", count(0, 0) > 3), ("channel", (0..8).any(|value| count(1, value) > 2)), ("houses", houses > 3)];
    verdicts.into_iter().find(|(_, is_broken)| *is_broken).map(|(name, _)| name)
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Start(u8, Attributes),
    /// These name a session by its place among all that were started.
    Heartbeat(usize),
    Logout(usize),
    Revoke(usize),
    /// Limits reach past eight, where a pool changes its layout.
    SetLimit(usize),
}

fn step() -> impl Strategy<Value = Step> {
    let value = |count: u8| proptest::option::weighted(0.9, 0..count);
    prop_oneof![
        8 => (0..16_u8, [value(4), value(8), value(4)]).prop_map(|(device, attributes)| Step::Start(device, attributes)),
        4 => (0..100_usize).prop_map(Step::Heartbeat),
        1 => (0..100_usize).prop_map(Step::Logout),
        1 => (0..100_usize).prop_map(Step::Revoke),
        1 => (0..13_usize).prop_map(Step::SetLimit),
    ]
}

#[derive(Default)]
struct Model {
    limit: usize,
    /// Each session's device, and why it ended.
    sessions: Vec<(u8, Option<&'static str>)>,
    /// The live ones, next to be evicted first.
    order: Vec<usize>,
    /// Of each session, under a policy with rules.
    attributes: Vec<Attributes>,
}

impl Model {
    fn end(&mut self, session: usize, reason: &'static str) {
        self.sessions[session].1.get_or_insert(reason);
        self.order.retain(|other| *other != session);
    }

    /// What the pool would hold if the device came in and nobody else left.
    fn beside(&self, device: u8, own: Attributes) -> Vec<Attributes> {
        let others = self.order.iter().filter(|session| self.sessions[**session].0 != device);
        others.map(|session| self.attributes[*session]).chain([own]).collect()
    }

    /// Takes over the evictions that rules made, if there was cause for them and they were enough.
    fn follow_rules(&mut self, device: u8, own: Attributes, evicted: &[(usize, String)]) {
        assert_eq!(broken_rule(&self.beside(device, own)).is_some(), !evicted.is_empty());
        let before = self.beside(device, own);
        for (session, rule) in evicted {
            let [kind, channel, house] = self.attributes[*session];
            let is_counted = match rule.as_str() {
                "live" => kind.is_none_or(|kind| kind == 0) && broken_rule(&before) == Some("live"),
                "channel" => channel.zip(own[1]).is_none_or(|(its, own)| its == own),
                _ => house.is_none() || house != own[2],
            };
            assert!(is_counted, "{rule} has ended {:?} for {own:?}", self.attributes[*session]);
            self.end(*session, "evicted");
        }
        assert_eq!(broken_rule(&self.beside(device, own)), None);
    }

    /// Returns the status. With `has_freed`, a rule has made room already.
    fn start(&mut self, device: u8, rule: &str, has_freed: bool) -> u16 {
        let same = self.order.iter().copied().find(|session| self.sessions[*session].0 == device);
        same.inspect(|same| self.end(*same, "replaced"));
        let refused = self.limit == 0 || rule == "reject" && same.is_none() && self.order.len() >= self.limit;
        let room = self.limit - usize::from(!refused);
        while self.order.len() > room {
            let makes_way = !refused && !has_freed && same.is_none() && self.order.len() == room + 1;
            self.end(self.order[0], if makes_way { "evicted" } else { "plan_change" });
        }
        if refused {
            return 409;
        }
        self.order.push(self.sessions.len());
        self.sessions.push((device, None));
        if same.is_some() { 200 } else { 201 }
    }
}

/// The sessions that a start evicted for a rule, each with the rule's name.
async fn evicted_by_rules(east: &Client, answer: &Answer, started: &[Answer]) -> Vec<(usize, String)> {
    let mut found = Vec::new();
    for handle in answer.body["evicted"].as_array().into_iter().flatten() {
        let place = started.iter().position(|session| handle == session.handle()).unwrap();
        let rule = east.heartbeat(&started[place]).await.field("rule").to_owned();
        found.extend((!rule.is_empty()).then_some((place, rule)));
    }
    found
}

async fn run(east: &Client, rule: &str, has_rules: bool, owner: usize, steps: &[Step]) {
    let policy = if has_rules { format!("ruled_{rule}") } else { rule.into() };
    let limit = PLANS[owner / 3 % PLANS.len()];
    let token = token(json!({ "sub": owner.to_string(), "plan": format!("of{limit}") }));
    let pool = format!("/admin/pools/{policy}/{owner}");
    let (mut model, mut started) = (Model { limit, ..Model::default() }, Vec::new());
    for (done, step) in steps.iter().enumerate() {
        let story = || format!("{policy} after {:?}", &steps[..=done]);
        match *step {
            Step::Start(device, own @ [kind, channel, house]) => {
                let attributes = json!({ "kind": kind, "channel": channel, "house": house });
                let body = json!({ "policy": policy, "device_id": device.to_string(), "attributes": attributes });
                let answer = east.start_with(&token, body).await;
                let is_ruled = has_rules && model.limit > 0;
                let refusal = (is_ruled && rule == "reject").then(|| broken_rule(&model.beside(device, own))).flatten();
                assert_eq!(answer.field("rule"), refusal.unwrap_or_default(), "{}", story());
                if refusal.is_none() {
                    let evicted = evicted_by_rules(east, &answer, &started).await;
                    is_ruled.then(|| model.follow_rules(device, own, &evicted));
                    assert_eq!(answer.status, model.start(device, rule, !evicted.is_empty()), "{}", story());
                }
                model.attributes.extend((answer.status != 409).then_some(own));
                started.extend(Some(answer).filter(|answer| answer.status != 409));
            }
            Step::SetLimit(limit) => {
                east.admin(&format!("PUT {pool}/limit"), json!({ "limit": limit })).await.is(200);
                model.limit = limit;
            }
            _ if started.is_empty() => {}
            Step::Heartbeat(n) => {
                let n = n % started.len();
                assert_eq!(
                    east.heartbeat(&started[n]).await.field("code"),
                    model.sessions[n].1.unwrap_or_default(),
                    "{}",
                    story()
                );
                model.order.sort_by_key(|session| *session == n && rule != "evict_oldest");
            }
            Step::Logout(n) => {
                east.with_session("DELETE /sessions/current", &started[n % started.len()]).await.is(204);
                model.end(n % started.len(), "logout");
            }
            Step::Revoke(n) => {
                east.admin(&format!("DELETE {pool}/sessions/{}", started[n % started.len()].handle()), Value::Null)
                    .await
                    .is(204);
                model.end(n % started.len(), "revoked");
            }
        }
        let live = started
            .iter()
            .zip(&model.sessions)
            .filter(|(_, (_, ending))| ending.is_none())
            .map(|(session, _)| session.handle());
        let listed = east.look(&pool).await;
        let listed = listed["sessions"].as_array().unwrap().iter().map(|session| session["handle"].as_str().unwrap());
        assert_eq!(listed.collect::<Vec<_>>(), live.collect::<Vec<_>>(), "{}", story());
    }
}

#[tokio::test]
async fn scripts_agree_with_the_model() {
    let rules = ["evict_stalest", "evict_oldest", "reject"];
    let plans = PLANS.map(|limit| format!("of{limit} = {limit}")).join(", ");
    let policy = |rule| {
        let limits = format!("at_limit = '{rule}', default_limit = 10, plans = {{ {plans} }}");
        format!("policies.{rule} = {{ {limits} }}\npolicies.ruled_{rule} = {{ {limits}, {RULES} }}\n")
    };
    let deployment = deploy_one_near(&rules.map(policy).concat()).await;
    let mut runner = TestRunner::new_with_rng(Default::default(), TestRng::from_seed(RngAlgorithm::ChaCha, &[7; 32]));
    let cases: Vec<_> =
        (0..108).map(|_| proptest::collection::vec(step(), 20..80).new_tree(&mut runner).unwrap().current()).collect();
    let east = deployment.client(EAST);
    each(cases.iter().enumerate(), 12, async |(case, steps)| {
        run(&east, rules[case % 3], case >= 60, case, steps).await
    })
    .await;
}
