//! Reads what users were told, and finds where guarantees 1, 4 and 5 were broken.
//!
//! Every exception here is one that docs/reference/guarantees.md states.

use std::{collections::BTreeMap, time::Duration};

use super::{
    history::{Answer, Credential, Doom, History, Scope, Time, Verdict},
    parts::REGIONS,
    settings::{HEARTBEAT, SEAT_LIMIT, SEATS},
};
use crate::model::session::Reason;

/// A client that gets no 204 for longer has not kept heartbeating.
const LONGEST_GAP: Duration = HEARTBEAT.saturating_mul(3);
/// A request that failed may take effect for as long as the faults can delay a call.
const IN_DOUBT: Duration = Duration::from_secs(45);
/// How long after the store is back a node may still be waiting for a call that was lost.
const AFTERMATH: Duration = Duration::from_secs(3);

type Finding<'a> = (&'static str, &'a Credential, Vec<&'a Answer>);

pub fn check(history: &mut History) {
    let each = history.credentials.iter().enumerate().flat_map(|(place, credential)| {
        let dooms: Vec<_> = history.dooms.iter().filter(|doom| is_in(&doom.scope, place, credential)).collect();
        [live_after_its_ending(history, credential, &dooms), ended_for_no_reason(history, credential, &dooms)]
    });
    let found = each.flatten().chain(over_the_limit(history)).map(|(rule, credential, answers)| {
        let Credential { id, owner, policy, .. } = credential;
        (rule, format!("{} of {owner} under {policy}", id.handle), answers.into_iter().cloned().collect::<Vec<_>>())
    });
    for (rule, detail, answers) in found.collect::<Vec<_>>() {
        history.violate(answers.last().unwrap().received, rule, detail, &answers.iter().collect::<Vec<_>>());
    }
}

fn is_in(scope: &Scope, place: usize, credential: &Credential) -> bool {
    let Credential { policy, owner, device, login, .. } = credential;
    match scope {
        Scope::Credential(its) => *its == place,
        Scope::Device(a, b, c) => (a, b, c) == (policy, owner, device),
        Scope::Pool(a, b) => (a, b) == (policy, owner),
        Scope::Owner(its) => its == owner,
        Scope::Login(its) => its == login,
    }
}

/// Whether the region may have lacked the store at some time between the two.
fn lacked_store(history: &History, region: usize, from: Time, to: Time) -> bool {
    let overlaps = |began: Time, ended: Time| began <= to && from < ended.saturating_add(AFTERMATH);
    history.faults.iter().any(|(fault, began, ended)| fault.parts_from_store(region) && overlaps(*began, *ended))
}

fn proves_life(answer: &Answer) -> bool {
    answer.is_confirmed() && matches!(answer.ask, "read" | "heartbeat")
}

fn live_after_its_ending<'a>(history: &History, credential: &'a Credential, dooms: &[&'a Doom]) -> Option<Finding<'a>> {
    dooms.iter().find_map(|Doom { answer: ending, reason, scope }| {
        let is_promised = match ending.verdict {
            Verdict::Accepted => true,
            _ => ending.is_confirmed() && (*reason != Reason::Replaced || matches!(scope, Scope::Credential(_))),
        };
        let is_excused = |later: &Answer| {
            let could_not_know = |region| lacked_store(history, region, later.sent, later.received);
            ending.verdict == Verdict::Accepted && later.served_by.is_some_and(could_not_know)
        };
        let is_meant = is_promised && *reason != Reason::Moved && credential.answers[0].received <= ending.sent;
        let mut later = credential.answers.iter().filter(|answer| is_meant && answer.sent > ending.received);
        let alive = later.find(|answer| proves_life(answer) && !is_excused(answer))?;
        Some(("4: live after its ending", credential, vec![&credential.answers[0], ending, alive]))
    })
}

/// Whether the request can have ended a session that was asked for at that time.
fn may_reach(history: &History, doom: &Doom, asked_at: Time) -> bool {
    let Answer { verdict, received, .. } = doom.answer;
    asked_at <= received
        || matches!(verdict, Verdict::Failed(_)) && asked_at < received + IN_DOUBT
        || verdict == Verdict::Accepted
            && (0..REGIONS.len()).any(|region| lacked_store(history, region, received, asked_at))
}

fn ended_for_no_reason<'a>(history: &History, credential: &'a Credential, dooms: &[&'a Doom]) -> Option<Finding<'a>> {
    let (gone, reason) = credential.answers.iter().find_map(|answer| match answer.verdict {
        Verdict::Ended(reason) => Some((answer, reason)),
        _ => None,
    })?;
    let explains = |doom: &&Doom| {
        let is_own_start = matches!(doom.scope, Scope::Device(..)) && doom.answer.sent == credential.asked_at;
        !is_own_start && doom.answer.sent <= gone.received && may_reach(history, doom, credential.asked_at)
    };
    if dooms.iter().any(explains) || credential.safe_since.is_none() {
        return None;
    }
    let is_heard =
        |answer: &&Answer| answer.verdict == Verdict::Done && answer.ask != "read" && answer.sent < gone.sent;
    let mut heard: Vec<_> = credential.answers.iter().filter(is_heard).collect();
    heard.drain(..heard.iter().rposition(|answer| proves_life(answer)).unwrap_or(0));
    heard.push(gone);
    match reason {
        Reason::Expired if heard.windows(2).any(|pair| pair[1].received - pair[0].sent > LONGEST_GAP) => None,
        Reason::Expired => Some(("5: expired although it kept heartbeating", credential, heard)),
        _ => {
            let last_doom = dooms.iter().rfind(|doom| doom.answer.sent < credential.asked_at).map(|doom| &doom.answer);
            let answers = last_doom.into_iter().chain([&credential.answers[0], gone]).collect();
            Some(("5: ended although nobody asked for that", credential, answers))
        }
    }
}

/// A seat is live from the answer that made it durable until the last request that found it so.
fn over_the_limit(history: &History) -> Option<Finding<'_>> {
    let mut pools: BTreeMap<_, BTreeMap<_, (&Credential, &Answer, &Answer)>> = BTreeMap::new();
    for (place, credential) in history.credentials.iter().enumerate() {
        // An ending that was not acknowledged may have freed the slot, and been undone.
        let dooms = history.dooms.iter().filter(|doom| is_in(&doom.scope, place, credential));
        let dooms = dooms.filter(|doom| doom.answer.sent != credential.asked_at);
        let dooms = dooms.filter(|doom| may_reach(history, doom, credential.asked_at));
        let doomed_at = dooms.map(|doom| doom.answer.sent).min().unwrap_or(Time::MAX);
        let last = credential.answers.iter().rfind(|answer| proves_life(answer) && answer.received < doomed_at);
        if let Some(last) = last.filter(|_| credential.policy == SEATS && credential.safe_since.is_some()) {
            let lives = pools.entry(&credential.owner).or_default();
            lives.entry(credential.id.handle).or_insert((credential, &credential.answers[0], last)).2 = last;
        }
    }
    pools.into_values().find_map(|lives| {
        let live_at = |at: Time| lives.values().filter(move |(_, first, last)| first.received <= at && at <= last.sent);
        let (credential, first, _) =
            lives.values().find(|(_, first, _)| live_at(first.received).count() > SEAT_LIMIT)?;
        let answers = live_at(first.received).flat_map(|(_, first, last)| [*first, *last]).collect();
        Some(("1: over the limit", *credential, answers))
    })
}
