//! The endings that this node has seen, which it repeats when the home cannot be asked.

use quick_cache::sync::Cache;

use crate::model::{error::Error, names::Handle, session::Ending, session_id::SessionId};

pub struct KnownEndings(Cache<Handle, (u16, Ending)>);

impl KnownEndings {
    pub fn new() -> Self {
        Self(Cache::new(50_000))
    }

    /// The ending is true of the session's IDs up to `generation`; a later one may be live.
    pub fn note(&self, handle: Handle, generation: u16, ending: Ending) {
        if self.0.peek(&handle).is_none_or(|(known, _)| known < generation) {
            self.0.insert(handle, (generation, ending));
        }
    }

    /// Notes what the home has said of an ID.
    pub fn ended(&self, id: &SessionId, ending: Ending) -> Error {
        self.note(id.handle, id.generation, ending.clone());
        Error::Ended(ending)
    }

    pub fn of(&self, id: &SessionId) -> Option<Ending> {
        self.0.get(&id.handle).filter(|(generation, _)| id.generation <= *generation).map(|(_, ending)| ending)
    }
}
