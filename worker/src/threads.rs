//! The threads that decode and encode. They are few and stay, because every thread that allocates large buffers
//! keeps memory of its own, and tokio would spread the work over all that it has for blocking calls.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, PoisonError, mpsc};

use tokio::sync::oneshot;

use crate::error::Fault;

type Task = Box<dyn FnOnce() + Send>;

/// Dropping it ends the threads.
pub(crate) struct Threads(mpsc::Sender<Task>);

impl Threads {
    pub fn new(count: usize) -> Threads {
        let (sender, tasks) = mpsc::channel::<Task>();
        let tasks = Arc::new(Mutex::new(tasks));
        for tasks in std::iter::repeat_n(tasks, count) {
            let next = move || tasks.lock().unwrap_or_else(PoisonError::into_inner).recv().ok();
            let work = move || std::iter::from_fn(next).for_each(|task| drop(catch_unwind(AssertUnwindSafe(task))));
            if let Err(error) = std::thread::Builder::new().name("convert".into()).spawn(work) {
                tracing::warn!("cannot start a thread: {error}");
            }
        }
        Threads(sender)
    }

    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T, Fault> {
        let (done, result) = oneshot::channel();
        let _ = self.0.send(Box::new(move || drop(done.send(work()))));
        result.await.map_err(|_| Fault::Permanent("the thread that was converting the hour has stopped".into()))
    }
}
