//! The sockets of this node that wait to hear of a session's ending.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use serde_json::json;

use crate::{
    model::{
        names::Handle,
        session::{By, Ending},
    },
    realtime::hub::Mailbox,
};

#[derive(Default)]
pub struct Watchers(Mutex<HashMap<Handle, Vec<Arc<Mailbox>>>>);

impl Watchers {
    pub fn add(&self, handle: Handle, mailbox: &Arc<Mailbox>) {
        self.remove(handle, mailbox);
        self.0.lock().entry(handle).or_default().push(mailbox.clone());
    }

    pub fn has(&self, handle: Handle, mailbox: &Mailbox) -> bool {
        self.0.lock().get(&handle).is_some_and(|mailboxes| mailboxes.iter().any(|other| other.key() == mailbox.key()))
    }

    /// Says whether the line was still waiting.
    pub fn remove(&self, handle: Handle, mailbox: &Mailbox) -> bool {
        let mut watchers = self.0.lock();
        let Some(mailboxes) = watchers.get_mut(&handle) else { return false };
        let was_waiting = mailboxes.extract_if(.., |other| other.key() == mailbox.key()).count() > 0;
        if mailboxes.is_empty() {
            watchers.remove(&handle);
        }
        was_waiting
    }

    pub fn tell_all(&self, handle: Handle, ending: &Ending) {
        for mailbox in self.0.lock().remove(&handle).into_iter().flatten() {
            mailbox.send(notice(handle, ending));
        }
    }

    /// Tells the line, unless it has been told.
    pub fn tell(&self, handle: Handle, ending: &Ending, mailbox: &Mailbox) {
        if self.remove(handle, mailbox) {
            mailbox.send(notice(handle, ending));
        }
    }
}

fn notice(handle: Handle, ending: &Ending) -> String {
    let by = ending.by.clone().map(By::from);
    let mut notice = json!({ "type": "session_ended", "handle": handle, "code": ending.reason, "by": by });
    if let Some(rule) = &ending.rule {
        notice["rule"] = rule.as_str().into();
    }
    notice.to_string()
}
