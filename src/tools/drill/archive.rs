//! The reports of the latest drills, in one document of the global store.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Moment, Report};
use crate::{external::global::GlobalStore, model::operation::Fault};

const DOCUMENT: &str = "drills";
const MOST_DRILLS: usize = 50;
/// Of one drill's JSON. All of them together stay within an item of DynamoDB.
pub(crate) const MAX_DRILL_BYTES: usize = 6 * 1024;
const MOST_TRIES: usize = 20;

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub(crate) struct PastDrill {
    pub id: String,
    /// When it was handed in.
    pub at: String,
    pub by: String,
    pub report: Report,
    pub timeline: Vec<Moment>,
}

#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
pub(crate) struct PastDrills {
    /// Newest first.
    drills: Vec<PastDrill>,
}

pub(crate) async fn list(store: &GlobalStore) -> Result<PastDrills, Fault> {
    Ok(store.get(DOCUMENT).await?.map(|stored| stored.value).unwrap_or_default())
}

/// A drill that is handed in twice is kept once.
pub(crate) async fn keep(store: &GlobalStore, drill: &PastDrill) -> Result<(), Fault> {
    for _ in 0..MOST_TRIES {
        let stored = store.get::<PastDrills>(DOCUMENT).await?;
        let mut all = stored.as_ref().map(|stored| stored.value.clone()).unwrap_or_default();
        if all.drills.iter().any(|kept| kept.id == drill.id) {
            return Ok(());
        }
        all.drills.insert(0, drill.clone());
        all.drills.truncate(MOST_DRILLS);
        if store.swap(DOCUMENT, stored.as_ref(), &all).await? {
            return Ok(());
        }
    }
    Err(Fault::Overloaded)
}
