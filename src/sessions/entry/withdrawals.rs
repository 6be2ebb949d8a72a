//! Takes back a start or a join whose client was refused, though one of its tries got no answer.
//!
//! That try may have made a session, or may still arrive. Nobody has the ID, so it would take a slot until its `ttl`, and
//! a late one would replace the session that the device has started since.

use std::{collections::VecDeque, time::Duration};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::dispatch::{Dispatcher, Job};
use crate::{
    model::{names::Handle, operation::Operation, session::Reason, session_id::SessionId},
    sessions::RequestContext,
};

const ROUND: Duration = Duration::from_millis(250);
const MOST_WAITING: usize = 20_000;
const AT_ONCE: usize = 64;
/// No call is on its way for longer.
const GIVEN_UP: Duration = Duration::from_secs(60);

pub(super) type Withdrawals = Mutex<VecDeque<(SessionId, Instant)>>;

impl Dispatcher {
    /// `given` is the session that the client gets. If the home has just answered, this is done before the client can
    /// start again.
    pub(super) async fn withdraw(&self, job: &mut Job<'_>, given: Option<Handle>, has_answered: bool) {
        let Some(id) = job.ghost(given) else { return };
        if !(has_answered && Box::pin(self.shut_out(&id)).await) {
            self.withdraw_later(id, Instant::now());
        }
    }

    fn withdraw_later(&self, id: SessionId, since: Instant) {
        let mut waiting = self.withdrawals.lock();
        if waiting.len() < MOST_WAITING {
            waiting.push_back((id, since));
        }
    }

    async fn shut_out(&self, id: &SessionId) -> bool {
        let dismissal =
            Operation::Dismiss { id: SessionId { provisional: true, ..id.clone() }, reason: Reason::Expired };
        self.send(&mut Job::new(dismissal), &mut RequestContext::default()).await.is_ok()
    }

    pub(crate) async fn keep_withdrawing(&self) {
        loop {
            sleep(ROUND).await;
            let waiting = std::mem::take(&mut *self.withdrawals.lock());
            let each = |(id, since): (SessionId, Instant)| async move {
                if since.elapsed() < GIVEN_UP && !self.shut_out(&id).await {
                    self.withdraw_later(id, since);
                }
            };
            stream::iter(waiting).for_each_concurrent(AT_ONCE, each).await;
        }
    }
}
