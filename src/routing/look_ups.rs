//! Takes the directory's reads and claims to the global store in batches, and no faster than it answers.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use tokio::time::Instant;

use super::Routing;
use crate::{
    external::{
        global::{MOST_OFFERS, Offer, Standing},
        transport::{batcher::Batcher, lane::Lane},
    },
    model::operation::Fault,
};

const WIDEST: u32 = 4_000;
const MOST_BATCHES: usize = 64;
/// While a batch is on its way, the next gathers offers for this long. Each call also reads the two documents that show
/// the store to be whole, which all nodes share.
const GATHERING: Duration = Duration::from_millis(20);

/// With how long the store took.
type Timed = (Result<Standing, Fault>, Option<Duration>);

pub(super) struct LookUps {
    routing: Arc<Routing>,
    lane: Lane,
    batcher: Batcher<Offer, Timed>,
}

impl LookUps {
    pub fn new(routing: Arc<Routing>) -> Self {
        let lane = Lane::new(50..=WIDEST, Some(3 * routing.services.config().global.timeout));
        let shared = routing.clone();
        let batcher = Batcher::spawn(WIDEST as usize, MOST_BATCHES, Some(GATHERING), move |offers: Vec<Offer>| {
            let routing = shared.clone();
            async move {
                let calls: Vec<_> = offers.chunks(MOST_OFFERS - 2).map(|part| call(&routing, part)).collect();
                join_all(calls).await.concat()
            }
        });
        Self { routing, lane, batcher }
    }

    pub fn count(&self) -> usize {
        self.lane.count()
    }

    pub async fn ask(&self, offer: Offer) -> Result<Standing, Fault> {
        let call = async {
            // The store may have failed while this waited.
            if !self.routing.services.global.breaker().allows() {
                return (Err(Fault::GlobalStoreUnavailable), None);
            }
            self.batcher.ask(offer).await.unwrap_or((Err(Fault::Overloaded), None))
        };
        self.lane.run_timed(1, call).await
    }
}

async fn call(routing: &Routing, offers: &[Offer]) -> Vec<Timed> {
    let began = Instant::now();
    let result = routing.offer_and_verify(offers).await;
    let took = Some(began.elapsed());
    match result {
        Ok(found) => found.into_iter().map(|standing| (Ok(standing), took)).collect(),
        Err(fault) => vec![(Err(fault), took); offers.len()],
    }
}
