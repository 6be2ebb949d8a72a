//! A plan's limit: the subscription in PostgreSQL, else the token's plan, else the policy's default.
//! The admin override, which outranks them all, lives in the pool.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use tokio_postgres::Row;

use crate::{
    config::{self, MAX_LIMIT, Policy},
    database::Database,
    model::{
        document,
        names::{Digest, Owner, PolicyTag},
        operation::Fault,
    },
    registry::Limit,
    site::Site,
    transport::tls::Trust,
};

/// A plan without a row in `homeward_plans` is looked up in the policy's `plans`.
const QUERY: &str = "SELECT coalesce(p.session_limit::text, s.plan) FROM homeward_subscriptions s
    LEFT JOIN homeward_plans p ON p.name = s.plan AND p.policy = $2
    WHERE s.owner = $1 AND (s.expires_at IS NULL OR s.expires_at > now())";
const CACHED_OWNERS: usize = 100_000;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Subscription {
    None,
    Limit(u32),
    Plan(String),
}

type Key = (PolicyTag, Digest);

pub struct Plans {
    site: Arc<Site>,
    database: Option<Database>,
    fresh: moka::future::Cache<Key, Subscription>,
    last_known: quick_cache::sync::Cache<Key, Subscription>,
}

fn note((policy, owner): Key) -> String {
    format!("plan:{policy}:{owner}")
}

pub fn open_database(settings: &config::Plans, trust: &Trust) -> anyhow::Result<Option<Database>> {
    settings.postgres_url.as_ref().map(|url| Database::open(url, "plans", Duration::from_secs(1), trust)).transpose()
}

pub fn query(settings: &config::Plans) -> &str {
    settings.query.as_deref().unwrap_or(QUERY)
}

impl Plans {
    pub fn new(site: Arc<Site>) -> anyhow::Result<Arc<Self>> {
        let settings = site.config().plans.clone();
        let fresh =
            moka::future::Cache::builder().max_capacity(CACHED_OWNERS as u64).time_to_live(settings.node_cache).build();
        let database = open_database(&settings, &site.trust)?;
        Ok(Arc::new(Self { site, database, fresh, last_known: quick_cache::sync::Cache::new(CACHED_OWNERS) }))
    }

    pub fn has_database(&self) -> bool {
        self.database.is_some()
    }

    pub async fn limit(&self, policy: &Policy, owner: &Owner, digest: Digest, claimed: Option<&str>) -> Limit {
        let Some(database) = &self.database else { return Limit { slots: policy.limit_of(claimed), is_guess: false } };
        let key = (policy.tag, digest);
        let fetched = Box::pin(self.fresh.try_get_with(key, self.fetch(database, policy, owner, key))).await;
        let is_guess = fetched.is_err();
        let slots = match fetched.ok().or_else(|| self.last_known.get(&key)) {
            Some(Subscription::Limit(slots)) => slots,
            Some(Subscription::Plan(name)) => policy.limit_of(Some(&name)),
            Some(Subscription::None) => policy.limit_of(claimed),
            None => policy.default_limit,
        };
        Limit { slots, is_guess }
    }

    async fn fetch(
        &self,
        database: &Database,
        policy: &Policy,
        owner: &Owner,
        key: Key,
    ) -> Result<Subscription, Fault> {
        let (registry, settings) = (&self.site.registry, self.site.config().plans.clone());
        let cached = registry.note(&note(key)).await.ok().flatten().and_then(|bytes| document::decode(&bytes).ok());
        let subscription = match cached {
            Some(subscription) => subscription,
            None => {
                let rows = database.query(query(&settings), &[owner.as_str(), &policy.name]).await?;
                let subscription = rows.first().map_or(Ok(Subscription::None), subscription_in)?;
                let _only_a_cache = registry
                    .keep_note(&note(key), &document::encode(&subscription), Some(settings.registry_cache))
                    .await;
                subscription
            }
        };
        self.last_known.insert(key, subscription.clone());
        Ok(subscription)
    }

    /// Drops both caches' word on an owner, and once more for a query that was under way.
    pub async fn forget(&self, owner: Digest) {
        let keys: Vec<_> = self.site.config().policies.values().map(|policy| (policy.tag, owner)).collect();
        for pause in [Duration::ZERO, Duration::from_millis(1100)] {
            tokio::time::sleep(pause).await;
            for key in &keys {
                let _expires_by_itself = self.site.registry.forget_note(&note(*key)).await;
                self.fresh.invalidate(key).await;
            }
        }
    }

    pub fn forget_all(&self) {
        self.fresh.invalidate_all();
    }
}

/// The first column is a limit, or the name of one of the policy's plans.
fn subscription_in(row: &Row) -> Result<Subscription, Fault> {
    let number =
        row.try_get::<_, Option<i64>>(0).or_else(|_| row.try_get::<_, Option<i32>>(0).map(|n| n.map(i64::from)));
    let number = number.or_else(|_| row.try_get::<_, Option<i16>>(0).map(|n| n.map(i64::from)));
    let text = number.map(|number| number.map(|n| n.to_string())).or_else(|_| row.try_get::<_, Option<String>>(0));
    match text {
        Ok(None) => Ok(Subscription::None),
        Ok(Some(text)) => Ok(match text.parse::<i64>() {
            Ok(limit) => Subscription::Limit(limit.clamp(0, MAX_LIMIT.into()) as u32),
            Err(_) => Subscription::Plan(text),
        }),
        Err(error) => {
            tracing::error!("plans.query must return an integer or a text: {error}");
            Err(Fault::DatabaseUnavailable)
        }
    }
}
