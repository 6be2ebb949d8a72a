//! Events as the outside sees them, and the sinks that carry them there.

pub mod consumer;
pub mod history;
pub mod kafka;
pub mod webhooks;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{
    config::Config,
    model::{
        event::{Kind, Step},
        names::Region,
        session::{Device, Ending, Session},
    },
    registry::{Batch, Entry},
};

/// The kind of an outbox entry that holds one [`Event`] as JSON.
pub const EVENT_ENTRY: &str = "event";

#[derive(Clone, Debug, Serialize, Deserialize)]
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
            Entry::Other { kind, payload } if kind == EVENT_ENTRY => {
                events.push(serde_json::from_slice(payload).map_err(|error| error.to_string())?)
            }
            Entry::Other { .. } => {}
        }
    }
    Ok(events)
}

fn of_step<'a>(config: &Config, step: &'a Step) -> impl Iterator<Item = Event> + use<'a> {
    let policy = config
        .policy_tagged(step.pool.policy)
        .map_or_else(|| step.pool.policy.to_string(), |policy| policy.name.clone());
    step.events.iter().filter_map(move |event| {
        let what = match event.kind {
            Kind::Started | Kind::Joined => "started",
            Kind::Ended | Kind::Left => "ended",
            Kind::Refused => "refused",
            Kind::Changed | Kind::Closed | Kind::Settings => return None,
        };
        let Session { handle, device, holder, started_at, .. } = Session::unpack(event.handle, event.record).ok()?;
        let mut data = json!({
            "policy": policy, "owner": step.owner, "user": holder, "handle": handle, "home_region": step.pool.home,
            "device_type": device.kind, "device_name": device.name, "network": device.network,
            "started_at": started_at.rfc3339(), "active": step.capacity,
        });
        if matches!(event.kind, Kind::Joined | Kind::Left) {
            data["group"] = json!(event.slot());
        }
        if let Ok(Ending { reason, by }) = Ending::unpack(event.ending) {
            data["reason"] = reason.as_str().into();
            data["by"] = json!(by.map(|Device { kind, name, .. }| json!({ "device_type": kind, "device_name": name })));
        } else if event.kind == Kind::Refused {
            data["reason"] = "limit_reached".into();
        }
        let timestamp = humantime::format_rfc3339_micros(step.at.system_time()).to_string();
        Some(Event { id: format!("{handle}_{what}"), kind: format!("session.{what}"), timestamp, data })
    })
}
