//! Runs the loops that a node cannot do without. A node that has lost one would look well and fail its users.

use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;
use tokio::task::JoinHandle;

/// `EX_SOFTWARE`.
const STATUS: i32 = 70;

/// If the work panics, the process exits, so that its supervisor starts another.
pub(crate) fn spawn(work: impl Future<Output = ()> + Send + 'static) -> JoinHandle<()> {
    tokio::spawn(AssertUnwindSafe(work).catch_unwind().map(|result| {
        if result.is_err() {
            tracing::error!("one of the node's loops has panicked, so the node exits");
            std::process::exit(STATUS);
        }
    }))
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    #[tokio::test]
    async fn a_panic_in_a_loop_ends_the_process() {
        const CHILD: &str = "HOMEWARD_PANICS";
        if std::env::var_os(CHILD).is_some() {
            return drop(super::spawn(async { panic!("on purpose") }).await);
        }
        let mut child = Command::new(std::env::current_exe().unwrap());
        let done = child.arg("a_panic_in_a_loop").env(CHILD, "1").output().unwrap();
        assert_eq!(done.status.code(), Some(super::STATUS));
    }
}
