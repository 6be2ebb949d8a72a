//! PostgreSQL: pooled connections, and the migrations that ship in the binary.

mod address;
mod verifier;

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::Context;
use deadpool_postgres::{Manager, Object, Pool};
use futures_util::future::join_all;
use tokio::time::timeout;
use tokio_postgres::{
    Row,
    types::{ToSql, Type},
};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::transport::{breaker::Breaker, http::with_causes, tls::Trust};
use crate::model::{operation::Fault, secret::Secret};

/// A migration's place in this list is its version. A released one never changes.
const MIGRATIONS: [(&str, &str); 4] = [
    ("plans", include_str!("../../migrations/0001_plans.sql")),
    ("history", include_str!("../../migrations/0002_history.sql")),
    ("history by user", include_str!("../../migrations/0003_history_by_user.sql")),
    ("history by pool", include_str!("../../migrations/0004_history_by_pool.sql")),
];

pub(crate) const CONNECTIONS: usize = 8;
/// A connection that has not answered this long after its statement's timeout is taken for dead.
const GRACE: Duration = Duration::from_secs(10);

pub struct Database {
    pool: Pool,
    breaker: Breaker,
    patience: Duration,
}

pub(crate) struct Failure {
    pub cause: String,
    /// The server refused the values, and may take others.
    pub is_about_data: bool,
}

impl From<String> for Failure {
    fn from(cause: String) -> Self {
        Self { cause, is_about_data: false }
    }
}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Self {
        // The classes of bad data, broken constraints and exceeded limits.
        let is_about_data = error.code().is_some_and(|code| matches!(code.code().get(..2), Some("22" | "23" | "54")));
        // The detail may quote a row.
        let cause = error.as_db_error().map_or_else(|| with_causes(&error), |refusal| refusal.message().into());
        Self { cause, is_about_data }
    }
}

impl Database {
    pub fn open(url: &Secret, purpose: &str, patience: Duration, trust: &Trust) -> anyhow::Result<Self> {
        let (config, tls) =
            address::read(url.expose(), trust).with_context(|| format!("the postgres_url for {purpose}"))?;
        let pool = Pool::builder(Manager::new(config, MakeRustlsConnect::new(tls))).max_size(CONNECTIONS).build()?;
        Ok(Self { pool, breaker: Breaker::new(format!("PostgreSQL ({purpose})")), patience })
    }

    /// Runs a statement with text parameters, of which it may use only the first few.
    pub async fn query(&self, sql: &str, parameters: &[&str]) -> Result<Vec<Row>, Fault> {
        if !self.breaker.allows() {
            return Err(Fault::DatabaseUnavailable);
        }
        self.breaker.watch(self.try_query(sql, parameters)).await.map_err(|_| Fault::DatabaseUnavailable)
    }

    /// The same with each of several lists of parameters, in one round trip. Values that are refused fail alone.
    pub(crate) async fn query_each(&self, sql: &str, asked: Vec<Vec<String>>) -> Vec<Result<Vec<Row>, Fault>> {
        let (mut results, mut may_ask) = (Vec::new(), self.breaker.allows());
        while may_ask && results.len() < asked.len() {
            let answers = self.breaker.answers();
            let (found, failure) = self.run_in_turn(sql, asked[results.len()..].to_vec()).await;
            if !found.is_empty() {
                self.breaker.succeeded();
            }
            results.extend(found.into_iter().map(Ok));
            if let Some(Failure { cause, is_about_data }) = failure {
                self.breaker.failed_unless_busy(answers, cause);
                results.push(Err(Fault::DatabaseUnavailable));
                may_ask = is_about_data && self.breaker.allows();
            }
        }
        results.resize_with(asked.len(), || Err(Fault::DatabaseUnavailable));
        results
    }

    /// The same without the breaker, and with the cause of a failure.
    pub async fn try_query(&self, sql: &str, parameters: &[&str]) -> Result<Vec<Row>, String> {
        self.run(sql, parameters).await.map_err(|failure| failure.cause)
    }

    pub(crate) async fn run(&self, sql: &str, parameters: &[&str]) -> Result<Vec<Row>, Failure> {
        let (mut found, failure) =
            self.run_in_turn(sql, vec![parameters.iter().map(ToString::to_string).collect()]).await;
        failure.map_or_else(|| Ok(found.pop().unwrap_or_default()), Err)
    }

    /// Gives the rows of the statements up to the first that fails. Each one's time begins when the last is answered.
    ///
    /// The server ends a statement that takes too long, and its connection counts as in use until then. Closing it
    /// would not do: a server that waits for a lock does not notice, and would pile up connections.
    async fn run_in_turn(&self, sql: &str, asked: Vec<Vec<String>>) -> (Vec<Vec<Row>>, Option<Failure>) {
        let client = match self.connection().await {
            Ok(client) => client,
            Err(cause) => return (Vec::new(), Some(cause.into())),
        };
        let (sql, patience, answered) = (sql.to_owned(), self.patience, Arc::new(AtomicUsize::new(0)));
        let count = answered.clone();
        let statements = tokio::spawn(async move {
            let query = async |parameters: &Vec<String>| {
                let values: Vec<_> =
                    parameters.iter().map(|value| (value as &(dyn ToSql + Sync), Type::TEXT)).collect();
                client.query_typed(&sql, &values).await.inspect(|_| _ = count.fetch_add(1, Relaxed))
            };
            // Within a transaction, because PgBouncer lends the connection to others. All goes in one round trip.
            let begin = format!("BEGIN; SET LOCAL statement_timeout = {}", patience.as_millis());
            let queries = join_all(asked.iter().map(|parameters| query(parameters)).collect::<Vec<_>>());
            let work =
                async { tokio::join!(biased; client.batch_execute(&begin), queries, client.batch_execute("COMMIT")) };
            let Some((begun, results, committed)) = while_growing(&count, patience + GRACE, work).await else {
                drop(Object::take(client));
                return None;
            };
            let mut found = Vec::new();
            let failure = results.into_iter().try_for_each(|rows| rows.map(|rows| found.push(rows)));
            Some((found, begun.and(failure).and(committed).err().map(Failure::from)))
        });
        let result = while_growing(&answered, patience, statements).await.and_then(|joined| joined.ok().flatten());
        result.unwrap_or_else(|| (Vec::new(), Some("timed out".to_owned().into())))
    }

    /// What a statement with two text parameters would give first, even if it finds no row.
    pub(crate) async fn first_column(&self, sql: &str) -> Result<Option<Type>, Failure> {
        let mut client = self.connection().await?;
        let describe = async {
            let transaction = client.transaction().await?;
            transaction.batch_execute(&format!("SET LOCAL statement_timeout = {}", self.patience.as_millis())).await?;
            let statement = transaction.prepare_typed(sql, &[Type::TEXT, Type::TEXT]).await?;
            Ok(statement.columns().first().map(|column| column.type_().clone()))
        };
        timeout(self.patience + GRACE, describe).await.map_err(|_| "timed out".to_owned())?
    }

    async fn connection(&self) -> Result<Object, String> {
        let connecting = timeout(self.patience, self.pool.get()).await.map_err(|_| "connecting timed out")?;
        connecting.map_err(|error| match error {
            deadpool_postgres::PoolError::Backend(error) => verifier::with_remedy(with_causes(&error)),
            other => other.to_string(),
        })
    }

    /// Applies the migrations that are missing, all or none, and returns their names.
    pub async fn migrate(&self) -> anyhow::Result<Vec<&'static str>> {
        let mut client = self.connection().await.map_err(anyhow::Error::msg)?;
        let transaction = client.transaction().await?;
        let prepare = "SELECT pg_advisory_xact_lock(hashtext('homeward_migrations'));
            CREATE TABLE IF NOT EXISTS homeward_migrations (version integer PRIMARY KEY, name text NOT NULL)";
        transaction.batch_execute(prepare).await?;
        let done: i32 = transaction
            .query_one("SELECT coalesce(max(version), 0) FROM homeward_migrations", &[])
            .await?
            .try_get(0)?;
        let mut applied = Vec::new();
        for (version, (name, sql)) in (1_i32..).zip(MIGRATIONS).filter(|(version, _)| *version > done) {
            transaction.batch_execute(sql).await.with_context(|| format!("migration {version} ({name})"))?;
            transaction.execute("INSERT INTO homeward_migrations VALUES ($1, $2)", &[&version, &name]).await?;
            applied.push(name);
        }
        transaction.commit().await?;
        Ok(applied)
    }
}

/// Waits for the work until the count has stood still for `patience`.
async fn while_growing<T>(count: &AtomicUsize, patience: Duration, work: impl Future<Output = T>) -> Option<T> {
    let mut work = pin!(work);
    loop {
        let before = count.load(Relaxed);
        match timeout(patience, &mut work).await {
            Err(_) if count.load(Relaxed) > before => {}
            result => return result.ok(),
        }
    }
}
