//! Random sequences of operations, against the Lua scripts and a small model of a pool.

use proptest::{
    prelude::*,
    strategy::ValueTree,
    test_runner::{RngAlgorithm, TestRng, TestRunner},
};

use crate::harness::*;

/// Limits on both sides of eight. A start takes the script's shortcut in a small pool, until a limit is set.
const PLANS: [usize; 4] = [1, 3, 7, 10];

#[derive(Clone, Copy, Debug)]
enum Step {
    Start(u8),
    /// These name a session by its place among all that were started.
    Heartbeat(usize),
    Logout(usize),
    Revoke(usize),
    /// Limits reach past eight, where a pool changes its layout.
    SetLimit(usize),
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        8 => (0..16_u8).prop_map(Step::Start),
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
}

impl Model {
    fn end(&mut self, session: usize, reason: &'static str) {
        self.sessions[session].1.get_or_insert(reason);
        self.order.retain(|other| *other != session);
    }

    /// Returns the status.
    fn start(&mut self, device: u8, rule: &str) -> u16 {
        let same = self.order.iter().copied().find(|session| self.sessions[*session].0 == device);
        same.inspect(|same| self.end(*same, "replaced"));
        let refused = self.limit == 0 || rule == "reject" && same.is_none() && self.order.len() >= self.limit;
        let room = self.limit - usize::from(!refused);
        while self.order.len() > room {
            let makes_way = !refused && same.is_none() && self.order.len() == room + 1;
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

async fn run(east: &Client, rule: &str, owner: usize, steps: &[Step]) {
    let limit = PLANS[owner / 3 % PLANS.len()];
    let token = token(json!({ "sub": owner.to_string(), "plan": format!("of{limit}") }));
    let pool = format!("/admin/pools/{rule}/{owner}");
    let (mut model, mut started) = (Model { limit, ..Model::default() }, Vec::new());
    for (done, step) in steps.iter().enumerate() {
        let story = || format!("{rule} after {:?}", &steps[..=done]);
        match *step {
            Step::Start(device) => {
                let answer = east.start_in(rule, &token, device).await;
                assert_eq!(answer.status, model.start(device, rule), "{}", story());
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
    let policy =
        |rule| format!("policies.{rule} = {{ at_limit = '{rule}', default_limit = 10, plans = {{ {plans} }} }}\n");
    let deployment = deploy_one_near(&rules.map(policy).concat()).await;
    let mut runner = TestRunner::new_with_rng(Default::default(), TestRng::from_seed(RngAlgorithm::ChaCha, &[7; 32]));
    let cases: Vec<_> =
        (0..60).map(|_| proptest::collection::vec(step(), 20..80).new_tree(&mut runner).unwrap().current()).collect();
    let east = deployment.client(EAST);
    each(cases.iter().enumerate(), 12, async |(case, steps)| run(&east, rules[case % 3], case, steps).await).await;
}
