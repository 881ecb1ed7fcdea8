//! The threads that inflate, decode and encode, one for each core.
//!
//! They do all such work, and seldom sleep. Where work is handed from thread to thread, the kernel often wakes one on
//! a busy core and leaves another core idle. And every thread that allocates large buffers keeps memory of its own.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

use tokio::sync::oneshot;

use crate::error::Fault;

type Task = Box<dyn FnOnce() + Send>;

/// Dropping it ends the threads.
pub(crate) struct Threads(Arc<Shared>);

#[derive(Default)]
struct Shared {
    queues: Mutex<Queues>,
    changed: Condvar,
}

#[derive(Default)]
struct Queues {
    first: VecDeque<Task>,
    filler: VecDeque<Task>,
    /// No thread has started, or they are to end.
    closed: bool,
}

impl Threads {
    pub fn new(count: usize) -> Threads {
        let shared = Arc::new(Shared::default());
        for shared in std::iter::repeat_n(shared.clone(), count) {
            let tasks = std::iter::from_fn(move || shared.next());
            let work = move || tasks.for_each(|task| drop(catch_unwind(AssertUnwindSafe(task))));
            if let Err(error) = std::thread::Builder::new().name("convert".into()).spawn(work) {
                tracing::warn!("cannot start a thread: {error}");
            }
        }
        shared.queues().closed = Arc::strong_count(&shared) == 1;
        Threads(shared)
    }

    /// For a step that further work waits for. If the future is dropped before `work` has begun, it never does.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T, Fault> {
        self.queue(|queues| &mut queues.first, work).await
    }

    /// For one of many short parts, which fill the time that the steps leave.
    pub async fn run_part<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T, Fault> {
        self.queue(|queues| &mut queues.filler, work).await
    }

    async fn queue<T: Send + 'static>(
        &self,
        pick: fn(&mut Queues) -> &mut VecDeque<Task>,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Fault> {
        let (done, result) = oneshot::channel();
        if self.0.queues().closed {
            return Err(Fault::Blocked("cannot start a thread to convert hours; raise the limit on processes".into()));
        }
        pick(&mut self.0.queues()).push_back(Box::new(move || {
            if !done.is_closed() {
                let _ = done.send(work());
            }
        }));
        self.0.changed.notify_one();
        result.await.map_err(|_| Fault::Permanent("the thread that was converting the hour has stopped".into()))
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.0.queues().closed = true;
        self.0.changed.notify_all();
    }
}

impl Shared {
    fn queues(&self) -> MutexGuard<'_, Queues> {
        self.queues.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn next(&self) -> Option<Task> {
        let idle = |queues: &mut Queues| queues.first.is_empty() && queues.filler.is_empty() && !queues.closed;
        let mut queues = self.changed.wait_while(self.queues(), idle).unwrap_or_else(PoisonError::into_inner);
        queues.first.pop_front().or_else(|| queues.filler.pop_front())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn without_a_thread_work_fails_and_does_not_wait() {
        assert!(matches!(Threads::new(0).run(|| ()).await, Err(Fault::Blocked(_))));
    }

    #[tokio::test]
    async fn steps_go_before_parts_abandoned_work_is_skipped_and_a_panic_costs_no_thread() {
        let (threads, (open, gate), (log, logged)) = (Threads::new(1), mpsc::channel(), mpsc::channel());
        let note = |name| {
            let log = log.clone();
            move || log.send(name).unwrap()
        };
        let (blocker, (), panicked, part, step, ()) = futures::join!(
            threads.run(move || gate.recv().unwrap()),
            async { assert_eq!(threads.run(note("abandoned")).now_or_never(), None) },
            threads.run(|| assert_eq!(1, 2)),
            threads.run_part(note("part")),
            threads.run(note("step")),
            async { open.send(()).unwrap() },
        );
        assert_eq!([blocker, panicked, part, step].map(|it| it.is_ok()), [true, false, true, true]);
        assert_eq!(logged.try_iter().collect::<Vec<_>>(), ["step", "part"]);
    }
}
