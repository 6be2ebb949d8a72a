//! The history of events in PostgreSQL, and the questions that it answers.

use std::{sync::Arc, time::Duration};

use serde_json::Value;

use super::Event;
use crate::{
    config,
    database::Database,
    model::{
        names::{Handle, Owner},
        operation::Fault,
        time::Micros,
    },
    transport::tls::Trust,
};

const INSERT: &str = "INSERT INTO homeward_events (id, type, at, owner, policy, handle, reason, event)
    SELECT e->>'id', e->>'type', (e->>'timestamp')::timestamptz, coalesce(e#>>'{data,owner}', e#>>'{data,user_id}'),
           e#>>'{data,policy}', e#>>'{data,handle}', e#>>'{data,reason}', e
    FROM jsonb_array_elements($1::jsonb) AS e ON CONFLICT (id) DO NOTHING";
const LATEST: &str = "SELECT event FROM homeward_events
    WHERE owner = $1 AND ($2 = '' OR policy = $2) AND ($3 = '' OR at < $3::timestamptz) ORDER BY at DESC, type DESC LIMIT $4::int";
const OF_SESSION: &str = "SELECT event FROM homeward_events WHERE handle = $1 ORDER BY at, type DESC";
/// Each event carries how many slots its pool held after it, so the peak needs no start that
/// retention has removed. An owner with a pool in each region has the peak of their sum.
const PEAK: &str = "WITH steps AS (
        SELECT at, id, (event#>>'{data,active}')::int - coalesce(lag((event#>>'{data,active}')::int)
            OVER (PARTITION BY event#>>'{data,home_region}' ORDER BY at, id), 0) AS change
        FROM homeward_events WHERE owner = $1 AND policy = $2
    ), levels AS (SELECT at, sum(change) OVER (ORDER BY at) AS level FROM steps)
    SELECT level, (extract(epoch FROM greatest(at, $3::timestamptz)) * 1e6)::bigint FROM levels
    WHERE at >= coalesce((SELECT max(at) FROM levels WHERE at <= $3::timestamptz), $3::timestamptz)
    ORDER BY level DESC, at LIMIT 1";
const ERASE: &str = "WITH gone AS (DELETE FROM homeward_events WHERE owner = $1 RETURNING 1) SELECT count(*) FROM gone";
const EXPIRE: &str = "WITH gone AS (DELETE FROM homeward_events WHERE id IN
        (SELECT id FROM homeward_events WHERE at < now() - $1::float8 * interval '1 second' LIMIT 10000) RETURNING 1)
    SELECT count(*) FROM gone";

pub struct History {
    pub database: Database,
    retention: Duration,
}

impl History {
    pub fn open(settings: &config::History, trust: &Trust) -> anyhow::Result<Self> {
        let database = Database::open(&settings.postgres_url, "history", Duration::from_secs(10), trust)?;
        Ok(Self { database, retention: settings.retention })
    }

    pub async fn record(&self, events: &[Event]) -> Result<(), String> {
        if events.is_empty() {
            return Ok(());
        }
        let events = serde_json::to_string(events).map_err(|error| error.to_string())?;
        self.database.try_query(INSERT, &[&events]).await.map(drop)
    }

    /// Newest first. `before` is an event's timestamp.
    pub async fn of_owner(
        &self,
        owner: &Owner,
        policy: Option<&str>,
        before: Option<&str>,
        most: u16,
    ) -> Result<Vec<Value>, Fault> {
        self.events(
            LATEST,
            &[owner.as_str(), policy.unwrap_or_default(), before.unwrap_or_default(), &most.to_string()],
        )
        .await
    }

    pub async fn of_session(&self, handle: Handle) -> Result<Vec<Value>, Fault> {
        self.events(OF_SESSION, &[&handle.to_string()]).await
    }

    /// The most slots that the owner held at once, and when that first was.
    pub async fn peak(&self, owner: &Owner, policy: &str, since: Micros) -> Result<Option<(i64, Micros)>, Fault> {
        let rows = self.database.query(PEAK, &[owner.as_str(), policy, &since.rfc3339()]).await?;
        Ok(rows.first().and_then(|row| Some((row.try_get(0).ok()?, Micros(row.try_get::<_, i64>(1).ok()? as u64)))))
    }

    pub async fn erase(&self, owner: &Owner) -> Result<i64, Fault> {
        self.count(ERASE, owner.as_str()).await
    }

    pub async fn run_retention(self: Arc<Self>) {
        loop {
            // A full step means that more is due.
            if self.count(EXPIRE, &self.retention.as_secs_f64().to_string()).await != Ok(10_000) {
                tokio::time::sleep((self.retention / 4).clamp(Duration::from_secs(1), Duration::from_secs(600))).await;
            }
        }
    }

    async fn events(&self, sql: &str, parameters: &[&str]) -> Result<Vec<Value>, Fault> {
        Ok(self.database.query(sql, parameters).await?.iter().filter_map(|row| row.try_get(0).ok()).collect())
    }

    async fn count(&self, sql: &str, parameter: &str) -> Result<i64, Fault> {
        Ok(self.database.query(sql, &[parameter]).await?.first().and_then(|row| row.try_get(0).ok()).unwrap_or(0))
    }
}
