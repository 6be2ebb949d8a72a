//! Decides what follows each try of an operation. It does no I/O: `dispatch.rs` makes the tries.

use crate::model::{
    needs::Repeat,
    operation::{Decline, Fault, Operation, Outcome},
    session_id::SessionId,
};

#[derive(Debug, PartialEq)]
pub(super) enum Next {
    Answer(Result<Outcome, Fault>),
    /// The home is still at work on it.
    KeepWaiting,
    /// An earlier try or a copy may have got through, and been refused or ended since.
    WithNewHandle,
    /// The owner has moved since this node looked.
    AtNewHome,
    /// The home is changing regions.
    AfterMove(Fault),
    /// If the request may be held.
    AfterOutage(Fault),
}

/// Where a start stands with the directory.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Placed {
    /// Its sender has named the home.
    #[default]
    Fixed,
    Due,
    ByDirectory,
    /// The directory could not be read, so only a home with a live session can decide.
    ByGuess(Fault),
}

#[derive(Default)]
pub(super) struct Tries {
    pub placed: Placed,
    pub acts_once: bool,
    /// The session that a try without an answer has made, or may still make.
    pub unconfirmed: Option<Box<SessionId>>,
    /// The first fault that left open whether its try took effect.
    in_doubt: Option<Fault>,
    has_new_handle: bool,
    has_new_home: bool,
    has_awaited_move: bool,
}

/// True the first time.
fn once(is_done: &mut bool) -> bool {
    !std::mem::replace(is_done, true)
}

impl Tries {
    pub fn repeat(&self, operation: &Operation) -> Repeat {
        if self.acts_once { Repeat::Freely } else { operation.needs().repeat }
    }

    pub fn after(&mut self, operation: &Operation, result: Result<Outcome, Fault>) -> Next {
        match result {
            Ok(outcome) => self.after_outcome(operation, outcome),
            Err(Fault::PoolBusy) if !operation.is_heartbeat() => Next::KeepWaiting,
            Err(fault @ (Fault::NotServed | Fault::HandingOver)) if once(&mut self.has_awaited_move) => {
                Next::AfterMove(fault)
            }
            Err(fault @ (Fault::HomeUnreachable | Fault::RegistryUnavailable)) => {
                self.note_doubt(operation, fault);
                if self.repeat(operation) == Repeat::Never {
                    Next::Answer(Err(fault))
                } else {
                    Next::AfterOutage(fault)
                }
            }
            Err(fault) => Next::AfterOutage(fault),
        }
    }

    fn after_outcome(&mut self, operation: &Operation, outcome: Outcome) -> Next {
        let is_new_start = matches!(operation, Operation::Start(start) if start.resume.is_none() && !start.late);
        self.has_awaited_move = false;
        self.has_new_handle &= outcome != Outcome::NotHome;
        match (outcome, self.placed) {
            // It may be this very write that changed the session, so its sender must not take it as undone.
            (changed @ Outcome::Declined(Decline::Changed), _) => Next::Answer(self.in_doubt.map_or(Ok(changed), Err)),
            (Outcome::Ended(_), _)
                if self.unconfirmed.take().is_some() || is_new_start && once(&mut self.has_new_handle) =>
            {
                Next::WithNewHandle
            }
            (Outcome::NotHome, Placed::ByDirectory) if once(&mut self.has_new_home) => {
                self.placed = Placed::Due;
                Next::AtNewHome
            }
            (Outcome::NotHome, Placed::ByGuess(fault)) => {
                self.placed = Placed::Due;
                Next::AfterOutage(fault)
            }
            (outcome, _) => Next::Answer(Ok(outcome)),
        }
    }

    pub fn note_doubt(&mut self, operation: &Operation, fault: Fault) {
        self.in_doubt.get_or_insert(fault);
        self.unconfirmed = operation.session_to_be().map(Box::new);
    }

    /// The outage may have ended in another hand-over.
    pub fn note_hold(&mut self) {
        self.has_awaited_move = false;
    }
}

#[cfg(test)]
mod tests {
    use super::{Fault::*, *};
    use crate::{
        model::session::{Ending, Reason},
        sessions::samples,
    };

    fn ended() -> Result<Outcome, Fault> {
        Ok(Outcome::Ended(Ending::new(Reason::Expired)))
    }

    #[test]
    fn a_rotation_is_sent_again_only_if_it_cannot_have_happened() {
        let (rotation, mut tries) = (&Operation::Rotate(samples::id()), Tries::default());
        assert_eq!(tries.after(rotation, Err(Fenced)), Next::AfterOutage(Fenced));
        assert_eq!(tries.after(rotation, Err(HomeUnreachable)), Next::Answer(Err(HomeUnreachable)));
    }

    #[test]
    fn a_write_that_may_have_happened_is_not_told_that_it_lost_a_race() {
        let (patch, mut tries) = (&Operation::Patch { id: samples::id(), patch: "{}".into() }, Tries::default());
        let changed = || Ok(Outcome::Declined(Decline::Changed));
        assert_eq!(tries.after(patch, changed()), Next::Answer(changed()));
        tries.after(patch, Err(RegistryUnavailable));
        assert_eq!(tries.after(patch, changed()), Next::Answer(Err(RegistryUnavailable)));
    }

    #[test]
    fn a_start_that_meets_its_own_ending_gets_a_new_handle_once_and_again_after_each_doubt() {
        let (start, mut tries) = (&Operation::Start(samples::start().into()), Tries::default());
        assert_eq!(tries.after(start, ended()), Next::WithNewHandle);
        tries.after(start, Err(HomeUnreachable));
        assert_eq!(tries.unconfirmed.as_deref(), start.session_to_be().as_ref());
        assert_eq!(tries.after(start, ended()), Next::WithNewHandle);
        assert_eq!(tries.after(start, ended()), Next::Answer(ended()));
    }

    #[test]
    fn a_start_at_the_wrong_home_looks_again_once_or_waits_for_the_directory() {
        let (start, mut tries) = (&Operation::Start(samples::start().into()), Tries::default());
        let mut refused = |placed| {
            tries.placed = placed;
            tries.after(start, Ok(Outcome::NotHome))
        };
        assert_eq!(refused(Placed::ByGuess(GlobalStoreUnavailable)), Next::AfterOutage(GlobalStoreUnavailable));
        assert_eq!(refused(Placed::ByDirectory), Next::AtNewHome);
        assert_eq!(refused(Placed::ByDirectory), Next::Answer(Ok(Outcome::NotHome)));
    }

    #[test]
    fn a_hand_over_is_awaited_once_in_each_outage_and_a_heartbeat_waits_for_no_large_pool() {
        let (read, mut tries) = (&Operation::Read(samples::id()), Tries::default());
        assert_eq!(tries.after(read, Err(HandingOver)), Next::AfterMove(HandingOver));
        assert_eq!(tries.after(read, Err(HandingOver)), Next::AfterOutage(HandingOver));
        tries.note_hold();
        assert_eq!(tries.after(read, Err(NotServed)), Next::AfterMove(NotServed));
        tries.after(read, Ok(Outcome::NotHome));
        assert_eq!(tries.after(read, Err(HandingOver)), Next::AfterMove(HandingOver));
        assert_eq!(tries.after(read, Err(PoolBusy)), Next::KeepWaiting);
        assert_eq!(tries.after(&Operation::Heartbeat(samples::id()), Err(PoolBusy)), Next::AfterOutage(PoolBusy));
    }
}
