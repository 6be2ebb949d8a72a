//! Starts: from a token and a device to a pool's home, and back with a session ID.

use std::net::IpAddr;

use super::{certificates::Certificate, playback::Title, waiting_room::Stay};
use crate::{
    config::{Config, FingerprintPart, Home, OnOutage, Policy},
    model::{
        attributes::{self, Attributes},
        error::Error,
        names::{Digest, Fingerprint, Handle, LoginTag, Owner, Pool, Region},
        network::network_of,
        operation::{Admission, Applicant, Fault, Join, Operation, Outcome, Rights, Standing, Start, TokenUse},
        packing::Writer,
        session::Device,
        session_id::{Invitation, SessionId},
    },
    sessions::{Caller, RequestContext, Sessions, refusal},
};

/// What the connection says of a device.
pub struct Client<'a> {
    pub address: Option<IpAddr>,
    pub user_agent: &'a [u8],
}

#[derive(Default)]
pub struct StartRequest {
    pub device_id: String,
    pub device_type: String,
    pub device_name: String,
    pub data: Option<String>,
    pub end: Vec<Handle>,
    pub resume: Option<SessionId>,
}

/// What only some starts have.
#[derive(Default)]
pub(crate) struct Extras {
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
        Self { playback_token: title.and_then(|title| title.token_for(&self.id)), ..self }
    }
}

impl Sessions {
    pub async fn start(
        &self,
        config: &Config,
        policy: &Policy,
        caller: Caller,
        client: &Client<'_>,
        request: StartRequest,
        context: &mut RequestContext,
    ) -> Result<Started, Error> {
        self.start_with(config, policy, caller, client, (request, Extras::default()), context).await
    }

    pub(crate) async fn start_with(
        &self,
        config: &Config,
        policy: &Policy,
        caller: Caller,
        client: &Client<'_>,
        (mut request, extras): (StartRequest, Extras),
        context: &mut RequestContext,
    ) -> Result<Started, Error> {
        let login = extras.sid.filter(|_| policy.takes_backchannel_logout()).map(|sid| self.login_tag(&sid));
        let machine = policy.gives_certificates().then(|| request.device_id.clone());
        if machine.as_ref().is_some_and(|machine| machine.len() > usize::from(u8::MAX)) {
            return Err(Error::too_many_bytes("device_id", u8::MAX.into()));
        }
        let applicant = self.applicant(policy, caller.holder(), client, &mut request, login);
        // A new title must not inherit what was said of the last one.
        let says_nothing = extras.attributes.is_empty() && extras.playback_path.is_none();
        let attributes = completed(extras.attributes, policy, &applicant);
        let title = Title::of(policy, extras.playback_path, &attributes, client);
        let token_use = title.as_ref().map(Title::token_use);
        if let Some(id) = request.resume.take_if(|id| id.slot != id.handle && id.pool.policy == policy.tag)
            && let Some(resumed) = Box::pin(self.resume_guest(policy, &caller, id, token_use, context)).await?
        {
            return Ok(resumed.with(title));
        }
        let owner = self.routing.digest(&caller.owner);
        // Another owner's ID says nothing about this pool, so the start is a plain one.
        let resume = request.resume.take().filter(|id| id.pool.owner == owner && id.pool.policy == policy.tag);
        let claimed = caller.home_wish(config).filter(|_| policy.home == Home::Owner);
        let wish = resume.as_ref().map(|id| &id.pool.home).or(claimed).unwrap_or(&self.services.region);
        request.end.sort();
        request.end.dedup();
        let mut operation = Operation::Start(Box::new(Start {
            pool: Pool { home: wish.clone(), policy: policy.tag, owner },
            keeps_attributes: resume.is_some() && !policy.rules.is_empty() && says_nothing,
            attributes,
            token_use,
            machine,
            wait: extras.wait,
            applicant,
            rights: if extras.is_from_backend { Rights::Backend } else { caller.rights() },
            owner: caller.owner,
            plan: caller.plan,
            data: request.data,
            end: request.end,
            resume: resume.as_ref().map(|id| (id.handle, id.generation)),
            standing: Standing::Unknown,
            late: false,
            ttl_seconds: extras.ttl_seconds,
            login,
        }));

        // A session that is admitted in an outage cannot be read, which is all that a backend wants it for.
        let mut stay = self.waiting.stay(policy.on_outage == OnOutage::Refuse || extras.is_from_backend);
        let outcome = self.take_home(config, policy, &mut operation, wish, context, &mut stay).await;
        let (unconfirmed, has_answered) = (stay.unconfirmed.take(), outcome.is_ok());
        context.held = stay.end(outcome.is_ok()).or(context.held);
        let Operation::Start(start) = operation else { return Err(Fault::Other.into()) };
        let started = match outcome {
            Ok(Outcome::Admitted(admission)) => {
                let certificate = Certificate::of_start(&start, &admission, policy)
                    .and_then(|made| made.sign(config, policy, extras.nonce));
                let Admission { handle, generation, .. } = admission;
                let kept = resume.filter(|id| (id.handle, id.generation) == (handle, generation));
                let id = kept.unwrap_or_else(|| SessionId { generation, ..SessionId::new(start.pool, handle) });
                Ok(Started { certificate, ..Started::new(id, admission) })
            }
            Ok(outcome) => Err(refusal(outcome)),
            Err(fault) if extras.is_from_backend => Err(fault.into()),
            Err(fault) => Box::pin(self.admit_in_outage(config, policy, *start, resume, fault, context)).await,
        };
        if let Some(id) = unconfirmed.filter(|id| !started.as_ref().is_ok_and(|started| started.id.handle == id.handle))
        {
            Box::pin(self.dispatcher.withdraw(*id, has_answered)).await;
        }
        Ok(started?.with(title))
    }

    /// Has a start decided at its owner's home. Without the directory, only a home with a live session can.
    async fn take_home(
        &self,
        config: &Config,
        policy: &Policy,
        operation: &mut Operation,
        wish: &Region,
        context: &mut RequestContext,
        stay: &mut Stay<'_>,
    ) -> Result<Outcome, Fault> {
        let owner = operation.pool().owner;
        let mut may_have_moved = true;
        loop {
            let placed = self.place(config, policy, owner, wish).await;
            let unknown = placed.as_ref().err().copied();
            // In a crowd, a refusal must cost next to nothing. Only who is watching already is worth asking for.
            if unknown == Some(Fault::Overloaded)
                && !matches!(operation, Operation::Start(start) if start.resume.is_some())
            {
                return Err(Fault::Overloaded);
            }
            if let Operation::Start(start) = operation {
                (start.pool.home, start.standing) = placed.unwrap_or_else(|_| (wish.clone(), Standing::Unknown));
            }
            match (self.dispatcher.persist(operation, context, stay).await?, unknown) {
                (Outcome::NotHome, None) if std::mem::take(&mut may_have_moved) => self.directory.forget(owner),
                (Outcome::NotHome, Some(fault)) => {
                    Box::pin(stay.wait(wish, fault, None)).await.then_some(()).ok_or(fault)?
                }
                (outcome, _) => return Ok(outcome),
            }
        }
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
        let found = match self.inspect(&id, context).await {
            Ok(found)
                if found.session.holder.as_deref() == Some(caller.user.as_ref().unwrap_or(&caller.owner).as_str()) =>
            {
                found
            }
            Err(Error::Ended(ending)) if !ending.reason.is_final() => return Ok(None),
            other => return other.map(|_| None),
        };
        self.unconfirmed_tokens.take(&id, token_use, policy, 1)?;
        self.heartbeat(id.clone(), policy, context).await?;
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
        request: StartRequest,
        context: &mut RequestContext,
    ) -> Result<Started, Error> {
        self.join_with(policy, invitation, guest, client, (request, None), context).await
    }

    pub(crate) async fn join_with(
        &self,
        policy: &Policy,
        invitation: Invitation,
        guest: Owner,
        client: &Client<'_>,
        (mut request, playback_path): (StartRequest, Option<String>),
        context: &mut RequestContext,
    ) -> Result<Started, Error> {
        let title = Title::of(policy, playback_path, &Attributes::default(), client);
        let token_use = title.as_ref().map(Title::token_use);
        let pool = invitation.pool.clone();
        let slot = invitation.slot;
        let applicant = self.applicant(policy, Some(guest), client, &mut request, None);
        match self
            .dispatcher
            .dispatch_or_hold(Operation::Join(Box::new(Join { invitation, applicant, token_use })), context)
            .await?
        {
            Outcome::Admitted(admission) => {
                Ok(Started::new(SessionId { slot, ..SessionId::new(pool, admission.handle) }, admission).with(title))
            }
            outcome => Err(refusal(outcome)),
        }
    }

    /// The owner's home under this policy, which is `wish` unless the directory says otherwise.
    pub(crate) async fn place(
        &self,
        config: &Config,
        policy: &Policy,
        owner: Digest,
        wish: &Region,
    ) -> Result<(Region, Standing), Fault> {
        if !config.has_directory_for(policy) {
            return Ok((wish.clone(), Standing::Anywhere));
        }
        let claim = match self.directory.cached(owner) {
            Some(claim) => claim,
            None => {
                Box::pin(self.directory.look_up_for_start(owner, wish)).await?.ok_or(Fault::GlobalStoreUnavailable)?
            }
        };
        let standing = claim.standing();
        Ok((claim.home, standing))
    }

    pub(super) fn applicant(
        &self,
        policy: &Policy,
        holder: Option<Owner>,
        client: &Client,
        request: &mut StartRequest,
        login: Option<LoginTag>,
    ) -> Applicant {
        let handle = Handle::mint_for(login, self.routing.clocks.now());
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
            parts.raw(&handle.bytes());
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
