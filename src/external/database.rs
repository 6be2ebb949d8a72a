//! PostgreSQL: pooled connections, and the migrations that ship in the binary.

mod address;
mod connector;
mod turn;
mod verifier;

use std::time::Duration;

use anyhow::Context;
use deadpool_postgres::{Manager, ManagerConfig, Object, Pool};
use tokio::{
    sync::mpsc,
    time::{Instant, timeout},
};
use tokio_postgres::{Row, types::Type};

use self::{connector::Connector, turn::Turn};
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
        let connector = Connector::new(&config, tls);
        let pool = Pool::builder(Manager::from_connect(config, connector, ManagerConfig::default()))
            .max_size(CONNECTIONS)
            .build()?;
        Ok(Self { pool, breaker: Breaker::new(format!("PostgreSQL ({purpose})")), patience })
    }

    /// Runs a statement with text parameters, of which it may use only the first few.
    pub async fn query(&self, sql: &str, parameters: &[&str]) -> Result<Vec<Row>, Fault> {
        if !self.breaker.allows() {
            return Err(Fault::DatabaseUnavailable);
        }
        self.breaker.watch(self.try_query(sql, parameters)).await.map_err(|_| Fault::DatabaseUnavailable)
    }

    /// The same with each of several lists of parameters, in one round trip. One that fails or takes too long fails
    /// alone. Those whose turn has not come by `until` are shed.
    pub(crate) async fn query_each(
        &self,
        sql: &str,
        asked: Vec<Vec<String>>,
        until: Instant,
    ) -> Vec<Result<Vec<Row>, Fault>> {
        let mut results = Vec::new();
        while results.len() < asked.len() && Instant::now() < until && self.breaker.allows() {
            let answers = self.breaker.answers();
            let (found, failure) = self.run_in_turn(sql, asked[results.len()..].to_vec(), until).await;
            if !found.is_empty() {
                self.breaker.succeeded();
            }
            results.extend(found.into_iter().map(Ok));
            if let Some(failure) = failure {
                self.breaker.failed_unless_busy(answers, failure.cause);
                results.push(Err(Fault::DatabaseUnavailable));
            }
        }
        let unasked = if self.breaker.is_open() { Fault::DatabaseUnavailable } else { Fault::Overloaded };
        results.resize_with(asked.len(), || Err(unasked));
        results
    }

    /// The same without the breaker, and with the cause of a failure.
    pub async fn try_query(&self, sql: &str, parameters: &[&str]) -> Result<Vec<Row>, String> {
        self.run(sql, parameters).await.map_err(|failure| failure.cause)
    }

    pub(crate) async fn run(&self, sql: &str, parameters: &[&str]) -> Result<Vec<Row>, Failure> {
        let asked = vec![parameters.iter().map(ToString::to_string).collect()];
        let (mut found, failure) = self.run_in_turn(sql, asked, Instant::now()).await;
        failure.map_or_else(|| Ok(found.pop().unwrap_or_default()), Err)
    }

    /// Gives the rows of the statements up to the first that fails, or is answered after `until`. Each one's time
    /// begins when the last is answered.
    async fn run_in_turn(
        &self,
        sql: &str,
        asked: Vec<Vec<String>>,
        until: Instant,
    ) -> (Vec<Vec<Row>>, Option<Failure>) {
        #[cfg(test)]
        if crate::sim::seams::is_on() {
            return crate::sim::seams::query(asked.len(), self.patience).await;
        }
        let client = match self.connection().await {
            Ok(client) => client,
            Err(cause) => return (Vec::new(), Some(cause.into())),
        };
        let (answers, mut arriving) = mpsc::unbounded_channel();
        tokio::spawn(Turn { sql: sql.to_owned(), asked, patience: self.patience, until }.take(client, answers));
        let mut found = Vec::new();
        loop {
            match timeout(self.patience, arriving.recv()).await {
                Ok(Some(Ok(rows))) => found.extend(rows),
                Ok(Some(Err(error))) => return (found, Some(error.into())),
                Ok(None) => return (found, None),
                Err(_) => return (found, Some("timed out".to_owned().into())),
            }
        }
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
