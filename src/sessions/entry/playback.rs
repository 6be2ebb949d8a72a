//! When a session gets a playback token, and for how long.

use std::{net::IpAddr, time::Duration};

use parking_lot::Mutex;
use quick_cache::unsync::Cache;
use tokio::time::Instant;

use super::heartbeat::Beats;
use crate::{
    config::{Policy, playback::Playback},
    model::{
        attributes::{self, Attributes},
        error::Error,
        names::{Handle, Pool},
        operation::TokenUse,
        session_id::SessionId,
        time::Micros,
    },
    playback::{Judged, Token},
    sessions::{Client, RequestContext},
};

pub(crate) const TOKEN_HEADER: &str = "Homeward-Playback-Token";

/// A start's wish for a token.
pub(super) struct Title<'a> {
    policy: &'a Policy,
    playback: &'a Playback,
    path: String,
    judged: Judged,
    address: Option<IpAddr>,
}

impl<'a> Title<'a> {
    pub fn of(policy: &'a Policy, path: Option<String>, attributes: &Attributes, client: &Client) -> Option<Self> {
        let (playback, path) = policy.playback.as_ref().zip(path)?;
        let judged = Judged::of(&path, attributes, client.address);
        Some(Self { policy, playback, path, judged, address: client.address })
    }

    pub fn token_use(&self) -> TokenUse {
        self.playback.use_of(&self.path, self.judged, self.address)
    }

    pub fn token_for(self, id: &SessionId) -> Option<String> {
        self.playback
            .sign(&Token::first(self.path, self.judged, id.handle, self.playback.life(self.policy)), self.address)
    }
}

type Uses = Vec<((Handle, TokenUse), Instant)>;

/// The bound of `lua/lib/tokens.lua`, kept by this node for the starts that no script decides.
pub(in crate::sessions) struct Unconfirmed(Mutex<Cache<Pool, Uses>>);

impl Default for Unconfirmed {
    fn default() -> Self {
        Self(Mutex::new(Cache::new(20_000)))
    }
}

impl Unconfirmed {
    pub fn take(&self, id: &SessionId, token_use: Option<TokenUse>, policy: &Policy, limit: u32) -> Result<(), Error> {
        let Some((playback, token_use)) = policy.playback.as_ref().zip(token_use) else { return Ok(()) };
        let most = limit as usize * usize::from(policy.group_size.unwrap_or(1)) + playback.spare_tokens as usize;
        let own = (id.handle, token_use);
        let life = playback.life(policy);
        let mut pools = self.0.lock();
        let mut uses = pools.remove(&id.pool).map(|(_, uses)| uses).unwrap_or_default();
        uses.retain(|(other, since)| *other != own && since.elapsed() < life);
        let wait = uses.first().filter(|_| uses.len() >= most).map(|(_, since)| life.saturating_sub(since.elapsed()));
        uses.extend(wait.is_none().then(|| (own, Instant::now())));
        pools.insert(id.pool.clone(), uses);
        wait.map_or(Ok(()), |wait| Err(Error::TooManyTokens(wait)))
    }
}

/// A token that followed its client to any network would then escape the rule.
fn counts_networks(policy: &Policy, playback: &Playback) -> bool {
    playback.bind_network && policy.rule_attributes().any(|name| name == attributes::NETWORK)
}

impl Beats {
    /// A heartbeat that presents a token. It counts as one whatever the token is worth. Returns the next token.
    pub(crate) async fn renew(
        &self,
        id: SessionId,
        (policy, playback): (&Policy, &Playback),
        presented: &str,
        address: Option<IpAddr>,
        context: &mut RequestContext,
    ) -> Result<Option<String>, Error> {
        let refusal =
            |problem| Err(Error::invalid(TOKEN_HEADER, format!("{problem}; resume the session for a new one")));
        let now = Micros::wall_clock();
        let mut token = playback.open(presented).filter(|token| token.handle == id.handle);
        let expired_for = token.as_ref().map_or(Duration::ZERO, |token| token.expired_for(now));
        let is_valid = expired_for.is_zero();
        context.mark = token.as_mut().filter(|_| expired_for <= policy.ttl).map(|token| token.advance(now));
        let is_guest = id.is_guest();
        // Only the home knows that a session is still live, so only it brings an expired token back.
        let is_superseded = self.beat(id, policy, policy.async_heartbeats && is_valid, context).await?;
        let Some(mut token) = token else { return refusal("is not a token of this session, or its key is gone") };
        if !is_valid && context.degraded.is_some() {
            return Ok(None);
        } else if !is_valid && is_superseded {
            return refusal("has expired, and the session has gone on to another title");
        } else if expired_for > policy.ttl {
            return refusal("expired too long ago");
        } else if counts_networks(policy, playback)
            && !is_guest
            && context.degraded.is_none()
            && token.has_moved(address)
        {
            return refusal("is for another network, and a rule counts networks");
        } else if !is_superseded {
            token.extend(Micros::wall_clock(), playback.life(policy));
        }
        Ok(playback.sign(&token, address))
    }
}
