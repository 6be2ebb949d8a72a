//! The requests that users and operators make, each entered into the history.

use std::{
    cell::{RefCell, RefMut},
    rc::Rc,
    time::Duration,
};

use super::{
    faults::Dice,
    history::{Answer, Credential, Doom, Scope, Time, Verdict},
    host::Host,
    issuer,
    parts::{NodeId, REGIONS},
    settings::{PLAN, PROBES, VIEWERS, WEB},
    world::World,
};
use crate::{
    config::Config,
    failover::Change,
    model::{
        error::Error,
        names::{PolicyTag, Pool, Region},
        operation::Selection,
        routing::{Action, Note},
        session::Reason,
        session_id::SessionId,
        time::Micros,
    },
    node::Node,
    sessions::{Application, Caller, Client, RequestContext},
};

/// What docs/operations/faults.md advises for every wait.
const PATIENCE: Duration = Duration::from_secs(25);
const HEARTBEAT_PATIENCE: Duration = Duration::from_secs(2);

/// The world, as the tasks of users and operators share it.
#[derive(Clone)]
pub struct Sim(pub Rc<RefCell<World>>);

#[derive(Clone)]
pub struct Device {
    pub policy: &'static str,
    pub owner: String,
    pub home: usize,
    pub number: usize,
}

pub fn region(place: usize) -> Region {
    REGIONS[place].parse().unwrap()
}

pub fn place_of(region: &Region) -> usize {
    REGIONS.iter().position(|name| *name == region.as_str()).unwrap()
}

impl Device {
    pub fn new(policy: &'static str, home: usize, number: usize) -> Self {
        Self { policy, owner: format!("{policy} of {}", REGIONS[home]), home, number }
    }

    /// The same device of an owner whose pool is in that partition, as long as any node runs that can tell.
    pub fn in_partition(self, partition: u16, world: &World) -> Self {
        let node = world.hosts.iter().flatten().find_map(Host::node);
        let is_there = |owner: &String| {
            node.is_none_or(|node| {
                let (policy, owner) = (PolicyTag::of(self.policy), node.routing.digest(&owner.parse().unwrap()));
                Pool { home: region(self.home), policy, owner }.partition(world.partitions()) == partition
            })
        };
        Self { owner: (0..).map(|marks| self.owner.clone() + &"'".repeat(marks)).find(is_there).unwrap(), ..self }
    }

    fn caller(&self) -> Caller {
        let home_region = Some(REGIONS[self.home].into());
        Caller {
            home_region,
            plan: Some(PLAN.into()),
            is_operator: false,
            ..Caller::operator(self.owner.parse().unwrap())
        }
    }
}

impl Sim {
    pub fn world(&self) -> RefMut<'_, World> {
        self.0.borrow_mut()
    }

    pub fn now(&self) -> Time {
        self.world().now
    }

    pub fn roll<T>(&self, roll: impl FnOnce(&mut Dice) -> T) -> T {
        let has_all_parts = self.world().has_all_parts();
        roll(&mut Dice(&mut self.world().random, has_all_parts))
    }

    pub fn id(&self, credential: usize) -> SessionId {
        self.world().history.credentials[credential].id.clone()
    }

    /// A client that gives up leaves its request to the node.
    pub async fn request<T: 'static>(
        &self,
        ask: &'static str,
        node: NodeId,
        work: impl AsyncFnOnce(&Node, &Config, &mut RequestContext) -> Result<T, Error> + 'static,
    ) -> (Answer, Option<T>) {
        let sent = self.now();
        let reply = self.world().ask(node, async move |node| {
            let mut context = RequestContext::default();
            (work(&node, &node.services.settings.load_full(), &mut context).await, context)
        });
        let patience = if ask == "heartbeat" { HEARTBEAT_PATIENCE } else { PATIENCE };
        let (result, context) = tokio::time::timeout(patience, reply).await.ok().and_then(Result::ok).unzip();
        let verdict = match &result {
            Some(Ok(_)) => Verdict::Done,
            Some(Err(Error::Ended(ending))) => Verdict::Ended(ending.reason),
            Some(Err(Error::Unavailable(fault))) => Verdict::Failed(fault.as_str()),
            Some(Err(error)) => Verdict::Refused(error.code()),
            None => Verdict::Failed("no answer"),
        };
        let RequestContext { degraded, served_by, .. } = context.unwrap_or_default();
        let (degraded, served_by) = (degraded.map(|fault| fault.as_str()), served_by.as_ref().map(place_of));
        let answer = Answer { ask, node, sent, received: self.now(), verdict, degraded, served_by };
        let history = &mut self.world().history;
        if verdict == Verdict::Refused("unauthorized") {
            history.violate(answer.received, "8: a valid token is refused", String::new(), &[&answer]);
        }
        history.answers += 1;
        history.add_to_digest(answer.to_string());
        (answer, result.and_then(Result::ok))
    }

    /// It is in the history from the moment it is sent, since the run may end before its answer.
    async fn doom<T>(
        &self,
        scope: Scope,
        reason: Reason,
        node: NodeId,
        request: impl Future<Output = (Answer, T)>,
    ) -> (Answer, T) {
        let (ask, sent, verdict) = ("a request", self.now(), Verdict::Failed("no answer yet"));
        let answer = Answer { ask, node, sent, received: Time::MAX / 2, verdict, degraded: None, served_by: None };
        let place = self.world().history.dooms.len();
        self.world().history.dooms.push(Doom { scope, reason, answer });
        let (answer, result) = request.await;
        self.world().history.dooms[place].answer = answer.clone();
        (answer, result)
    }

    pub async fn start_unrecorded(
        &self,
        device: &Device,
        sid: Option<String>,
        node: NodeId,
    ) -> (Answer, Option<SessionId>) {
        let (caller, policy, number) = (device.caller(), device.policy, device.number);
        // A probe's key is the first, which every node that has ever reached the issuer knows.
        let issued = if policy == PROBES { Time::ZERO } else { self.now() };
        let token = self.world().has_all_parts().then(|| issuer::token(issued));
        let request = self.request("start", node, async move |node, config, context| {
            if let Some(token) = token {
                node.verifier.verify(&token).await?;
            }
            let request = Application { device_id: number.to_string(), sid, ..Application::default() };
            let client = Client { address: None, user_agent: b"" };
            let policy = &config.policies[policy];
            Ok(node.sessions.starts.start(config, policy, caller, &client, request, context).await?.id)
        });
        request.await
    }

    /// Gives the new credential's place in the history.
    pub async fn start(&self, device: &Device, node: NodeId) -> (Answer, Option<usize>) {
        let Device { policy, owner, number, .. } = device.clone();
        let login = format!("{owner} {number} at {:?}", self.now());
        let request = self.start_unrecorded(device, (policy == WEB).then(|| login.clone()), node);
        let (answer, id) =
            self.doom(Scope::Device(policy, owner.clone(), number), Reason::Replaced, node, request).await;
        let Some(id) = id else { return (answer, None) };
        let safe_since = (answer.is_confirmed() && policy != VIEWERS).then_some(answer.received);
        let (asked_at, answers) = (answer.sent, vec![answer.clone()]);
        let credentials = &mut self.world().history.credentials;
        credentials.push(Credential { id, policy, owner, device: number, login, asked_at, safe_since, answers });
        (answer, Some(credentials.len() - 1))
    }

    pub async fn heartbeat(&self, credential: usize, node: NodeId) -> Answer {
        let id = self.id(credential);
        let request = self.request("heartbeat", node, async move |node, config, context| {
            node.sessions.beats.heartbeat(id.clone(), config.policy_tagged(id.pool.policy).unwrap(), context).await
        });
        let answer = request.await.0;
        self.world().history.credentials[credential].answers.push(answer.clone());
        answer
    }

    /// With when the session started, by its registry's word.
    pub async fn read(&self, credential: usize, node: NodeId) -> (Answer, Option<Micros>) {
        let id = self.id(credential);
        let (answer, found) = self
            .request("read", node, async move |node, _, context| node.sessions.by_id.read(&id, context).await)
            .await;
        self.world().history.credentials[credential].answers.push(answer.clone());
        (answer, found.map(|found| found.session.started_at))
    }

    pub async fn log_out(&self, credential: usize, node: NodeId) -> Answer {
        let id = self.id(credential);
        let request =
            self.request("logout", node, async move |node, _, context| node.sessions.by_id.logout(&id, context).await);
        self.doom(Scope::Credential(credential), Reason::Logout, node, request).await.0
    }

    pub async fn rotate(&self, credential: usize, node: NodeId) -> Option<usize> {
        let id = self.id(credential);
        let request = self.request("rotation", node, async move |node, _, context| {
            node.sessions.by_id.rotate(&id, None, context).await
        });
        let (answer, id) = self.doom(Scope::Credential(credential), Reason::Replaced, node, request).await;
        let credentials = &mut self.world().history.credentials;
        let old = &credentials[credential];
        let safe_since = old.safe_since.filter(|_| answer.is_confirmed());
        // A rotation is no heartbeat.
        let heard = old.answers.iter().filter(|earlier| earlier.ask == "heartbeat" || earlier.ask == "start").cloned();
        let answers = [Answer { verdict: Verdict::Refused("a new ID"), ..answer }].into_iter().chain(heard).collect();
        let (owner, login) = (old.owner.clone(), old.login.clone());
        credentials.push(Credential { id: id?, owner, login, safe_since, answers, ..*old });
        Some(credentials.len() - 1)
    }

    /// One session, or all of the pool.
    pub async fn revoke(&self, device: &Device, credential: Option<usize>, node: NodeId) -> Answer {
        let (policy, caller) = (device.policy, device.caller());
        let (ask, scope, selection) = match credential {
            Some(place) => ("revocation", Scope::Credential(place), Selection::One(self.id(place).handle)),
            None => {
                let all = Selection::All { except: None, started_before: None };
                ("revoke-all", Scope::Pool(policy, device.owner.clone()), all)
            }
        };
        let request = self.request(ask, node, async move |node, config, context| {
            node.sessions.owners.revoke(config, &config.policies[policy], &caller, selection, context).await
        });
        let judged = async {
            let (answer, unreached) = request.await;
            let is_waiting = unreached.flatten().is_some_and(|homes| !homes.is_empty());
            (Answer { verdict: if is_waiting { Verdict::Accepted } else { answer.verdict }, ..answer }, ())
        };
        self.doom(scope, Reason::Revoked, node, judged).await.0
    }

    /// A logout token that names only the login. The provider takes any 200 for a promise.
    pub async fn log_out_at_provider(&self, credential: usize, node: NodeId) -> Answer {
        let login = self.world().history.credentials[credential].login.clone();
        let (sid, issued) = (login.clone(), super::machine::wall_clock(self.now(), 0.0));
        let login_number = credential as u64;
        let request = self.request("logout token", node, async move |node, config, context| {
            let started_before = issued.plus(config.auth.leeway + Duration::from_secs(1));
            let users = [(&config.policies[WEB], None)];
            node.sessions
                .provider_logouts
                .log_out(config, &users, Some(&sid), (started_before, login_number), context)
                .await
        });
        let judged = async {
            let (answer, _) = request.await;
            let is_waiting = answer.verdict == Verdict::Done && answer.degraded.is_some();
            (Answer { verdict: if is_waiting { Verdict::Accepted } else { answer.verdict }, ..answer }, ())
        };
        self.doom(Scope::Login(login), Reason::Revoked, node, judged).await.0
    }

    pub async fn move_owner(&self, owner: &str, to: usize, node: NodeId) -> Answer {
        let name = owner.parse().unwrap();
        let request = self.request("move", node, async move |node, config, context| {
            node.sessions.overrides.move_home(config, &name, &region(to), context).await
        });
        self.doom(Scope::Owner(owner.into()), Reason::Moved, node, request).await.0
    }

    pub async fn change(&self, action: Action, place: usize, node: NodeId) -> Answer {
        let note = Note { by: "the operator".into(), reason: String::new() };
        let change =
            Change { action, region: region(place), note, dry_run: false, force: false, assume_stopped: false };
        self.request(action.as_str(), node, async move |node, _, _| node.failover.changes.change(&change).await).await.0
    }
}
