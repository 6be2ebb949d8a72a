//! Ends the sessions that an identity provider's logout token names, in all regions.

use futures_util::future::join_all;

use super::owner::Owners;
use crate::{
    config::{Config, Policy},
    model::{
        error::Error,
        names::{LoginTag, Pool},
        operation::{Rights, Selection},
        time::Micros,
    },
    part::part,
    routing::Routing,
    sessions::{Caller, RequestContext},
};

pub(super) fn login_tag(routing: &Routing, sid: &str) -> LoginTag {
    LoginTag::truncate(routing.salt().sign(&[b"login:", sid.as_bytes()]))
}

part! {
    pub(crate) struct ProviderLogouts {
        uses { routing: Routing, owners: Owners }
    }
}

impl ProviderLogouts {
    /// `users` has each policy to log out of, with the token's user under it if the token says who that is.
    /// A region that does not answer gets the order later. The number stands for the token, which acts only once.
    pub(crate) async fn log_out(
        &self,
        config: &Config,
        users: &[(&Policy, Option<Caller>)],
        sid: Option<&str>,
        (started_before, number): (Micros, u64),
        context: &mut RequestContext,
    ) -> Result<(), Error> {
        let tag = sid.map(|sid| login_tag(&self.routing, sid));
        let shared = &*context;
        // A session that named no login cannot be told from this one's, so it ends too.
        let of_user = async |policy: &Policy, user: &Caller| {
            let all = Selection::All { except: None, started_before: Some(started_before) };
            let selection = tag.map_or(all, |tag| Selection::Login { tag, or_unknown: true, started_before });
            let mut own = shared.clone();
            self.owners.revoke_numbered(config, policy, user, (selection, number), &mut own).await.map(|_| own.degraded)
        };
        // A backend's name for the owner need not be the provider's.
        let of_anybody = async |policy: &Policy, tag| {
            let pools = config.regions.keys().map(|home| Pool::of_login(home.clone(), policy.tag, tag)).collect();
            let selection = Selection::Login { tag, or_unknown: false, started_before };
            let mut own = shared.clone();
            self.owners.revoke_in(pools, None, Rights::All, (selection, !number), &mut own).await.map(|_| own.degraded)
        };
        let (by_user, by_login) = tokio::join!(
            join_all(users.iter().filter_map(|(policy, user)| Some(of_user(policy, user.as_ref()?)))),
            join_all(users.iter().filter_map(|(policy, _)| Some(of_anybody(policy, tag?)))),
        );
        for result in by_user.into_iter().chain(by_login) {
            context.degraded = context.degraded.or(result?);
        }
        Ok(())
    }
}
