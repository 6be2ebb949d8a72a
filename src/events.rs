//! Events as the outside sees them, and the sinks that carry them there.

pub(crate) mod bound;
pub mod consumer;
pub(crate) mod delivery;
pub mod history;
pub mod kafka;
pub(crate) mod usage;
pub mod webhooks;

use serde::Serialize;
use serde_json::{Value, json};

use crate::{
    config::Config,
    external::registry::{Batch, Entry},
    model::{
        attributes,
        event::{Kind, Step},
        ledger::{self, Transition},
        names::Region,
        session::{By, Ending, Record, Session},
        status::Status,
        text::unless_empty,
    },
};

#[derive(Clone, Debug, Serialize)]
pub struct Event {
    /// The same each time that the event is delivered.
    pub id: String,
    #[serde(rename = "type")]
    pub kind: String,
    pub timestamp: String,
    pub data: Value,
}

impl Event {
    /// What keeps events in order: their pool, or for presence their user.
    pub fn key(&self) -> String {
        let text = |field| self.data[field].as_str();
        format!("{}/{}", text("policy").unwrap_or("presence"), text("owner").or(text("user_id")).unwrap_or_default())
    }
}

/// The batch's events, in order. An entry that this release cannot read fails the batch, so that a
/// later release delivers it.
pub fn of(config: &Config, home: &Region, batch: &Batch) -> Result<Vec<Event>, String> {
    let mut events = Vec::new();
    for entry in &batch.entries {
        match entry {
            Entry::Step(bytes) => {
                events.extend(of_step(config, &Step::unpack(home, bytes).map_err(|error| error.to_string())?))
            }
            Entry::Transition(bytes) => {
                events.extend(of_transition(&Transition::unpack(bytes).map_err(|error| error.to_string())?))
            }
            Entry::AppEvent(_) | Entry::Unknown => {}
        }
    }
    Ok(events)
}

fn of_step<'a>(config: &Config, step: &'a Step) -> impl Iterator<Item = Event> + use<'a> {
    let policy = config
        .policy_tagged(step.pool.policy)
        .map_or_else(|| step.pool.policy.to_string(), |policy| policy.name.clone());
    step.events.iter().filter(|_| !step.pool.is_for_visitors()).filter_map(move |event| {
        let what = match event.kind {
            Kind::Started | Kind::Joined => "started",
            Kind::Ended | Kind::Left => "ended",
            Kind::Refused => "refused",
            Kind::Shared => "shared",
            Kind::Borrowed => "borrowed",
            Kind::Changed | Kind::Closed | Kind::Settings => return None,
        };
        let record = Record::unpack(event.record).ok()?;
        let Session { handle, device, holder, started_at, attributes, borrowed_until, overage, .. } =
            Session::of_record(event.handle, &record).ok()?;
        let mut data = json!({
            "policy": policy, "owner": step.owner, "user": holder, "handle": handle, "home_region": step.pool.home,
            "device_type": unless_empty(device.kind),
            "device_name": unless_empty(device.name), "network": device.network,
            "started_at": started_at.rfc3339(), "active": step.capacity,
        });
        if matches!(event.kind, Kind::Joined | Kind::Left) {
            data["group"] = json!(event.slot());
        }
        if !attributes.is_empty() {
            data["attributes"] = json!(attributes);
        }
        if borrowed_until.is_some() || event.kind == Kind::Borrowed {
            data["borrowed_until"] = json!(borrowed_until.map(|time| time.rfc3339()));
        }
        if overage {
            data["overage"] = true.into();
        }
        if let Some(limit) =
            attributes::find(record.attributes, attributes::LIMIT).filter(|_| event.kind == Kind::Started)
        {
            data["limit"] = json!(limit.parse::<u32>().ok());
        }
        let mut broken = None;
        if let Ok(Ending { reason, by, rule }) = Ending::unpack(event.ending) {
            broken = rule;
            data["reason"] = reason.as_str().into();
            data["by"] = json!(by.map(By::from));
        } else if event.kind == Kind::Refused {
            data["reason"] = "limit_reached".into();
            broken = unless_empty(String::from_utf8_lossy(event.data).into());
        }
        if let Some(rule) = broken {
            data["rule"] = rule.into();
        }
        let timestamp = humantime::format_rfc3339_micros(step.at.system_time()).to_string();
        // Only this can happen to a session more than once.
        let count = if event.kind == Kind::Borrowed { format!("_{}", step.at.0) } else { String::new() };
        Some(Event { id: format!("{handle}_{what}{count}"), kind: format!("session.{what}"), timestamp, data })
    })
}

fn of_transition(transition: &Transition) -> Option<Event> {
    let Transition { at, topic, .. } = transition;
    let status = Status::after(transition).filter(|_| topic.is(ledger::Kind::User))?;
    Some(Event {
        id: format!("presence_{}_{:08x}", at.0, topic.weight("")),
        kind: "presence.changed".into(),
        timestamp: humantime::format_rfc3339_micros(at.system_time()).to_string(),
        data: json!({ "user_id": topic.name(), "status": status }),
    })
}
