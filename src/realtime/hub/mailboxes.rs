//! The open sockets of a node.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;

use super::Mailbox;
use crate::compat::fields;

#[derive(Clone, Default)]
pub struct Mailboxes(Arc<Mutex<HashMap<usize, Arc<Mailbox>>>>);

/// Counts as open until it is dropped.
pub struct OpenMailbox {
    pub mailbox: Arc<Mailbox>,
    pub(crate) released: fields::OfOpenMailbox,
    mailboxes: Mailboxes,
}

impl Mailboxes {
    /// `None` when `most` are open.
    pub fn open(&self, most: usize, backlog_bytes: usize) -> Option<OpenMailbox> {
        let mut mailboxes = self.0.lock();
        let mailbox = (mailboxes.len() < most).then(|| Mailbox::new(backlog_bytes))?;
        mailboxes.insert(mailbox.key(), mailbox.clone());
        Some(OpenMailbox { released: fields::OfOpenMailbox::new(&mailbox), mailbox, mailboxes: self.clone() })
    }

    pub fn count(&self) -> usize {
        self.0.lock().len()
    }

    pub fn all(&self) -> Vec<Arc<Mailbox>> {
        self.0.lock().values().cloned().collect()
    }
}

impl Drop for OpenMailbox {
    fn drop(&mut self) {
        self.mailboxes.0.lock().remove(&self.mailbox.key());
    }
}
