//! The open sockets of a node.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;

use super::Line;

#[derive(Clone, Default)]
pub struct Lines(Arc<Mutex<HashMap<usize, Arc<Line>>>>);

/// Counts as open until it is dropped.
pub struct OpenLine {
    pub line: Arc<Line>,
    lines: Lines,
}

impl Lines {
    /// `None` when `most` are open.
    pub fn open(&self, most: usize, backlog_bytes: usize) -> Option<OpenLine> {
        let mut lines = self.0.lock();
        let line = (lines.len() < most).then(|| Line::new(backlog_bytes))?;
        lines.insert(line.key(), line.clone());
        Some(OpenLine { line, lines: self.clone() })
    }

    pub fn count(&self) -> usize {
        self.0.lock().len()
    }

    pub fn all(&self) -> Vec<Arc<Line>> {
        self.0.lock().values().cloned().collect()
    }
}

impl Drop for OpenLine {
    fn drop(&mut self) {
        self.lines.0.lock().remove(&self.line.key());
    }
}
