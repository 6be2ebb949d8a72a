//! Takes owners' plan look-ups to PostgreSQL, many in a round trip, and no faster than it answers.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio_postgres::Row;

use crate::{
    external::{
        database::{CONNECTIONS, Database},
        transport::{batcher::Batcher, lane::Lane},
    },
    model::operation::Fault,
};

const MOST_IN_A_CALL: usize = 100;
/// Less than another region waits for a start that it has forwarded.
const LONGEST_WAIT: Duration = Duration::from_millis(2500);

type Found = Result<Vec<Row>, Fault>;

pub(super) struct Queries {
    lane: Lane,
    /// One for each connection. They take turns, so that slow queries run side by side.
    batchers: Vec<Batcher<Vec<String>, Found>>,
    turn: AtomicUsize,
}

impl Queries {
    pub fn new(database: Database, sql: &str) -> Self {
        let shared = Arc::new((database, sql.to_owned()));
        let batcher = |_| {
            let shared = shared.clone();
            Batcher::spawn(MOST_IN_A_CALL, 1, None, move |asked| {
                let shared = shared.clone();
                async move { shared.0.query_each(&shared.1, asked).await }
            })
        };
        let widths = 2 * CONNECTIONS as u32..=(2 * CONNECTIONS * MOST_IN_A_CALL) as u32;
        let batchers = (0..CONNECTIONS).map(batcher).collect();
        Self { lane: Lane::new(widths, Some(LONGEST_WAIT)), batchers, turn: AtomicUsize::new(0) }
    }

    pub fn count(&self) -> usize {
        self.lane.count()
    }

    pub async fn ask(&self, owner: &str, policy: &str) -> Found {
        let query = async {
            let batcher = &self.batchers[self.turn.fetch_add(1, Relaxed) % CONNECTIONS];
            batcher.ask(vec![owner.into(), policy.into()]).await.unwrap_or(Err(Fault::Overloaded))
        };
        self.lane.run(query).await
    }
}
