//! The settings of a policy on which all nodes must agree, and the rules for changing them.
//!
//! Files change one node at a time. So these settings are kept in the global store, a node that starts or
//! reloads proposes those of its file, and every node works by what is stored.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use humantime::format_duration;
use serde::{Deserialize, Serialize};

use super::{Config, Home, Policy};
use crate::model::{
    names::{PolicyTag, Region},
    time::Micros,
};

/// For how long sessions without a `max_lifetime` are taken to go by the `heartbeat` that they were told.
const LONG_SESSION: Duration = Duration::from_secs(86_400);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SharedSettings {
    home: Home,
    owner_claim: String,
    mirror: bool,
    heartbeat: Duration,
    ttl: Duration,
    max_lifetime: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Entry {
    terms: SharedSettings,
    /// It was in the file that was proposed last. The others stay, since their sessions may.
    listed: bool,
    /// It has no mirror now, and the mirror may still hold its sessions.
    was_mirrored: bool,
    /// A longer `heartbeat` than the present one, and until when clients may go by it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    earlier_heartbeat: Option<(Duration, Micros)>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Agreed {
    /// Grows with every change.
    pub version: u64,
    /// Grows with a change for which every pool must be gone through.
    pub revision: u64,
    /// The homes that have yet to take the sessions of a policy without a mirror out of it.
    pub unpurged: BTreeSet<Region>,
    policies: BTreeMap<String, Entry>,
}

impl SharedSettings {
    pub(super) fn of(policy: &Policy) -> Self {
        let Policy { home, mirror, heartbeat, ttl, max_lifetime, .. } = *policy;
        Self { home, owner_claim: policy.owner_claim.clone(), mirror, heartbeat, ttl, max_lifetime }
    }

    /// Pools are filed for their next sweep by the timings, and are in the mirror or not.
    fn needs_resync(&self, new: &Self) -> bool {
        let lifetime = |terms: &Self| terms.max_lifetime.unwrap_or(Duration::MAX);
        self.mirror != new.mirror || new.ttl < self.ttl || lifetime(new) < lifetime(self)
    }
}

impl Entry {
    fn earlier_heartbeat(&self) -> Option<(Duration, Micros)> {
        self.earlier_heartbeat.filter(|(_, until)| *until > Micros::wall_clock())
    }

    /// Why live sessions could not follow a change to `new`.
    fn obstacle(&self, new: &SharedSettings, name: &str) -> Option<String> {
        let stranded = "they would stay in pools that no limit or revocation reaches. Add a policy with a new name";
        let told = |heartbeat| format!("their clients were told to heartbeat every {}", format_duration(heartbeat));
        let too_slow = |(heartbeat, _): &(Duration, _)| new.ttl < self.terms.ttl && new.ttl <= *heartbeat;
        let (key, harm) = if self.terms.home != new.home {
            ("home", stranded.into())
        } else if self.terms.owner_claim != new.owner_claim {
            ("owner_claim", stranded.into())
        } else if new.ttl <= self.terms.heartbeat {
            ("ttl", format!("{}. Lower `heartbeat` first, and `ttl` when they have ended", told(self.terms.heartbeat)))
        } else {
            let (heartbeat, until) = self.earlier_heartbeat().filter(too_slow)?;
            ("ttl", format!("{}. Try again after {}", told(heartbeat), until.rfc3339()))
        };
        Some(format!("policies.{name}.{key} cannot change so while the policy may have live sessions: {harm}"))
    }

    fn change_to(&mut self, new: &SharedSettings) {
        if new.heartbeat < self.terms.heartbeat {
            let longest = self.earlier_heartbeat().map_or(Duration::ZERO, |(heartbeat, _)| heartbeat);
            let until = Micros::wall_clock().plus(self.terms.max_lifetime.unwrap_or(LONG_SESSION));
            self.earlier_heartbeat = Some((longest.max(self.terms.heartbeat), until));
        }
        // Only a policy without sessions gets this far with so short a `ttl`.
        self.earlier_heartbeat.take_if(|(heartbeat, _)| new.ttl <= *heartbeat);
        self.terms = new.clone();
    }
}

impl Agreed {
    /// The policies that other nodes have and the file lacks. At a start, that may only mean that the file is old.
    pub(crate) fn omissions(&self, file: &Config) -> BTreeMap<String, String> {
        let omitted = self.policies.iter().filter(|(name, entry)| entry.listed && !file.written.contains_key(*name));
        let cause = |name| format!("policies.{name} is not in this node's file, and may have live sessions");
        omitted.map(|(name, _)| (name.clone(), cause(name))).collect()
    }

    /// The changes in a file that only a policy without sessions can make, by the policy's name.
    pub fn obstacles(&self, file: &Config) -> BTreeMap<String, String> {
        let obstacle = |(name, new): (&String, &SharedSettings)| {
            Some((name.clone(), self.policies.get(name)?.obstacle(new, name)?))
        };
        file.written.iter().filter_map(obstacle).collect()
    }

    /// Takes a file's terms, except for the policies in `refused`.
    pub fn amend(&mut self, file: &Config, refused: &BTreeMap<String, String>) {
        for (name, entry) in &mut self.policies {
            entry.listed = file.written.contains_key(name) || entry.listed && refused.contains_key(name);
        }
        for (name, new) in file.written.iter().filter(|(name, _)| !refused.contains_key(*name)) {
            let added = || Entry { terms: new.clone(), listed: true, was_mirrored: false, earlier_heartbeat: None };
            let entry = self.policies.entry(name.clone()).or_insert_with(added);
            self.revision += u64::from(entry.terms.needs_resync(new));
            if entry.terms.mirror && !new.mirror {
                entry.was_mirrored = true;
                self.unpurged = file.regions.keys().cloned().collect();
            }
            entry.change_to(new);
        }
    }

    /// Notes that a home has gone through its pools for this revision.
    pub fn note_purged(&mut self, home: &Region) {
        if self.unpurged.remove(home) && self.unpurged.is_empty() {
            self.policies.values_mut().for_each(|entry| entry.was_mirrored = false);
        }
    }

    /// The policies whose agreed terms are not those of the file.
    pub fn differences<'a>(&'a self, file: &'a Config) -> impl Iterator<Item = &'a str> {
        let differs = |(name, terms): &(&String, &SharedSettings)| {
            self.policies.get(*name).is_some_and(|entry| entry.terms != **terms)
        };
        file.written.iter().filter(differs).map(|(name, _)| name.as_str())
    }
}

impl Config {
    /// Puts the agreed terms in force instead of the file's.
    pub(crate) fn follow(&mut self, agreed: Agreed) {
        self.absent.clear();
        for (name, Entry { terms, was_mirrored, .. }) in &agreed.policies {
            let policy = match self.policies.get_mut(name) {
                Some(policy) => policy,
                None => self.absent.push_mut(Policy::named(name)),
            };
            policy.home = terms.home;
            policy.owner_claim.clone_from(&terms.owner_claim);
            policy.mirror = terms.mirror && self.global.is_set();
            policy.was_mirrored = *was_mirrored && self.global.is_set();
            policy.heartbeat = terms.heartbeat;
            policy.ttl = terms.ttl;
            policy.max_lifetime = terms.max_lifetime;
        }
        self.agreed = agreed;
    }

    /// For maintenance, which must also treat rightly the pools of a policy that this node's file lacks.
    pub(crate) fn any_policy_tagged(&self, tag: PolicyTag) -> Option<&Policy> {
        self.policy_tagged(tag).or_else(|| self.absent.iter().find(|policy| policy.tag == tag))
    }

    /// The policies that other nodes have been given, and this one has not yet.
    pub(crate) fn awaited_policies(&self) -> impl Iterator<Item = &Policy> {
        self.absent.iter().filter(|policy| self.agreed.policies.get(&policy.name).is_some_and(|entry| entry.listed))
    }
}
