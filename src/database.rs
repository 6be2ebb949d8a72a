//! PostgreSQL: pooled connections, and the migrations that ship in the binary.

use std::time::Duration;

use anyhow::Context;
use deadpool_postgres::{Manager, Object, Pool};
use tokio_postgres::{
    Row,
    types::{ToSql, Type},
};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::{
    model::{operation::Fault, secret::Secret},
    transport::{breaker::Breaker, http::with_causes, tls::Trust},
};

/// A migration's place in this list is its version. A released one never changes.
const MIGRATIONS: [(&str, &str); 2] = [
    ("plans", include_str!("../migrations/0001_plans.sql")),
    ("history", include_str!("../migrations/0002_history.sql")),
];

pub struct Database {
    pool: Pool,
    breaker: Breaker,
    patience: Duration,
}

impl Database {
    pub fn open(url: &Secret, purpose: &str, patience: Duration, trust: &Trust) -> anyhow::Result<Self> {
        let config: tokio_postgres::Config =
            url.expose().parse().with_context(|| format!("the postgres_url for {purpose}"))?;
        let manager = Manager::new(config, MakeRustlsConnect::new((*trust.client).clone()));
        let pool = Pool::builder(manager).max_size(8).build()?;
        Ok(Self { pool, breaker: Breaker::new(format!("PostgreSQL ({purpose})")), patience })
    }

    /// Runs a statement with text parameters, of which it may use only the first few.
    pub async fn query(&self, sql: &str, parameters: &[&str]) -> Result<Vec<Row>, Fault> {
        if !self.breaker.allows() {
            return Err(Fault::DatabaseUnavailable);
        }
        self.try_query(sql, parameters).await.inspect(|_| self.breaker.succeeded()).map_err(|cause| {
            self.breaker.failed(cause);
            Fault::DatabaseUnavailable
        })
    }

    /// The same without the breaker, and with the cause of a failure.
    pub async fn try_query(&self, sql: &str, parameters: &[&str]) -> Result<Vec<Row>, String> {
        let deadline = tokio::time::Instant::now() + self.patience;
        let connecting = tokio::time::timeout_at(deadline, self.pool.get()).await;
        let client = connecting.map_err(|_| "timed out")?.map_err(|error| with_causes(&error))?;
        let values: Vec<_> = parameters.iter().map(|value| (value as &(dyn ToSql + Sync), Type::TEXT)).collect();
        match tokio::time::timeout_at(deadline, client.query_typed(sql, &values)).await {
            Ok(rows) => rows.map_err(|error| with_causes(&error)),
            Err(_) => {
                // The connection is still busy with the statement, so nobody else may get it.
                drop(Object::take(client));
                Err("timed out".into())
            }
        }
    }

    /// Applies the migrations that are missing, all or none, and returns their names.
    pub async fn migrate(&self) -> anyhow::Result<Vec<&'static str>> {
        let mut client =
            tokio::time::timeout(self.patience, self.pool.get()).await.context("connecting timed out")??;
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
