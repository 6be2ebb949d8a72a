//! Reads a run's records, and finds the promises that were broken.

use std::{collections::BTreeMap, fmt::Write, time::Duration};

use crate::{
    history::{Credential, Exchange, Excuse, Records, Span, Time, Violation},
    users::{SOMETIMES_MIRRORED, VIEWERS, limit_of},
    world::RECOVERY,
};

/// A client that gets no 204 for longer has not kept heartbeating. That is well within the `ttl`.
const LONGEST_GAP: Duration = Duration::from_secs(3);
/// How long after the store is back a node may still be waiting for a call that was lost.
const AFTERMATH: Duration = Duration::from_secs(4);

pub fn violations(records: &Records) -> Vec<Violation> {
    let mut found = records.violations.clone();
    for credential in &records.credentials {
        found.extend(live_after_its_ending(credential, &records.spans));
        found.extend(ended_for_no_reason(credential, records));
        found.extend(taken_for_shared(credential));
    }
    found.extend(records.setbacks.iter().filter_map(|answers| lost_place(answers, &records.spans)));
    found.extend(over_the_limit(&records.credentials));
    found.sort_by_key(|violation| violation.at);
    found
}

fn name(credential: &Credential) -> String {
    format!("{} of {} under {}", credential.handle, credential.owner, credential.policy)
}

fn live_after_its_ending(credential: &Credential, spans: &[Span]) -> Option<Violation> {
    let ending = credential.ending.as_ref()?;
    let is_excused = |later: &Exchange| {
        spans.iter().any(|span| match &span.excuse {
            Excuse::WithoutStore(regions) if ending.status == 202 => {
                regions.contains(&later.served_by.as_str())
                    && span.from < later.received
                    && later.sent < span.to + AFTERMATH
            }
            Excuse::StoreWentBack if ending.status == 202 => span.from < ending.received && ending.sent < span.to,
            Excuse::RegistryWentBack if credential.policy == SOMETIMES_MIRRORED => {
                ending.sent < span.to && span.to < later.received
            }
            _ => false,
        })
    };
    let mut later = credential.exchanges.iter().filter(|exchange| exchange.sent > ending.received);
    let alive = later.find(|exchange| exchange.proves_life() && !is_excused(exchange))?;
    let rule = match (ending.ask, ending.status) {
        ("rotate", _) => "live after an acknowledged rotation",
        (_, 202) => "live after an accepted revocation",
        _ => "live after an acknowledged ending",
    };
    Some(Violation {
        rule,
        at: alive.received,
        detail: name(credential),
        exchanges: vec![ending.clone(), alive.clone()],
    })
}

/// Only a registry that loses its data, or its home, may forget the latest arrivals. A drain alone excuses nothing.
fn lost_place([earlier, later]: &[Exchange; 2], spans: &[Span]) -> Option<Violation> {
    let is_near = |span: &&Span| span.from < later.received && earlier.sent < span.to + RECOVERY;
    let is_excused =
        spans.iter().filter(is_near).any(|span| !span.what.starts_with("Drain") && !span.what.starts_with("Reload"));
    let exchanges = vec![earlier.clone(), later.clone()];
    (!is_excused).then(|| Violation {
        rule: "a place in the queue was lost",
        at: later.received,
        detail: String::new(),
        exchanges,
    })
}

/// No user shares an ID.
fn taken_for_shared(credential: &Credential) -> Option<Violation> {
    let place = credential.exchanges.iter().position(|exchange| exchange.remark == "shared")?;
    let exchanges = credential.exchanges[..=place].to_vec();
    Some(Violation {
        rule: "one device was taken for several",
        at: exchanges[place].received,
        detail: name(credential),
        exchanges,
    })
}

fn ended_for_no_reason(credential: &Credential, records: &Records) -> Option<Violation> {
    let gone = credential
        .exchanges
        .iter()
        .filter(|exchange| exchange.status == 410)
        .min_by_key(|exchange| exchange.received)?;
    let has_reason = credential.doomed_at.is_some_and(|at| at < gone.received)
        || gone.remark == "evicted" && credential.policy == VIEWERS
        || records.may_revoke_all.contains(&credential.owner) && gone.remark == "revoked"
        || records.moved_owners.contains(&credential.owner) && gone.remark == "moved";
    if has_reason || !credential.is_durable {
        return None;
    }
    // Those since the home last confirmed it.
    let is_accepted = |exchange: &&Exchange| exchange.status / 100 == 2 && exchange.received < gone.received;
    let mut accepted: Vec<_> =
        credential.exchanges.iter().filter(is_accepted).filter(|exchange| exchange.ask != "read").collect();
    accepted.sort_by_key(|exchange| exchange.sent);
    accepted.drain(
        ..accepted.iter().rposition(|exchange| exchange.is_confirmed() && exchange.ask == "heartbeat").unwrap_or(0),
    );
    let times: Vec<_> = accepted.iter().map(|exchange| exchange.sent).chain([gone.sent]).collect();
    let kept_heartbeating = times.windows(2).all(|pair| pair[1].saturating_sub(pair[0]) <= LONGEST_GAP);
    // Whatever ended a silent session's ID otherwise has undone a rotation, or ended the wrong session.
    let is_borrowed = credential.borrowed_until.is_some_and(|end| gone.received < end);
    if gone.remark == "expired" && !kept_heartbeating && !is_borrowed {
        return None;
    }
    let rule = if is_borrowed {
        "a borrowed seat was lost"
    } else if gone.remark == "expired" {
        "410 for a session that kept heartbeating"
    } else {
        "an acknowledged write was lost"
    };
    let exchanges = accepted.into_iter().chain([gone]).cloned().collect();
    Some(Violation { rule, at: gone.received, detail: name(credential), exchanges })
}

/// A session is live from the answer that made it durable until the last request that found it so.
fn over_the_limit(credentials: &[Credential]) -> Vec<Violation> {
    let mut pools: BTreeMap<_, BTreeMap<&str, (&Exchange, &Exchange)>> = BTreeMap::new();
    // A start that knows no limit evicts nobody.
    let is_guess =
        |credential: &&Credential| credential.policy == VIEWERS && credential.exchanges[0].may_have_guessed();
    let guessed: Vec<_> = credentials.iter().filter(is_guess).map(|credential| &credential.handle).collect();
    for credential in credentials.iter().filter(|one| one.is_durable && !guessed.contains(&&one.handle)) {
        // An ending that was not acknowledged may have freed the slot, and been undone.
        let is_in_time = |exchange: &&Exchange| credential.doomed_at.is_none_or(|at| exchange.received < at);
        let first = &credential.exchanges[0];
        let proofs = credential.exchanges.iter().filter(|exchange| exchange.proves_life()).filter(is_in_time);
        let last = proofs.max_by_key(|exchange| exchange.sent).unwrap_or(first);
        let lives = pools.entry((credential.policy, &credential.owner)).or_default();
        lives.entry(&credential.handle).or_insert((first, last)).1 = last;
    }
    let over = pools.into_iter().filter_map(|((policy, owner), lives)| {
        let limit = limit_of(policy)?;
        let live_at = |at: Time| lives.values().filter(move |(first, last)| first.received <= at && at <= last.sent);
        let at = lives.values().map(|(first, _)| first.received).find(|at| live_at(*at).count() > limit)?;
        let exchanges = live_at(at).flat_map(|(first, last)| [(*first).clone(), (*last).clone()]).collect();
        Some(Violation { rule: "over the limit", at, detail: format!("{owner} under {policy}"), exchanges })
    });
    over.collect()
}

/// The first violation of each rule, with the faults and answers around it.
pub fn report(records: &Records, violations: &[Violation]) -> String {
    let (mut text, mut by_rule) = (String::new(), BTreeMap::<_, Vec<_>>::new());
    violations.iter().for_each(|violation| by_rule.entry(violation.rule).or_default().push(violation));
    for (rule, all) in by_rule {
        let Violation { at, detail, exchanges, .. } = all[0];
        let since =
            exchanges.iter().map(|exchange| exchange.sent).min().unwrap_or(*at).saturating_sub(Duration::from_secs(10));
        let faults = records.spans.iter().filter(|span| span.to > since && span.from < *at);
        let mut lines: Vec<_> = faults.map(|span| (span.from, span.to, format!("FAULT {}", span.what))).collect();
        let shown = exchanges.iter().enumerate().filter(|(place, _)| *place < 4 || place + 4 >= exchanges.len());
        lines.extend(shown.map(|(_, Exchange { ask, node, sent, received, status, remark, served_by })| {
            (*sent, *received, format!("{ask} at {node}: {status} {remark} (by {served_by})"))
        }));
        lines.sort();
        writeln!(text, "{rule}, {} times; first {detail}", all.len()).unwrap();
        for (from, to, what) in lines {
            writeln!(text, "  {:7.2} to {:7.2} s  {what}", from.as_secs_f64(), to.as_secs_f64()).unwrap();
        }
    }
    text
}

/// Fails the test if a promise broke, or if the users got too little done for the run to mean anything.
pub fn judge(title: &str, records: &Records) {
    let found = violations(records);
    let exchanges = || records.credentials.iter().flat_map(|credential| &credential.exchanges);
    let degraded = exchanges().filter(|exchange| exchange.status == 204 && !exchange.is_confirmed()).count();
    let queued = records
        .credentials
        .iter()
        .flat_map(|credential| &credential.ending)
        .filter(|ending| ending.status == 202)
        .count();
    println!(
        "{title}: {} faults, {} answers ({degraded} degraded), {} endings ({queued} queued), {} violations",
        records.spans.len(),
        exchanges().count(),
        records.ended.len(),
        found.len()
    );
    assert!(found.is_empty(), "{title}\n{}", report(records, &found));
    assert!(records.ended.len() > 50 && exchanges().count() > 1_000, "{title}: the users got nothing done");
}
