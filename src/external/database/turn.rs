//! Sends statements in one transaction and one round trip, and passes each answer on as it comes.

use std::time::Duration;

use deadpool_postgres::Object;
use futures_util::{FutureExt, StreamExt, TryFutureExt, stream::FuturesOrdered};
use tokio::{
    sync::mpsc::UnboundedSender,
    time::{Instant, timeout},
};
use tokio_postgres::{
    Client, Error, Row,
    types::{ToSql, Type},
};

use super::GRACE;

/// `None` is for the transaction's begin and end.
type Answer = Result<Option<Vec<Row>>, Error>;

pub(super) struct Turn {
    pub sql: String,
    pub asked: Vec<Vec<String>>,
    pub patience: Duration,
    pub until: Instant,
}

impl Turn {
    /// The server ends a statement that takes too long, and its connection counts as in use until then. Closing it
    /// would not do: a server that waits for a lock does not notice, and would pile up connections. One that is
    /// still answering does notice, so closing spares it the statements that nobody waits for.
    pub async fn take(self, client: Object, answers: UnboundedSender<Answer>) {
        if !self.is_finished_on(&client, &answers).await {
            drop(Object::take(client));
        }
    }

    async fn is_finished_on(&self, client: &Client, answers: &UnboundedSender<Answer>) -> bool {
        // Within a transaction, because PgBouncer lends the connection to others.
        let begin = format!("BEGIN; SET LOCAL statement_timeout = {}", self.patience.as_millis());
        let mut steps = FuturesOrdered::new();
        steps.push_back(client.batch_execute(&begin).map_ok(|()| None).boxed());
        steps.extend(self.asked.iter().map(|parameters| self.query(client, parameters).boxed()));
        steps.push_back(client.batch_execute("COMMIT").map_ok(|()| None).boxed());
        while let Ok(answer) = timeout(self.patience + GRACE, steps.next()).await {
            let Some(answer) = answer else { return true };
            let is_over = matches!(answer, Ok(Some(_))) && steps.len() > 1 && Instant::now() > self.until;
            let _unless_given_up = answers.send(answer);
            if is_over {
                break;
            }
        }
        false
    }

    async fn query(&self, client: &Client, parameters: &[String]) -> Answer {
        let values: Vec<_> = parameters.iter().map(|value| (value as &(dyn ToSql + Sync), Type::TEXT)).collect();
        client.query_typed(&self.sql, &values).await.map(Some)
    }
}
