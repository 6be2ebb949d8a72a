//! Takes owners' plan look-ups to PostgreSQL, many in a round trip, and no faster than it answers.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::time::Instant;
use tokio_postgres::Row;

use crate::{
    external::{
        database::{CONNECTIONS, Database},
        transport::{batcher::Batcher, lane::Lane},
    },
    model::operation::Fault,
};

const MOST_IN_A_CALL: usize = 100;
/// The connections that newcomers never get.
const KEPT_BACK: usize = 2;
/// Less than another region waits for a start that it has forwarded.
const LONGEST_WAIT: Duration = Duration::from_millis(2500);
/// How long after it left its lane a query may still be begun. It leaves time for a second try after one timeout.
const LATEST_BEGIN: Duration = Duration::from_millis(1500);

type Found = Result<Vec<Row>, Fault>;

/// Who asks. A crowd of newcomers must not keep the others waiting.
#[derive(Clone, Copy)]
pub(crate) enum Asker {
    Newcomer,
    Other,
}

pub(super) struct Queries {
    /// By [`Asker`].
    lanes: [Lane; 2],
    /// One for each connection. They take turns, so that slow queries run side by side.
    batchers: Vec<Batcher<(Vec<String>, Instant), Found>>,
    turn: AtomicUsize,
}

impl Queries {
    pub fn new(database: Database, sql: &str) -> Self {
        let shared = Arc::new((database, sql.to_owned()));
        let batcher = |_| {
            let shared = shared.clone();
            Batcher::spawn(MOST_IN_A_CALL, 1, None, move |asked: Vec<(_, Instant)>| {
                let (shared, until) = (shared.clone(), asked[0].1 + LATEST_BEGIN);
                let asked = asked.into_iter().map(|(parameters, _)| parameters).collect();
                async move { shared.0.query_each(&shared.1, asked, until).await }
            })
        };
        let lane = || Lane::new(2 * CONNECTIONS as u32..=(2 * CONNECTIONS * MOST_IN_A_CALL) as u32, Some(LONGEST_WAIT));
        Self { lanes: [lane(), lane()], batchers: (0..CONNECTIONS).map(batcher).collect(), turn: AtomicUsize::new(0) }
    }

    pub fn count(&self) -> usize {
        self.lanes.iter().map(Lane::count).sum()
    }

    pub async fn ask(&self, owner: &str, policy: &str, asker: Asker) -> Found {
        let query = async {
            let usable = match asker {
                Asker::Newcomer => &self.batchers[KEPT_BACK..],
                Asker::Other if self.lanes[Asker::Newcomer as usize].count() > 0 => &self.batchers[..KEPT_BACK],
                Asker::Other => &self.batchers,
            };
            let batcher = &usable[self.turn.fetch_add(1, Relaxed) % usable.len()];
            batcher.ask((vec![owner.into(), policy.into()], Instant::now())).await.unwrap_or(Err(Fault::Overloaded))
        };
        self.lanes[asker as usize].run(query).await
    }
}
