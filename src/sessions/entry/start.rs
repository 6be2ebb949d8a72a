//! Starts: from a token and a device to a pool's home, and back with a session ID.

use std::net::IpAddr;

use super::{
    by_id::ById,
    certificates::Certificate,
    dispatch::{Dispatcher, Job},
    heartbeat::Beats,
    homes::{Homes, Placing},
    outage_starts::OutageStarts,
    playback::Title,
    provider_logout::login_tag,
};
use crate::{
    config::{Config, FingerprintPart, Home, OnOutage, Policy},
    model::{
        attributes::{self, Attributes},
        error::Error,
        names::{Fingerprint, Handle, LoginTag, Owner, Pool, Tail},
        network::network_of,
        operation::{Admission, Applicant, Fault, Join, Operation, Outcome, Rights, Standing, Start, TokenUse},
        packing::Writer,
        request_key::RequestKey,
        session::Device,
        session_id::{Invitation, SessionId},
    },
    part::part,
    routing::Routing,
    sessions::{Caller, RequestContext, refusal},
};

/// What the connection says of a device.
pub struct Client<'a> {
    pub address: Option<IpAddr>,
    pub user_agent: &'a [u8],
}

/// All that a start or a join asks for.
#[derive(Default)]
pub(crate) struct Application {
    pub device_id: String,
    pub device_type: String,
    pub device_name: String,
    pub data: Option<String>,
    pub end: Vec<Handle>,
    pub resume: Option<SessionId>,
    pub is_from_backend: bool,
    pub ttl_seconds: Option<u32>,
    /// The identity provider's name for the login.
    pub sid: Option<String>,
    /// Checked already.
    pub playback_path: Option<String>,
    pub attributes: Attributes,
    /// For its certificate.
    pub nonce: Option<String>,
    pub wait: Option<bool>,
    pub key: Option<RequestKey>,
}

pub struct Started {
    pub id: SessionId,
    pub admission: Admission,
    pub playback_token: Option<String>,
    pub certificate: Option<String>,
}

impl Started {
    pub(super) fn new(id: SessionId, admission: Admission) -> Self {
        Self { id, admission, playback_token: None, certificate: None }
    }

    fn with(self, title: Option<Title>) -> Self {
        let title = title.filter(|_| holds_slot(&self.admission));
        Self { playback_token: title.and_then(|title| title.token_for(&self.id)), ..self }
    }
}

/// Not so for a copy of a start whose session has ended since. That gets the ID, and nothing that would open anything.
fn holds_slot(admission: &Admission) -> bool {
    admission.active > 0
}

part! {
    pub(crate) struct Starts {
        uses {
            routing: Routing,
            dispatcher: Dispatcher,
            homes: Homes,
            by_id: ById,
            beats: Beats,
            in_outage: OutageStarts,
        }
    }
}

impl Starts {
    pub async fn start(
        &self,
        config: &Config,
        policy: &Policy,
        caller: Caller,
        client: &Client<'_>,
        mut request: Application,
        context: &mut RequestContext,
    ) -> Result<Started, Error> {
        let login =
            request.sid.take().filter(|_| policy.takes_backchannel_logout()).map(|sid| login_tag(&self.routing, &sid));
        let machine = policy.gives_certificates().then(|| request.device_id.clone());
        if machine.as_ref().is_some_and(|machine| machine.len() > usize::from(u8::MAX)) {
            return Err(Error::too_many_bytes("device_id", u8::MAX.into()));
        }
        let owner = self.routing.digest(&caller.owner);
        let tail = self.tail(policy, &owner.0, caller.user.as_ref(), client, &request);
        let applicant = self.applicant(policy, caller.holder(), client, &mut request, (tail, login));
        // A new title must not inherit what was said of the last one.
        let says_nothing = request.attributes.is_empty() && request.playback_path.is_none();
        let attributes = completed(request.attributes, policy, &applicant);
        let title = Title::of(policy, request.playback_path, &attributes, client);
        let token_use = title.as_ref().map(Title::token_use);
        if let Some(id) = request.resume.take_if(|id| id.is_guest() && id.pool.policy == policy.tag)
            && let Some(resumed) = Box::pin(self.resume_guest(policy, &caller, id, token_use, context)).await?
        {
            return Ok(resumed.with(title));
        }
        // Another owner's ID says nothing about this pool, so the start is a plain one.
        let resume = request.resume.take().filter(|id| id.pool.owner == owner && id.pool.policy == policy.tag);
        let claimed = caller.home_wish(config).filter(|_| policy.home == Home::Owner);
        let nearest =
            self.homes.nearest(config, tail.filter(|_| policy.home == Home::Nearest && resume.is_none())).await;
        let wish = resume.as_ref().map(|id| &id.pool.home).or(claimed).unwrap_or(&nearest);
        request.end.sort();
        request.end.dedup();
        let operation = Operation::Start(Box::new(Start {
            pool: Pool { home: wish.clone(), policy: policy.tag, owner },
            keeps_attributes: resume.is_some() && !policy.rules.is_empty() && says_nothing,
            attributes,
            token_use,
            machine,
            wait: request.wait,
            applicant,
            rights: if request.is_from_backend { Rights::Backend } else { caller.rights() },
            owner: caller.owner,
            plan: caller.plan,
            data: request.data,
            end: request.end,
            resume: resume.as_ref().map(|id| (id.handle, id.generation)),
            standing: Standing::Unknown,
            late: false,
            ttl_seconds: request.ttl_seconds,
            login,
        }));

        // A session that is admitted in an outage cannot be read, which is all that a backend wants it for.
        let may_be_admitted_unasked = policy.on_outage == OnOutage::Admit && !request.is_from_backend;
        let mut job = Job::new(operation).placed_by(Placing { config, policy, wish });
        job.may_be_held &= !may_be_admitted_unasked;
        let outcome = self.dispatcher.send(&mut job, context).await;
        let (Operation::Start(start), has_answered) = (&job.operation, outcome.is_ok()) else {
            return Err(Fault::Other.into());
        };
        let started = match outcome {
            Ok(Outcome::Admitted(admission)) => {
                let certificate = Certificate::of_start(start, &admission, policy)
                    .filter(|_| holds_slot(&admission))
                    .and_then(|made| made.sign(config, policy, request.nonce));
                let Admission { handle, generation, .. } = admission;
                let kept = resume.clone().filter(|id| (id.handle, id.generation) == (handle, generation));
                let id = kept.unwrap_or_else(|| SessionId { generation, ..SessionId::new(start.pool.clone(), handle) });
                Ok(Started { certificate, ..Started::new(id, admission) })
            }
            Ok(outcome) => Err(refusal(outcome)),
            Err(fault) if may_be_admitted_unasked && fault != Fault::Overloaded => {
                Box::pin(self.in_outage.admit(config, policy, start, resume.clone(), fault, context)).await
            }
            Err(fault) => Err(fault.into()),
        };
        self.dispatcher.withdraw(&mut job, started.as_ref().ok().map(|started| started.id.handle), has_answered).await;
        Ok(started?.with(title))
    }

    /// `None` when the start is a plain one after all.
    async fn resume_guest(
        &self,
        policy: &Policy,
        caller: &Caller,
        id: SessionId,
        token_use: Option<TokenUse>,
        context: &mut RequestContext,
    ) -> Result<Option<Started>, Error> {
        let found = match self.by_id.inspect(&id, context).await {
            Ok(found)
                if found.session.holder.as_deref() == Some(caller.user.as_ref().unwrap_or(&caller.owner).as_str()) =>
            {
                found
            }
            Err(Error::Ended(ending)) if !ending.reason.is_final() => return Ok(None),
            other => return other.map(|_| None),
        };
        self.in_outage.tokens.take(&id, token_use, policy, 1)?;
        self.beats.heartbeat(id.clone(), policy, context).await?;
        let limit = policy.group_size.unwrap_or(0).into();
        let active = found.members.len() as u32;
        let admission = Admission {
            handle: id.handle,
            generation: id.generation,
            refreshed: true,
            limit,
            active,
            evicted: Vec::new(),
            overage: false,
            borrowed_until: None,
        };
        Ok(Some(Started::new(id, admission)))
    }

    pub async fn join(
        &self,
        policy: &Policy,
        invitation: Invitation,
        guest: Owner,
        client: &Client<'_>,
        mut request: Application,
        context: &mut RequestContext,
    ) -> Result<Started, Error> {
        let tail = self.tail(policy, &invitation.slot.bytes(), Some(&guest), client, &request);
        let title = Title::of(policy, request.playback_path.take(), &Attributes::default(), client);
        let token_use = title.as_ref().map(Title::token_use);
        let (pool, slot) = (invitation.pool.clone(), invitation.slot);
        let applicant = self.applicant(policy, Some(guest), client, &mut request, (tail, None));
        let admission =
            self.admit(Operation::Join(Box::new(Join { invitation, applicant, token_use })), context).await?;
        Ok(Started::new(SessionId { slot, ..SessionId::new(pool, admission.handle) }, admission).with(title))
    }

    /// A session without an owner, in a pool of its own.
    pub(super) async fn start_visitor(
        &self,
        config: &Config,
        policy: &Policy,
        client: &Client<'_>,
        mut request: Application,
        context: &mut RequestContext,
    ) -> Result<Started, Error> {
        let tail = self.tail(policy, b"", None, client, &request);
        let name = tail.and_then(|tail| tail.last_chunk().copied()).unwrap_or_else(rand::random);
        let pool = Pool::for_visitor(self.homes.nearest(config, tail).await, policy.tag, name);
        let applicant = self.applicant(policy, None, client, &mut request, (tail, None));
        let plain = Start::plain(pool.clone(), Owner::placeholder(), applicant);
        let start = Start { data: request.data, rights: Rights::Backend, ttl_seconds: request.ttl_seconds, ..plain };
        let admission = self.admit(Operation::Start(Box::new(start)), context).await?;
        Ok(Started::new(SessionId::new(pool, admission.handle), admission))
    }

    /// For a session whose home is known, and which no outage admits.
    async fn admit(&self, operation: Operation, context: &mut RequestContext) -> Result<Admission, Error> {
        let mut job = Job::new(operation);
        let outcome = self.dispatcher.send(&mut job, context).await;
        if let Ok(Outcome::Admitted(admission)) = outcome {
            return Ok(admission);
        }
        self.dispatcher.withdraw(&mut job, None, outcome.is_ok()).await;
        Err(refusal(outcome?))
    }

    /// What all copies of a request with a key have in common. A request for another title is no copy.
    fn tail(
        &self,
        policy: &Policy,
        pool: &[u8],
        holder: Option<&Owner>,
        client: &Client,
        request: &Application,
    ) -> Option<Tail> {
        let key = request.key.as_ref()?;
        let is_bound = policy.playback.as_ref().is_some_and(|playback| playback.bind_network);
        let address = client.address.filter(|_| is_bound).map(|address| address.to_string());
        let texts =
            [holder.map(Owner::as_str), Some(&request.device_id), request.playback_path.as_deref(), address.as_deref()];
        let [holder, device, path, address] = texts.map(|text| text.unwrap_or_default().as_bytes());
        let attributes = request.attributes.pack();
        Some(key.draw(self.routing.salt(), &[&policy.tag.0, pool, holder, device, path, address, &attributes]))
    }

    fn applicant(
        &self,
        policy: &Policy,
        holder: Option<Owner>,
        client: &Client,
        request: &mut Application,
        (tail, login): (Option<Tail>, Option<LoginTag>),
    ) -> Applicant {
        let handle = Handle::with_tail(tail, login, self.routing.clocks.now());
        let network = client.address.map(network_of);
        let mut parts = Writer::with_capacity(256);
        parts.sized(1, holder.as_ref().map_or("", |holder| holder.as_str()));
        for part in &policy.fingerprint {
            match part {
                FingerprintPart::DeviceId => parts.sized(4, &request.device_id),
                FingerprintPart::UserAgent => parts.sized(4, client.user_agent),
                FingerprintPart::Network => parts.sized(4, Device { network, ..Device::default() }.pack()),
            };
        }
        if policy.fingerprint.is_empty() {
            parts.raw(&tail.unwrap_or_else(rand::random));
        }
        let fingerprint = Fingerprint::truncate(self.routing.salt().sign(&[b"device:", &parts.finish()]));
        let device = Device {
            kind: std::mem::take(&mut request.device_type),
            name: std::mem::take(&mut request.device_name),
            network,
        };
        Applicant { handle, fingerprint, device, holder }
    }
}

/// Adds the attributes that Homeward knows by itself, where a rule goes by them.
fn completed(mut given: Attributes, policy: &Policy, applicant: &Applicant) -> Attributes {
    for name in policy.rule_attributes() {
        let value = match name.as_str() {
            attributes::NETWORK => applicant.device.network.map(|network| network.to_string()),
            attributes::USER => applicant.holder.as_ref().map(Owner::to_string),
            attributes::DEVICE_TYPE => Some(applicant.device.kind.clone()),
            _ => None,
        };
        given.fill_in(name, value);
    }
    given
}
