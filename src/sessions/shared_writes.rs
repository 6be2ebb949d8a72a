//! Lets the requests that wait for the mirror at the same moment share one write.

use std::{sync::Arc, time::Duration};

use thread_local::ThreadLocal;

use crate::{
    global::Shelf,
    model::{mirror::Item, operation::Fault},
    site::Site,
    transport::gather::Gatherer,
};

const MOST_REQUESTS: usize = 100;
/// With these two, a write need not wait for the one before it unless the store is over 300 ms away.
const MOST_WRITES: usize = 64;
const PATIENCE: Duration = Duration::from_millis(5);
/// A request with more items than this writes them by itself, and holds up nobody.
const MOST_ITEMS: usize = 64;

type Writer = Gatherer<(Shelf, Vec<Item>), Result<(), Fault>>;

#[derive(Default)]
pub(super) struct SharedWrites(ThreadLocal<Writer>);

impl SharedWrites {
    pub async fn put(&self, site: &Arc<Site>, shelf: Shelf, items: Vec<Item>) -> Result<(), Fault> {
        if !(1..=MOST_ITEMS).contains(&items.len()) {
            return site.global.put(&shelf, &items).await;
        }
        let written = self.0.get_or(|| writer(site.clone())).ask((shelf, items));
        written.await.unwrap_or(Err(Fault::Overloaded))
    }
}

fn writer(site: Arc<Site>) -> Writer {
    Gatherer::spawn(MOST_REQUESTS, MOST_WRITES, Some(PATIENCE), move |requests: Vec<(Shelf, Vec<Item>)>| {
        let site = site.clone();
        async move {
            let mut placed = Vec::new();
            for (shelf, items) in &requests {
                placed.extend(items.iter().map(|item| (shelf, item)));
            }
            vec![site.global.put_placed(placed, true).await; requests.len()]
        }
    })
}
