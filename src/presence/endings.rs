//! The sockets of this node that wait to hear of a session's ending.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use serde_json::json;

use crate::{
    hub::Line,
    model::{
        names::Handle,
        session::{By, Ending},
    },
};

#[derive(Default)]
pub struct Watchers(Mutex<HashMap<Handle, Vec<Arc<Line>>>>);

impl Watchers {
    pub fn add(&self, handle: Handle, line: &Arc<Line>) {
        self.remove(handle, line);
        self.0.lock().entry(handle).or_default().push(line.clone());
    }

    pub fn has(&self, handle: Handle, line: &Line) -> bool {
        self.0.lock().get(&handle).is_some_and(|lines| lines.iter().any(|other| other.key() == line.key()))
    }

    /// Says whether the line was still waiting.
    pub fn remove(&self, handle: Handle, line: &Line) -> bool {
        let mut watchers = self.0.lock();
        let Some(lines) = watchers.get_mut(&handle) else { return false };
        let was_waiting = lines.extract_if(.., |other| other.key() == line.key()).count() > 0;
        if lines.is_empty() {
            watchers.remove(&handle);
        }
        was_waiting
    }

    pub fn tell_all(&self, handle: Handle, ending: &Ending) {
        for line in self.0.lock().remove(&handle).into_iter().flatten() {
            line.send(notice(handle, ending));
        }
    }

    /// Tells the line, unless it has been told.
    pub fn tell(&self, handle: Handle, ending: &Ending, line: &Line) {
        if self.remove(handle, line) {
            line.send(notice(handle, ending));
        }
    }
}

fn notice(handle: Handle, ending: &Ending) -> String {
    let by = ending.by.clone().map(By::from);
    json!({ "type": "session_ended", "handle": handle, "code": ending.reason, "by": by }).to_string()
}
