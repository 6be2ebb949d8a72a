//! `[[policies.*.rules]]`: limits within a policy's limit.

use serde::Deserialize;

use super::{
    MAX_LIMIT, Policy,
    validate::{Problems, is_plain},
};
use crate::model::{
    attributes::{self, Attributes, MAX_VALUE_BYTES, NAME_RULE},
    packing::Writer,
};

const MOST_RULES: usize = 16;
/// The largest pool under a policy with rules.
pub(crate) const MOST_SLOTS: u32 = 200;

/// How `lua/start/rules.lua` counts the sessions that a rule applies to.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Kind {
    Count,
    Per,
    Distinct,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Count, Self::Per, Self::Distinct];
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Rule {
    name: String,
    when: Attributes,
    per: Option<String>,
    distinct: Option<String>,
    limit: Option<u32>,
}

impl Rule {
    /// Those that it goes by.
    pub fn attributes(&self) -> impl Iterator<Item = &String> {
        self.when.0.keys().chain(&self.per).chain(&self.distinct)
    }

    pub fn write<'a>(&self, bytes: &'a mut Writer) -> &'a mut Writer {
        let (kind, attribute): (_, &str) = match (&self.per, &self.distinct) {
            (Some(attribute), _) => (Kind::Per, attribute),
            (_, Some(attribute)) => (Kind::Distinct, attribute),
            _ => (Kind::Count, ""),
        };
        bytes.sized(1, &self.name).byte(kind as u8).sized(1, attribute);
        bytes.uint(3, self.limit.unwrap_or(0)).sized(2, self.when.pack())
    }

    fn problem(&self) -> Option<String> {
        let is_value = |value: &String| (1..=MAX_VALUE_BYTES).contains(&value.len());
        Some(if !is_plain(&self.name) {
            "needs a name of letters, digits, - and _".into()
        } else if self.limit.is_none_or(|limit| limit > MOST_SLOTS) {
            format!("needs a limit from 0 to {MOST_SLOTS}")
        } else if self.per.is_some() && self.distinct.is_some() {
            "takes `per` or `distinct`, and not both".into()
        } else if self.attributes().next().is_none() {
            "needs `when`, `per` or `distinct`".into()
        } else if let Some(name) = self.attributes().find(|name| !attributes::is_name(name)) {
            format!("names the attribute {name:?}, and a name is {NAME_RULE}")
        } else if self.when.0.len() > attributes::MOST || !self.when.0.values().all(is_value) {
            format!("may have {} values in `when`, each of 1 to {MAX_VALUE_BYTES} bytes", attributes::MOST)
        } else if self.when.0.values().any(|value| value.trim() != value) {
            "has a value in `when` with a space around it, and values are compared exactly".into()
        } else {
            return None;
        })
    }
}

impl Policy {
    pub(crate) fn rule_attributes(&self) -> impl Iterator<Item = &String> {
        self.rules.iter().flat_map(Rule::attributes)
    }

    /// The most slots that one of its pools can have.
    pub(crate) fn largest_limit(&self) -> u32 {
        if self.rules.is_empty() { MAX_LIMIT } else { MOST_SLOTS }
    }
}

impl Problems {
    pub(super) fn rules(&mut self, policy: &Policy) {
        let at = ["policies", &policy.name, "rules"];
        self.require(policy.rules.len() <= MOST_RULES, &at, format!("is over the limit of {MOST_RULES} rules"));
        for (place, rule) in policy.rules.iter().enumerate() {
            let is_repeated = policy.rules[..place].iter().any(|earlier| earlier.name == rule.name);
            if let Some(problem) = rule.problem().or(is_repeated.then(|| "has an earlier one's name".into())) {
                self.require(false, &at, format!("rule {} ({:?}) {problem}", place + 1, rule.name));
            }
        }
        let largest = policy.plans.values().fold(policy.default_limit, |most, limit| most.max(*limit));
        let problem = format!("apply to pools of up to {MOST_SLOTS} slots, and this policy has a limit of {largest}");
        self.require(policy.rules.is_empty() || largest <= MOST_SLOTS, &at, problem);
    }
}
