//! Lets a held request learn that its client has left.
//!
//! That client will send the request again. If both went through, the one that nobody waits for could replace
//! the session of the other.

use std::{cell::Cell, future::poll_fn, task::Poll};

tokio::task_local! {
    static HAS_LEFT: Cell<bool>;
}

/// Runs the requests of one connection.
pub(crate) fn of_one_client<F: Future>(requests: F) -> impl Future<Output = F::Output> {
    HAS_LEFT.scope(Cell::new(false), requests)
}

/// For the connection's own task, which polls its request once more afterwards.
pub(crate) async fn note() {
    let _unless_out_of_scope = HAS_LEFT.try_with(|has_left| has_left.set(true));
    tokio::task::yield_now().await;
}

/// Never ends for work that has no client.
pub(crate) async fn noted() {
    poll_fn(|_| if HAS_LEFT.try_with(Cell::get) == Ok(true) { Poll::Ready(()) } else { Poll::Pending }).await
}
