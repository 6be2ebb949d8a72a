//! Batches requests into one call.
//!
//! The batching task runs after the tasks that were ready before it, and sends whatever they left, so
//! a lone request goes out at once. Below saturation few wait at the same moment, which [`Linger`] mends.

use std::{sync::Arc, time::Duration};

use tokio::sync::{Semaphore, mpsc, oneshot};

use super::linger::Linger;

const QUEUE: usize = 50_000;

pub struct Batcher<I, O>(mpsc::Sender<(I, oneshot::Sender<O>)>);

impl<I: Send + 'static, O: Send + 'static> Batcher<I, O> {
    /// `call` answers each of up to `most` inputs, in order. At most `calls` run at a time.
    /// With `patience`, the next call waits up to that long for the one before, and grows meanwhile.
    pub fn spawn<F>(
        most: usize,
        calls: usize,
        patience: Option<Duration>,
        call: impl Fn(Vec<I>) -> F + Send + 'static,
    ) -> Self
    where
        F: Future<Output = Vec<O>> + Send + 'static,
    {
        Self::start(most, calls, patience, None, call)
    }

    /// Under steady load, each call waits a moment for more inputs.
    pub(crate) fn with_linger<F>(
        most: usize,
        calls: usize,
        linger: Linger,
        call: impl Fn(Vec<I>) -> F + Send + 'static,
    ) -> Self
    where
        F: Future<Output = Vec<O>> + Send + 'static,
    {
        Self::start(most, calls, None, Some(linger), call)
    }

    fn start<F>(
        most: usize,
        calls: usize,
        patience: Option<Duration>,
        mut linger: Option<Linger>,
        call: impl Fn(Vec<I>) -> F + Send + 'static,
    ) -> Self
    where
        F: Future<Output = Vec<O>> + Send + 'static,
    {
        let (sender, mut queue) = mpsc::channel::<(I, oneshot::Sender<O>)>(QUEUE);
        super::vital::spawn(async move {
            let permits = Arc::new(Semaphore::new(calls));
            let mut waiting = Vec::new();
            while let Ok(permit) = permits.clone().acquire_owned().await
                && queue.recv_many(&mut waiting, most).await > 0
            {
                if let Some(linger) = &mut linger {
                    linger.wait(&mut queue, &mut waiting, most).await;
                }
                let (inputs, askers): (Vec<_>, Vec<_>) = waiting.drain(..).unzip();
                let outputs = call(inputs);
                let under_way = tokio::spawn(async move {
                    for (asker, output) in askers.into_iter().zip(outputs.await) {
                        // An asker that has gone away needs no answer.
                        let _ = asker.send(output);
                    }
                    drop(permit);
                });
                if let Some(patience) = patience {
                    let _either_way = tokio::time::timeout(patience, under_way).await;
                }
            }
        });
        Self(sender)
    }

    /// `None` when the queue is full.
    pub fn ask(&self, input: I) -> impl Future<Output = Option<O>> + use<I, O> {
        let (asker, answer) = oneshot::channel();
        // A refused input drops its sender, which ends the wait below.
        let _ = self.0.try_send((input, asker));
        async { answer.await.ok() }
    }
}
