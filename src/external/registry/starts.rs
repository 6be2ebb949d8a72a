//! The scripts that admit a session: a start, and a guest's join.

use std::time::Duration;

use super::{
    Limit, Registry, Rules,
    pools::{Replied, START, holder},
};
use crate::{
    config::Policy,
    external::transport::script::script,
    model::{
        attributes,
        names::{Handle, Owner},
        operation::{Applicant, Join, Standing, Start, TokenUse},
        packing::Writer,
    },
};

script!(JOIN, "sessions/join", decides);

/// How many sessions a refusal lists.
const REFUSAL_PAGE: u16 = 100;

/// What an owner's plan allows.
#[derive(Clone, Copy)]
pub(crate) struct Allowance {
    pub limit: Limit,
    pub overage: u32,
    /// The limit is a guess, and this node has never seen the owner's plan.
    pub is_blind: bool,
}

/// `via` is the tag of the region that a request came through, or 0.
impl Registry {
    pub async fn start(&self, start: &Start, policy: &Policy, limit: Limit, via: u8) -> Replied {
        self.start_within(start, policy, Allowance { limit, overage: 0, is_blind: false }, via).await
    }

    pub(crate) async fn start_within(
        &self,
        start: &Start,
        policy: &Policy,
        Allowance { limit, overage, is_blind }: Allowance,
        via: u8,
    ) -> Replied {
        let (resume, generation) = start.resume.unwrap_or((Handle::NONE, 0));
        let claim = match start.standing {
            Standing::Anywhere => u64::MAX,
            Standing::Claimed { claim, .. } => claim,
            Standing::Unknown => 0,
        };
        let (owner, rate) = match start.pool.is_for_visitors() {
            true => ("", 0),
            false => (start.owner.as_str(), policy.starts_per_minute.unwrap_or(0)),
        };
        let per_token = Duration::from_secs(60).checked_div(rate).unwrap_or_default();
        let end: Vec<u8> = start.end.iter().flat_map(|handle| handle.bytes()).collect();
        let asks_more = start.resume.is_some() || start.data.is_some() || !end.is_empty();
        let has_flags = start.ttl_seconds.is_some() || start.login.is_some();
        // The short way does not say in which era it decided.
        let is_durable = policy.durable_start && policy.mirror;
        let has_terms = !policy.rules.is_empty() || policy.queue || policy.max_per_user.is_some() || overage > 0;
        let is_guarded =
            has_terms || policy.playback.is_some() || start.machine.is_some() || start.pool.is_for_visitors();
        let is_plain = !(asks_more || has_flags || is_guarded || start.late || limit.is_guess || is_durable);
        self.on_pool(&START, &start.pool, Rules::of(Some(policy)), |argument| {
            applicant(argument.byte(if is_durable { 2 } else { u8::from(is_plain) }), &start.applicant, via)
                .byte(policy.at_limit as u8)
                .uint(3, limit.slots);
            argument.uint(6, claim).duration(per_token).sized(1, owner);
            argument.uint(2, REFUSAL_PAGE).byte(u8::from(limit.is_guess) + u8::from(is_blind)).byte(start.late);
            argument.sized(4, start.data.as_deref().unwrap_or_default()).sized(1, holder(&start.rights)).sized(2, end);
            argument.uint(4, start.ttl_seconds.unwrap_or(0)).byte(start.login.is_some());
            argument.raw(&resume.bytes()).raw(&resume.bytes()).uint(2, generation);
            terms(token_wish(argument, start.token_use, Some(policy)), start, policy, overage)
                .uint(7, self.room_for_visitors(policy))
        })
        .await
    }

    /// In one partition. Visitors spread evenly, since their digests are random.
    pub(crate) fn room_for_visitors(&self, policy: &Policy) -> u64 {
        self.within_share_of_memory(u64::from(policy.visitor_megabytes) << 20) / u64::from(self.partitions())
    }

    pub async fn join(&self, join: &Join, rules: Rules, group_size: u8, via: u8) -> Replied {
        self.join_under(join, rules, group_size, via, None).await
    }

    /// Without the policy, no playback token is counted.
    pub(crate) async fn join_under(
        &self,
        join: &Join,
        rules: Rules,
        group_size: u8,
        via: u8,
        policy: Option<&Policy>,
    ) -> Replied {
        let Join { invitation, applicant: guest, token_use } = join;
        self.on_pool(&JOIN, &invitation.pool, rules, |argument| {
            applicant(argument, guest, via).raw(&invitation.slot.bytes()).uint(7, invitation.expires_at.0);
            token_wish(argument.byte(group_size), *token_use, policy)
        })
        .await
    }
}

fn applicant<'a>(argument: &'a mut Writer, applicant: &Applicant, via: u8) -> &'a mut Writer {
    argument.raw(&applicant.handle.bytes()).byte(via).raw(&applicant.fingerprint.0);
    argument.sized(1, applicant.holder.as_ref().map_or("", Owner::as_str)).sized(2, applicant.device.pack())
}

/// What `lua/lib/terms.lua` reads.
fn terms<'a>(argument: &'a mut Writer, start: &Start, policy: &Policy, overage: u32) -> &'a mut Writer {
    let rules = policy.rules.iter().filter(|_| !start.pool.is_for_visitors());
    argument.sized(4, rules.fold(&mut Writer::default(), |bytes, rule| rule.write(bytes)).finish());
    let mut given = start.attributes.clone();
    given.fill_in(attributes::MACHINE, start.machine.clone());
    argument
        .sized(2, given.pack())
        .byte(start.keeps_attributes)
        .uint(3, overage)
        .uint(3, policy.max_per_user.unwrap_or(0));
    let waits: u8 = start.wait.map_or(0, |joins| if joins { 1 } else { 2 });
    argument.byte(waits).uint(4, policy.queue_patience()).uint(3, policy.queue_limit)
}

fn token_wish<'a>(argument: &'a mut Writer, token_use: Option<TokenUse>, policy: Option<&Policy>) -> &'a mut Writer {
    let terms = policy.and_then(|policy| {
        let playback = policy.playback.as_ref()?;
        Some((playback.life(policy), playback.spare_tokens, policy.group_size.unwrap_or(1)))
    });
    let (life, spare, group_size) = terms.unwrap_or_default();
    argument.sized(1, token_use.as_ref().map_or(&[][..], |digest| &digest.0));
    argument.duration(life).uint(3, spare).byte(group_size)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::{
        external::transport::layouts::tests::pack,
        model::{names::Hex, session::Device},
    };

    #[test]
    fn rules_and_applicants_are_written_as_the_scripts_read_them() {
        let rules = Rules { mirrored: true, ttl: Duration::from_micros(2), lifetime: Some(Duration::from_micros(3)) };
        let asking = Applicant {
            handle: Handle::mint(),
            fingerprint: Hex(*b"1234567"),
            device: Device::default(),
            holder: "ann".parse().ok(),
        };
        let fields = json!({"mirrored": 1, "ttl": 2, "lifetime": 3, "handle": asking.handle.bytes(), "via": 4,
            "fingerprint": "1234567", "holder": "ann", "device": asking.device.pack()});
        assert_eq!(
            applicant(rules.write(&mut Writer::default()), &asking, 4).finish(),
            pack("rules applicant", fields)
        );
    }
}
