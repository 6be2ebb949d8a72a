//! Gives all copies of a start one home, where no owner's entry does: for visitors, and under `home = "nearest"`.
//!
//! A claim is an entry like an owner's. The node that has seen it deletes it after a while, and those of a node that
//! dies are forgotten as owners are.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::{Directory, Entry, date_in, entry};
use crate::{
    external::global::{Offer, Stored},
    model::{
        names::{Hex, Region, Tail},
        operation::Fault,
    },
};

const KEPT: Duration = Duration::from_secs(300);
const ROUND: Duration = Duration::from_secs(1);
const MOST_WAITING: usize = 200_000;
const AT_ONCE: usize = 64;

/// Each with when it is to go.
pub(super) type Written = Mutex<VecDeque<(Instant, String, Stored<Entry>)>>;

impl Directory {
    /// The home that the first copy wished for.
    pub(crate) async fn claim_briefly(&self, tail: Tail, wish: &Region) -> Result<Region, Fault> {
        let incarnation = self.routing.deployment().incarnation;
        let name = entry(incarnation, Hex(std::array::from_fn(|place| tail.get(place).copied().unwrap_or(0))));
        let own = Entry { claim: self.claim(wish, incarnation, 0), until: Some(date_in(KEPT)) };
        let stands = self.for_starts.ask(Offer::new(&name, None, Some(&own))).await?.read::<Entry>()?;
        let stands = stands.ok_or(Fault::GlobalStoreUnavailable)?;
        let (home, mut written) = (stands.value.claim.home.clone(), self.brief.lock());
        if written.len() < MOST_WAITING {
            written.push_back((Instant::now() + KEPT, name, stands));
        }
        Ok(home)
    }

    pub(crate) async fn keep_deleting_brief_claims(self: Arc<Self>) {
        loop {
            sleep(ROUND).await;
            let due = std::iter::from_fn(|| self.brief.lock().pop_front_if(|(until, ..)| *until <= Instant::now()));
            let global = &self.services.global;
            let delete = |(_, name, stored): (_, String, Stored<Entry>)| async move {
                let _or_it_is_forgotten_later = global.discard(&name, &stored).await;
            };
            stream::iter(due).for_each_concurrent(AT_ONCE, delete).await;
        }
    }
}
