//! A bounded queue of tasks that run concurrently, and whose results are received in the order in which the tasks were
//! added. It lets a stage work on several blocks at once while the next stage still sees them in order.

use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use crate::error::HourError;

type Task<T> = AbortOnDropHandle<Result<T, HourError>>;

/// The end of the queue that starts tasks.
pub(super) struct TaskSender<T>(mpsc::Sender<Task<T>>);

/// The end of the queue that receives results. Dropping it aborts the queued tasks.
pub(super) struct ResultReceiver<T>(mpsc::Receiver<Task<T>>);

/// Creates a queue with room for `capacity` tasks.
pub(super) fn channel<T>(capacity: usize) -> (TaskSender<T>, ResultReceiver<T>) {
    let (sender, receiver) = mpsc::channel(capacity);
    (TaskSender(sender), ResultReceiver(receiver))
}

impl<T: Send + 'static> TaskSender<T> {
    /// Waits for room in the queue, and then starts `work`.
    pub async fn spawn(&self, work: impl Future<Output = Result<T, HourError>> + Send + 'static) {
        // The queue closes only when a later stage has failed, and that stage's error ends the whole pipeline.
        if let Ok(slot) = self.0.reserve().await {
            slot.send(AbortOnDropHandle::new(tokio::spawn(work)));
        }
    }
}

impl<T> ResultReceiver<T> {
    /// Waits for the result of the oldest task. Returns `None` when the sender is gone and no task is left.
    pub async fn next(&mut self) -> Result<Option<T>, HourError> {
        let Some(task) = self.0.recv().await else { return Ok(None) };
        let result = task.await?;
        result.map(Some)
    }
}
