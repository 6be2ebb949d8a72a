//! What can be asked of a pool's serving region, and what it can answer.
//!
//! These types cross regions as JSON. Regions upgrade one at a time, so a new field needs a default.

use serde::{Deserialize, Serialize};

pub use super::fault::Fault;
use super::{
    attributes::Attributes,
    names::{Fingerprint, Handle, Hex, LoginTag, Owner, Pool},
    needs::InOutage,
    packing::Writer,
    session::{Device, Ending, Reason, Session},
    session_id::{Invitation, SessionId},
    time::Micros,
};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Operation {
    Start(Box<Start>),
    Join(Box<Join>),
    Heartbeat(SessionId),
    Read(SessionId),
    /// A read that never counts as a heartbeat.
    Inspect(SessionId),
    /// A read that always does.
    Renew(SessionId),
    /// Asks that the session's ending be announced to all regions.
    Watch(SessionId),
    Patch {
        id: SessionId,
        patch: String,
    },
    /// A backend's read. Its `data` is as stored, with the private part.
    ReadPrivate(SessionId),
    /// A backend's change, which is answered likewise.
    Write(Box<Write>),
    Rotate(SessionId),
    Invite(SessionId),
    /// Zero makes the seat an ordinary one again.
    Borrow {
        id: SessionId,
        seconds: u32,
    },
    Logout(SessionId),
    /// Ends a session that was admitted during an outage and cannot be kept.
    Dismiss {
        id: SessionId,
        reason: Reason,
    },
    Revoke(Revoke),
    List(List),
    SetLimit {
        pool: Pool,
        owner: Owner,
        limit: Option<u32>,
    },
    /// Ends all sessions as `moved`, and refuses starts that rest on this claim or an older one.
    MoveOut {
        pool: Pool,
        owner: Owner,
        claim: u64,
    },
}

impl Operation {
    /// Whether its work can grow with the pool.
    pub(crate) fn may_be_long(&self) -> bool {
        matches!(self, Self::Start(_) | Self::Revoke(_) | Self::MoveOut { .. })
    }

    /// Whether an outage gets it a degraded answer, so that it need not wait for long.
    pub(crate) fn is_heartbeat(&self) -> bool {
        self.needs().in_outage == InOutage::Degraded
    }

    /// The session that a start or a join would make.
    pub(crate) fn session_to_be(&self) -> Option<SessionId> {
        match self {
            Self::Start(start) => Some(SessionId::new(start.pool.clone(), start.applicant.handle)),
            Self::Join(join) => Some(SessionId {
                slot: join.invitation.slot,
                ..SessionId::new(self.pool().clone(), join.applicant.handle)
            }),
            _ => None,
        }
    }

    pub(crate) fn renew_handle(&mut self, now: Micros) {
        let (handle, login) = match self {
            Self::Start(start) => (&mut start.applicant.handle, start.login),
            Self::Join(join) => (&mut join.applicant.handle, None),
            _ => return,
        };
        *handle = Handle::with_tail(handle.drawn_tail(), login, now);
    }

    /// The slot whose life it would confirm.
    pub(crate) fn slot(&self) -> Option<Handle> {
        match self {
            Self::Start(start) => start.resume.map(|(handle, _)| handle),
            Self::Join(join) => Some(join.invitation.slot),
            Self::Write(write) => Some(write.id.slot),
            Self::Heartbeat(id)
            | Self::Read(id)
            | Self::ReadPrivate(id)
            | Self::Inspect(id)
            | Self::Renew(id)
            | Self::Watch(id)
            | Self::Patch { id, .. }
            | Self::Rotate(id)
            | Self::Borrow { id, .. }
            | Self::Invite(id) => Some(id.slot),
            _ => None,
        }
    }

    pub fn pool(&self) -> &Pool {
        match self {
            Self::Start(start) => &start.pool,
            Self::Join(join) => &join.invitation.pool,
            Self::Write(write) => &write.id.pool,
            Self::Heartbeat(id)
            | Self::ReadPrivate(id)
            | Self::Read(id)
            | Self::Inspect(id)
            | Self::Renew(id)
            | Self::Watch(id)
            | Self::Patch { id, .. }
            | Self::Rotate(id)
            | Self::Invite(id)
            | Self::Borrow { id, .. }
            | Self::Logout(id)
            | Self::Dismiss { id, .. } => &id.pool,
            Self::Revoke(Revoke { pool, .. })
            | Self::List(List { pool, .. })
            | Self::SetLimit { pool, .. }
            | Self::MoveOut { pool, .. } => pool,
        }
    }
}

/// A device that asks for a session.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Applicant {
    /// Minted by the node that took the request, so that asking twice admits once.
    pub handle: Handle,
    pub fingerprint: Fingerprint,
    pub device: Device,
    /// The user, when that is not the pool's owner.
    pub holder: Option<Owner>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Start {
    pub pool: Pool,
    pub owner: Owner,
    pub plan: Option<String>,
    pub applicant: Applicant,
    pub data: Option<String>,
    pub end: Vec<Handle>,
    /// Whose sessions `end` may name.
    pub rights: Rights,
    pub resume: Option<(Handle, u16)>,
    pub standing: Standing,
    /// Already admitted during an outage, and only now reported.
    pub late: bool,
    /// Its own, in place of the policy's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ttl_seconds: Option<u32>,
    /// The login at the identity provider, whose tag the handle ends in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub login: Option<LoginTag>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token_use: Option<TokenUse>,
    #[serde(default, skip_serializing_if = "Attributes::is_empty")]
    pub attributes: Attributes,
    /// The start names none, so a resumed session keeps those that `attributes` lacks.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub keeps_attributes: bool,
    /// The device's ID, under a policy that gives certificates.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub machine: Option<String>,
    /// Whether it wants a place in the queue, if it says.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub wait: Option<bool>,
}

impl Start {
    /// One that asks for nothing but a slot, wherever its pool is.
    pub(crate) fn plain(pool: Pool, owner: Owner, applicant: Applicant) -> Self {
        Self {
            pool,
            owner,
            applicant,
            plan: None,
            data: None,
            end: Vec::new(),
            rights: Rights::All,
            resume: None,
            standing: Standing::Anywhere,
            late: false,
            ttl_seconds: None,
            login: None,
            token_use: None,
            attributes: Attributes::default(),
            keeps_attributes: false,
            machine: None,
            wait: None,
        }
    }
}

/// What a start gets a playback token for: the title's checksum, then a digest of the title and the network.
pub type TokenUse = Hex<7>;

/// What a heartbeat tells its home of its playback tokens. `lua/lib/trail.lua` follows them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    /// The stamps of the token that it presented, and of the one which that renewed, or 0.
    pub presented: Micros,
    pub parent: Micros,
    /// The stamp of the start that named the title, and a checksum of the title.
    pub title_since: Micros,
    pub title: u16,
}

impl Mark {
    pub(crate) fn write(self, bytes: &mut Writer) -> &mut Writer {
        bytes.uint(7, self.presented.0).uint(7, self.parent.0).uint(7, self.title_since.0).uint(2, self.title)
    }
}

/// A change of a session. What is `None` stays as it is.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Write {
    pub id: SessionId,
    pub public: Option<String>,
    pub private: Option<String>,
    /// The two are merge patches.
    pub merges: bool,
    pub ttl_seconds: Option<u32>,
    /// Nothing changes unless the session still has this one.
    pub revision: Option<u32>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Join {
    pub invitation: Invitation,
    pub applicant: Applicant,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token_use: Option<TokenUse>,
}

/// Why the entry node believes that a start belongs to this home.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Standing {
    /// The policy or the deployment needs no directory.
    Anywhere,
    /// The directory said so, in this incarnation of the global store.
    Claimed { incarnation: u64, claim: u64 },
    /// The directory cannot be read. Only a pool that has live sessions here proves its home.
    Unknown,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Rights {
    All,
    /// Only the sessions that this user started.
    HeldBy(Owner),
    /// All. A release without backends cannot read this, and so refuses a start that it would carry out in part.
    Backend,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Revoke {
    pub pool: Pool,
    pub selection: Selection,
    pub rights: Rights,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Selection {
    One(Handle),
    All {
        except: Option<Handle>,
        started_before: Option<Micros>,
    },
    /// The sessions of one login at the identity provider, and with `or_unknown` those that named no login.
    Login {
        tag: LoginTag,
        or_unknown: bool,
        started_before: Micros,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct List {
    pub pool: Pool,
    pub owner: Owner,
    pub plan: Option<String>,
    /// Asked without the owner's token, so the plan of the pool's last start stands in.
    pub without_token: bool,
    pub started_after: Micros,
    pub page_size: u16,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// A heartbeat was recorded, or a change made.
    Done,
    /// A heartbeat was recorded, and its playback token is of a title that the session has left.
    Superseded,
    /// A revocation found nothing live to end.
    Absent,
    Admitted(Admission),
    LimitReached(Listing),
    Listed(Listing),
    Found(Box<Found>),
    Ended(Ending),
    /// A provisional session that the registry has not heard of yet.
    Awaited,
    Rotated {
        generation: u16,
    },
    Invited {
        expires_at: Micros,
    },
    /// The pool's limit override, for the new home to take over.
    MovedOut {
        limit: Option<u32>,
    },
    /// This is not, or cannot be shown to be, the owner's home.
    NotHome,
    RateLimited {
        retry_after_ms: u64,
    },
    /// The pool has handed out all the playback tokens that it may.
    TooManyTokens {
        retry_after_ms: u64,
    },
    Declined(Decline),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Decline {
    NotYours,
    NotLeader,
    GroupFull,
    InvitationExpired,
    DataTooLarge,
    PrivateTooLarge,
    /// The session has another revision than the write asked for.
    Changed,
    RotatedTooOften,
    UnknownPolicy,
    /// `end` names a borrowed seat.
    Borrowed,
    /// As many seats are borrowed as may be.
    AllBorrowed,
    /// The seat began before its policy gave certificates.
    NoMachine,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Admission {
    pub handle: Handle,
    pub generation: u16,
    pub refreshed: bool,
    pub limit: u32,
    pub active: u32,
    pub evicted: Vec<Handle>,
    /// The session was admitted beyond the limit.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub overage: bool,
    /// It may be in the past.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub borrowed_until: Option<Micros>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    pub limit: u32,
    /// Neither the asker nor the pool knows the owner's plan, so `limit` is only the default.
    #[serde(default)]
    pub is_limit_unknown: bool,
    pub overridden: bool,
    pub active: u32,
    /// When the stalest session ends if it stays silent.
    pub next_lapse_at: Option<Micros>,
    /// Oldest first.
    pub sessions: Vec<Session>,
    pub more: bool,
    /// In a refusal, the rule that caused it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rule: Option<String>,
    /// In a refusal of a machine that waits.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub place: Option<Place>,
}

/// A place in a pool's queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    /// From 1.
    pub position: u32,
    pub ask_again_in_seconds: u32,
}

impl Listing {
    pub(crate) fn why_full(&self) -> String {
        match &self.rule {
            Some(rule) => format!("the rule `{rule}` allows no further session like this one"),
            None if self.active < self.limit => "the free slots are kept for machines that wait".into(),
            None => format!("all {} slots are taken", self.limit),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Found {
    pub session: Session,
    pub owner: String,
    pub data: Option<String>,
    pub revision: u32,
    /// The members of its group, longest present first. That one leads.
    pub members: Vec<Session>,
    /// Its own, in place of the policy's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ttl_seconds: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub machine: Option<String>,
}

/// An outcome, and why it could not be confirmed or made durable if that is so.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Answer {
    pub outcome: Outcome,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub degraded: Option<Fault>,
}

impl From<Outcome> for Answer {
    fn from(outcome: Outcome) -> Self {
        Self { outcome, degraded: None }
    }
}
