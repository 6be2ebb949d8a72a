//! Takes the directory's reads and claims to the global store in batches, and no faster than it answers.

use std::{sync::Arc, time::Duration};

use thread_local::ThreadLocal;

use crate::{
    external::{
        global::{MOST_OFFERS, Offer, Standing},
        services::Services,
        transport::{batcher::Batcher, lane::Lane},
    },
    model::operation::Fault,
};

const MOST_CALLS: usize = 64;
/// While a call is on its way, the next gathers offers for this long.
const GATHERING: Duration = Duration::from_millis(10);

pub(super) struct LookUps {
    services: Arc<Services>,
    lane: Lane,
    batchers: ThreadLocal<Batcher<Offer, Result<Standing, Fault>>>,
}

impl LookUps {
    pub fn new(services: Arc<Services>) -> Self {
        let lane = Lane::new(50..=4_000, Some(4 * services.config().global.timeout));
        Self { services, lane, batchers: ThreadLocal::new() }
    }

    pub fn count(&self) -> usize {
        self.lane.count()
    }

    pub async fn ask(&self, offer: Offer) -> Result<Standing, Fault> {
        let call = async {
            // The store may have failed while this waited.
            self.services.global.breaker().allows().then_some(()).ok_or(Fault::GlobalStoreUnavailable)?;
            let answer = self.batchers.get_or(|| batcher(self.services.clone())).ask(offer);
            answer.await.unwrap_or(Err(Fault::Overloaded))
        };
        self.lane.run(call).await
    }
}

fn batcher(services: Arc<Services>) -> Batcher<Offer, Result<Standing, Fault>> {
    Batcher::spawn(MOST_OFFERS, MOST_CALLS, Some(GATHERING), move |offers: Vec<Offer>| {
        let services = services.clone();
        async move {
            match services.global.offer(&offers).await {
                Ok(found) => found.into_iter().map(Ok).collect(),
                Err(fault) => vec![Err(fault); offers.len()],
            }
        }
    })
}
