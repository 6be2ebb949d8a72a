//! Lets the requests that wait for the mirror at the same moment share one write.

use std::{sync::Arc, time::Duration};

use thread_local::ThreadLocal;

use crate::{
    external::{global::Collection, services::Services, transport::batcher::Batcher},
    model::{mirror::Item, operation::Fault},
};

const MOST_REQUESTS: usize = 100;
/// With these two, a write need not wait for the one before it unless the store is over 300 ms away.
const MOST_WRITES: usize = 64;
const PATIENCE: Duration = Duration::from_millis(5);
/// A request with more items than this writes them by itself, and holds up nobody.
const MOST_ITEMS: usize = 64;

type Writer = Batcher<(Collection, Vec<Item>), Result<(), Fault>>;

#[derive(Default)]
pub(super) struct SharedWrites(ThreadLocal<Writer>);

impl SharedWrites {
    pub async fn put(&self, services: &Arc<Services>, collection: Collection, items: Vec<Item>) -> Result<(), Fault> {
        if !(1..=MOST_ITEMS).contains(&items.len()) {
            return services.global.put(&collection, &items).await;
        }
        let written = self.0.get_or(|| writer(services.clone())).ask((collection, items));
        written.await.unwrap_or(Err(Fault::Overloaded))
    }
}

fn writer(services: Arc<Services>) -> Writer {
    Batcher::spawn(MOST_REQUESTS, MOST_WRITES, Some(PATIENCE), move |requests: Vec<(Collection, Vec<Item>)>| {
        let services = services.clone();
        async move {
            let mut placed = Vec::new();
            for (collection, items) in &requests {
                placed.extend(items.iter().map(|item| (collection, item)));
            }
            vec![services.global.put_placed(placed, true).await; requests.len()]
        }
    })
}
