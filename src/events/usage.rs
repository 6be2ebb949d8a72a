//! A pool's use on each day, from the history.

use std::{collections::HashMap, ops::RangeInclusive};

use super::history::{History, with_covered};
use crate::model::{names::Owner, operation::Fault};

/// Each event carries how many slots its pool held after it, and each start under a plan with overage its limit.
/// The result has a row for each day with events. Those before the first day asked for count as the day before it.
const BY_DAY: &str = "steps AS (
        SELECT at, id, type, (event#>>'{data,limit}')::int AS named_limit,
            (event#>>'{data,active}')::int - coalesce(lag((event#>>'{data,active}')::int)
                OVER (PARTITION BY event#>>'{data,home_region}' ORDER BY at, id), 0) AS change,
            count(*) FILTER (WHERE type = 'session.started') OVER (ORDER BY at, id) AS starts
        FROM covered
    ), levels AS (
        SELECT at, id, type, sum(change) OVER (ORDER BY at) AS level, max(named_limit) OVER (PARTITION BY starts) AS pool_limit
        FROM steps
    ), days AS (
        SELECT greatest(floor(extract(epoch FROM at) / 86400)::bigint, $3::bigint - 1) AS day, at, id, type, level,
            greatest(level - pool_limit, 0) AS beyond
        FROM levels
    )
    SELECT day, max(level), max(beyond), count(*) FILTER (WHERE type = 'session.refused'),
        (array_agg(level ORDER BY at DESC, id DESC))[1], (array_agg(beyond ORDER BY at DESC, id DESC))[1]
    FROM days GROUP BY day";

#[derive(Clone, Copy, Default)]
pub(crate) struct Day {
    /// Days since 1970, in UTC.
    pub number: i64,
    pub peak: i64,
    /// The most slots beyond the limit at once.
    pub overage: i64,
    pub refusals: i64,
}

impl History {
    pub(crate) async fn usage(
        &self,
        owner: &Owner,
        policy: &str,
        days: RangeInclusive<i64>,
    ) -> Result<Vec<Day>, Fault> {
        let parameters = [owner.as_str(), policy, &days.start().to_string(), &days.end().to_string()];
        let sql = with_covered("to_timestamp($3::bigint * 86400)", "to_timestamp(($4::bigint + 1) * 86400)", BY_DAY);
        let rows = self.read(&sql, &parameters).await?;
        let cells =
            |row: &tokio_postgres::Row| std::array::from_fn::<i64, 6, _>(|column| row.try_get(column).unwrap_or(0));
        let found: HashMap<_, _> = rows.iter().map(cells).map(|[day, rest @ ..]| (day, rest)).collect();
        // A day begins with what the one before it ended with.
        let mut carried = found.get(&(days.start() - 1)).map_or((0, 0), |[.., level, beyond]| (*level, *beyond));
        let day = |number| {
            let (level, beyond) = carried;
            let [peak, overage, refusals, last_level, last_beyond] =
                found.get(&number).copied().unwrap_or([0, 0, 0, level, beyond]);
            carried = (last_level, last_beyond);
            Day { number, peak: peak.max(level), overage: overage.max(beyond), refusals }
        };
        Ok(days.map(day).collect())
    }
}
