//! A plan's limit: the subscription in PostgreSQL, else the token's plan, else the policy's default.
//! The admin override, which outranks them all, lives in the pool.

mod column;
mod doubts;
mod queries;

use std::{collections::HashSet, convert::Infallible, sync::Arc, time::Duration};

use parking_lot::Mutex;
use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};
use tokio_postgres::{
    Row,
    types::{FromSql, Kind},
};

pub(crate) use self::queries::Asker;
use self::{doubts::Doubts, queries::Queries};
use crate::{
    config::{self, Config, Policy},
    external::{
        database::Database,
        registry::{Allowance, Limit},
        services::Services,
        transport::tls::Trust,
    },
    model::{
        document,
        names::{Digest, Owner, PolicyTag},
        operation::Fault,
    },
};

/// A plan without a row in `homeward_plans` is looked up in the policy's `plans`.
const QUERY: &str = "SELECT coalesce(p.session_limit::text, s.plan) FROM homeward_subscriptions s
    LEFT JOIN homeward_plans p ON p.name = s.plan AND p.policy = $2
    WHERE s.owner = $1 AND (s.expires_at IS NULL OR s.expires_at > now())";
const CACHED_OWNERS: usize = 100_000;
/// How many names of unknown plans a node logs.
const MOST_REPORTED: usize = 100;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Subscription {
    None,
    Limit(u32),
    Plan(String),
}

type Key = (PolicyTag, Digest);
type Fetched = Result<Subscription, Fault>;

pub struct Plans {
    services: Arc<Services>,
    database: Option<Queries>,
    /// With until when. A failure is shared by those who waited for it, and no longer.
    fresh: Cache<Key, (Fetched, Instant)>,
    keep: Duration,
    doubts: Mutex<Doubts>,
    last_known: Cache<Key, Subscription>,
    reported: Mutex<HashSet<(PolicyTag, String)>>,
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
    pub fn new(services: Arc<Services>) -> anyhow::Result<Arc<Self>> {
        let settings = services.config().plans.clone();
        let database =
            open_database(&settings, &services.trust)?.map(|database| Queries::new(database, query(&settings)));
        Ok(Arc::new(Self {
            services,
            database,
            fresh: Cache::new(CACHED_OWNERS),
            keep: settings.node_cache,
            doubts: Doubts::new(settings.registry_cache).into(),
            last_known: Cache::new(CACHED_OWNERS),
            reported: Mutex::default(),
        }))
    }

    pub fn has_database(&self) -> bool {
        self.database.is_some()
    }

    /// How many requests wait for the database.
    pub(crate) fn waiting(&self) -> usize {
        self.database.as_ref().map_or(0, Queries::count)
    }

    pub async fn limit(&self, policy: &Policy, owner: &Owner, digest: Digest, claimed: Option<&str>) -> Limit {
        let allowance = self.allowance(policy, owner, digest, claimed, Asker::Newcomer).await;
        allowance.map_or(Limit { slots: policy.default_limit, is_guess: true }, |allowance| allowance.limit)
    }

    /// It guesses while the database is down, and fails when that is merely too busy to be asked.
    pub(crate) async fn allowance(
        &self,
        policy: &Policy,
        owner: &Owner,
        digest: Digest,
        claimed: Option<&str>,
        asker: Asker,
    ) -> Result<Allowance, Fault> {
        let of_plan = |plan: Option<&str>| (self.limit_of(policy, plan), policy.overage_of(plan));
        let Some(database) = &self.database else {
            let (slots, overage) = of_plan(claimed);
            return Ok(Allowance { limit: Limit { slots, is_guess: false }, overage, is_blind: false });
        };
        let key = (policy.tag, digest);
        let fetched = match self.fresh.get(&key).filter(|(_, until)| Instant::now() < *until) {
            Some((cached, _)) => cached,
            None => Box::pin(self.renew(key, self.fetch(database, policy, owner, key, asker))).await,
        };
        if matches!(fetched, Err(Fault::Overloaded)) {
            return Err(Fault::Overloaded);
        }
        let is_guess = fetched.is_err();
        let mut subscription = fetched.ok().or_else(|| self.last_known.get(&key));
        // A copy that may be outdated is a better guess than none.
        if subscription.is_none() && self.doubts.lock().has(digest) {
            subscription = Box::pin(self.copy_in_registry(key)).await;
        }
        let (slots, overage) = match &subscription {
            Some(Subscription::Limit(slots)) => (*slots, policy.overage_of(None)),
            Some(Subscription::Plan(name)) => of_plan(Some(name)),
            Some(Subscription::None) => of_plan(claimed),
            None => of_plan(None),
        };
        Ok(Allowance { limit: Limit { slots, is_guess }, overage, is_blind: subscription.is_none() })
    }

    /// A policy without plans has one limit for all, so no name is unknown to it.
    fn limit_of(&self, policy: &Policy, plan: Option<&str>) -> u32 {
        if let Some(name) = plan
            .filter(|name| (!policy.plans.is_empty() || *name == column::NEGATIVE) && policy.plan_named(name).is_none())
        {
            self.services.metrics.unknown_plan(&policy.name);
            let mut reported = self.reported.lock();
            if reported.len() < MOST_REPORTED && reported.insert((policy.tag, name.into())) {
                tracing::warn!("policies.{}.plans has no plan {name:?}, so it gets default_limit", policy.name);
            }
        }
        policy.limit_of(plan)
    }

    /// Those that miss the cache together share one look-up.
    async fn renew(&self, key: Key, fetch: impl Future<Output = Fetched>) -> Fetched {
        let look_up = async {
            let found = fetch.await;
            let keep = if found.is_ok() { self.keep } else { Duration::ZERO };
            Ok::<_, Infallible>((found, Instant::now() + keep))
        };
        self.fresh.remove_if(&key, |(_, until)| *until <= Instant::now());
        let Ok((fetched, _)) = self.fresh.get_or_insert_async(&key, look_up).await;
        fetched
    }

    async fn fetch(&self, database: &Queries, policy: &Policy, owner: &Owner, key: Key, asker: Asker) -> Fetched {
        let is_doubted = self.doubts.lock().has(key.1);
        let cached = if is_doubted { None } else { self.copy_in_registry(key).await };
        let subscription = match cached {
            Some(subscription) => subscription,
            None => {
                let rows = database.ask(owner.as_str(), &policy.name, asker).await?;
                let subscription = rows.first().map_or(Ok(Subscription::None), subscription_in).map_err(|cause| {
                    tracing::error!("{cause}");
                    Fault::DatabaseUnavailable
                })?;
                let (services, bytes) = (self.services.clone(), document::encode(&subscription));
                let keep = Some(services.config().plans.registry_cache);
                tokio::spawn(async move { services.registry.keep_note(&note(key), &bytes, keep).await });
                subscription
            }
        };
        self.last_known.insert(key, subscription.clone());
        Ok(subscription)
    }

    async fn copy_in_registry(&self, key: Key) -> Option<Subscription> {
        // It may be on a shard that hangs, and which the start itself does not need.
        let patience = self.services.config().registry.timeout / 4;
        let copy = timeout(patience, self.services.registry.note(&note(key))).await.ok()?.ok()??;
        document::decode(&copy).ok()
    }

    /// Drops both caches' word on an owner, and again for a query that was under way, alone or in a long turn.
    pub async fn forget(&self, owner: Digest) {
        self.doubts.lock().add(owner);
        let keys: Vec<_> = self.services.config().policies.values().map(|policy| (policy.tag, owner)).collect();
        let forget_after = async |millis| {
            sleep(Duration::from_millis(millis)).await;
            keys.iter().for_each(|key| drop(self.fresh.remove(key)));
            for key in &keys {
                let _expires_by_itself = self.services.registry.forget_note(&note(*key)).await;
            }
        };
        tokio::join!(forget_after(0), forget_after(1_100), forget_after(2_600));
    }

    /// For a node that may have missed word of any change.
    pub fn forget_all(&self) {
        self.doubts.lock().add_all();
        self.fresh.clear();
    }
}

fn subscription_in(row: &Row) -> Result<Subscription, String> {
    row.try_get(0).map_err(|error| format!("plans.query must give {}: {error}", column::TYPES))
}

/// Tries the query as a start would. Gives a warning for each plan of an enum that no policy knows.
pub(crate) async fn examine(database: &Database, config: &Config) -> Result<Option<String>, String> {
    let sql = query(&config.plans);
    let hint = if config.plans.query.is_none() { " (`homeward migrate` creates the tables)" } else { "" };
    let with_hint = |cause: String| if cause.contains("does not exist") { cause + hint } else { cause };
    let kind = database.first_column(sql).await.map_err(|failure| with_hint(failure.cause))?;
    let kind = kind.ok_or("plans.query gives no column")?;
    if !Subscription::accepts(&kind) {
        return Err(format!("plans.query gives {kind}, and must give {}", column::TYPES));
    }
    if sql.contains("'$1'") || sql.contains("'$2'") {
        return Err("plans.query has a parameter in quotes, where it is plain text".into());
    }
    let try_for = async |owner| database.try_query(sql, &[owner, &config.default_policy]).await;
    if let Err(cause) = try_for("homeward-check").await {
        let wanted = match try_for("0").await {
            Ok(_) => "number",
            Err(_) => try_for("00000000-0000-4000-8000-000000000000").await.map(|_| "UUID")?,
        };
        return Ok(Some(format!("an owner that is no {wanted} makes plans.query fail: {cause}")));
    }
    let Kind::Enum(labels) = kind.kind() else {
        return Ok((!sql.contains("$1")).then(|| "plans.query has no $1, so every owner gets the same".into()));
    };
    let is_known = |label: &str| {
        label.parse::<i64>().is_ok() || config.policies.values().any(|policy| policy.plan_named(label).is_some())
    };
    let unknown: Vec<_> = labels.iter().filter(|label| !is_known(label)).collect();
    Ok((!unknown.is_empty()).then(|| format!("no policy has the plans {unknown:?}, so they give default_limit")))
}
