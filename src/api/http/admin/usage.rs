//! The admin route for a pool's use on each day.

use std::time::UNIX_EPOCH;

use actix_web::{HttpResponse, http::header};
use serde::Serialize;
use utoipa::ToSchema;

use super::owners::history;
use crate::{
    api::http::exchange::{Answered, Exchange},
    events::usage::Day,
    model::{error::Error, time::Micros},
};

const DAY_SECONDS: u64 = 86_400;
const USUAL_DAYS: i64 = 30;
const MOST_DAYS: i64 = 1_000;

#[derive(Serialize, ToSchema)]
struct DayView {
    /// In UTC, as in `2026-01-31`.
    day: String,
    /// The most slots that were held at once.
    peak: i64,
    refusals: i64,
    /// The most slots that were held beyond the limit at once.
    overage: i64,
}

#[derive(Serialize, ToSchema)]
struct Usage {
    /// Oldest first.
    days: Vec<DayView>,
}

impl From<Day> for DayView {
    fn from(Day { number, peak, overage, refusals }: Day) -> Self {
        let mut day = Micros(number as u64 * DAY_SECONDS * 1_000_000).rfc3339();
        day.truncate("2026-01-31".len());
        Self { day, peak, refusals, overage }
    }
}

fn day_query(exchange: &Exchange, name: &'static str) -> Result<Option<i64>, Error> {
    let number = |text: String| {
        let midnight = humantime::parse_rfc3339(&format!("{text}T00:00:00Z")).ok();
        let since = midnight.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        since
            .map(|since| (since.as_secs() / DAY_SECONDS) as i64)
            .ok_or_else(|| Error::invalid(name, "must be a day like 2026-01-31"))
    };
    exchange.query(name)?.map(number).transpose()
}

/// A quoted cell that no spreadsheet takes for a formula, also one that parts cells at a semicolon.
fn cell(text: &str) -> String {
    let mut safe = String::from('"');
    let mut may_begin_cell = true;
    for character in text.chars().map(|character| if character.is_control() { ' ' } else { character }) {
        if may_begin_cell && "=+-@＝＋－＠".contains(character) {
            safe.push('\'');
        }
        may_begin_cell = ",;".contains(character) || may_begin_cell && (character.is_whitespace() || character == '"');
        safe.extend((character == '"').then_some('"').into_iter().chain([character]));
    }
    safe + "\""
}

/// Peak slots, refusals and overage for each day
#[utoipa::path(get, path = "/admin/owners/{owner}/usage",
    params(("owner" = String, Path), ("policy" = Option<String>, Query),
        ("since" = Option<String>, Query, description = "The first day; by default 30 days in all"),
        ("until" = Option<String>, Query, description = "The last day, which is today at the latest"),
        ("format" = Option<String>, Query, description = "`json` or `csv`")),
    responses((status = 200, description = "Every day of the range", content((Usage = "application/json"), (String = "text/csv")))))]
pub async fn usage(exchange: &mut Exchange<'_>) -> Answered {
    let (owner, policy) = (exchange.owner_segment()?, &exchange.policy()?.name);
    let is_csv = match exchange.query("format")?.as_deref() {
        None => exchange.header("accept").is_some_and(|accepted| accepted.starts_with("text/csv")),
        Some("csv") => true,
        Some("json") => false,
        Some(_) => return Err(Error::invalid("format", "must be json or csv")),
    };
    let today = (Micros::wall_clock().seconds() / DAY_SECONDS) as i64;
    let until = day_query(exchange, "until")?.unwrap_or(today).min(today);
    let since = day_query(exchange, "since")?.unwrap_or((until - USUAL_DAYS + 1).max(0));
    if !(0..MOST_DAYS).contains(&(until - since)) {
        return Err(Error::invalid(
            "since",
            format!("must be no later than `until` or today, and span at most {MOST_DAYS} days"),
        ));
    }
    let days = history(exchange)?.usage(&owner, policy, since..=until).await?.into_iter().map(DayView::from);
    if !is_csv {
        return Ok(HttpResponse::Ok().json(Usage { days: days.collect() }));
    }
    let pool = [cell(owner.as_str()), cell(policy)].join(",");
    let rows =
        days.map(|DayView { day, peak, refusals, overage }| format!("{day},{pool},{peak},{refusals},{overage}\r\n"));
    Ok(HttpResponse::Ok()
        .content_type("text/csv; charset=utf-8")
        .insert_header((header::CONTENT_DISPOSITION, "attachment; filename=\"usage.csv\""))
        .body(format!("day,owner,policy,peak,refusals,overage\r\n{}", rows.collect::<String>())))
}
