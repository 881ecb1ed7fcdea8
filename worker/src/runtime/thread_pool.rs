//! The threads that decompress, parse and encode, one for each core.
//!
//! All such work runs on this one pool, whose threads rarely sleep. There are two reasons not to give each stage
//! threads of its own. When one thread wakes another, the kernel often puts it on a busy core and leaves another core
//! idle. And the allocator keeps separate memory for every thread that allocates large buffers.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

use tokio::sync::oneshot;

use crate::error::HourError;

type Task = Box<dyn FnOnce() + Send>;

/// A thread pool with two priorities. Dropping it ends the threads.
pub(crate) struct ThreadPool(Arc<Shared>);

#[derive(Default)]
struct Shared {
    queues: Mutex<Queues>,
    queues_changed: Condvar,
}

#[derive(Default)]
struct Queues {
    high_priority: VecDeque<Task>,
    low_priority: VecDeque<Task>,
    /// True if no thread could be started, or if the pool has been dropped.
    closed: bool,
}

enum Priority {
    High,
    Low,
}

impl ThreadPool {
    /// Starts `thread_count` threads, or as many of them as the system allows.
    pub fn new(thread_count: usize) -> ThreadPool {
        let shared = Arc::new(Shared::default());
        let mut started = 0;
        for _ in 0..thread_count {
            let shared = shared.clone();
            match std::thread::Builder::new().name("convert".into()).spawn(move || shared.run_tasks()) {
                Ok(_) => started += 1,
                Err(error) => tracing::warn!("cannot start a thread: {error}"),
            }
        }
        shared.lock_queues().closed = started == 0;
        ThreadPool(shared)
    }

    /// Runs `work` at high priority, which is for steps that further work depends on. If the future is dropped before
    /// `work` has started, `work` is skipped.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T, HourError> {
        self.submit(Priority::High, work).await
    }

    /// Like [`ThreadPool::run`], but `work` starts only when no task of high priority is waiting. This is for the many
    /// short tasks that keep the threads busy in between.
    pub async fn run_low_priority<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, HourError> {
        self.submit(Priority::Low, work).await
    }

    async fn submit<T: Send + 'static>(
        &self,
        priority: Priority,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, HourError> {
        let (result_sender, result_receiver) = oneshot::channel();
        let task = Box::new(move || {
            if !result_sender.is_closed() {
                let _ = result_sender.send(work());
            }
        });
        self.0.push(priority, task)?;
        result_receiver
            .await
            .map_err(|_| HourError::Permanent("the thread that was converting the hour has stopped".into()))
    }
}

impl Drop for ThreadPool {
    fn drop(&mut self) {
        self.0.lock_queues().closed = true;
        self.0.queues_changed.notify_all();
    }
}

impl Shared {
    fn lock_queues(&self) -> MutexGuard<'_, Queues> {
        self.queues.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn push(&self, priority: Priority, task: Task) -> Result<(), HourError> {
        let mut queues = self.lock_queues();
        if queues.closed {
            let message = "cannot start a thread to convert hours; raise the limit on processes";
            return Err(HourError::Blocked(message.into()));
        }
        match priority {
            Priority::High => queues.high_priority.push_back(task),
            Priority::Low => queues.low_priority.push_back(task),
        }
        drop(queues);
        self.queues_changed.notify_one();
        Ok(())
    }

    /// The main loop of each thread.
    fn run_tasks(&self) {
        while let Some(task) = self.wait_for_task() {
            // A panic fails the task's hour, and the thread goes on.
            let _ = catch_unwind(AssertUnwindSafe(task));
        }
    }

    /// Returns `None` when the pool is closed and no task is left.
    fn wait_for_task(&self) -> Option<Task> {
        let must_wait =
            |queues: &mut Queues| queues.high_priority.is_empty() && queues.low_priority.is_empty() && !queues.closed;
        let mut queues =
            self.queues_changed.wait_while(self.lock_queues(), must_wait).unwrap_or_else(PoisonError::into_inner);
        queues.high_priority.pop_front().or_else(|| queues.low_priority.pop_front())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn without_a_thread_work_fails_and_does_not_wait() {
        assert!(matches!(ThreadPool::new(0).run(|| ()).await, Err(HourError::Blocked(_))));
    }

    #[tokio::test]
    async fn high_priority_runs_first_abandoned_work_is_skipped_and_the_thread_survives_a_panic() {
        let pool = ThreadPool::new(1);
        let (unblock, wait_for_unblock) = mpsc::channel();
        let (log, logged) = mpsc::channel();
        let logging_task = |name| {
            let log = log.clone();
            move || log.send(name).unwrap()
        };
        let (blocker, (), panicked, low, high, ()) = futures::join!(
            pool.run(move || wait_for_unblock.recv().unwrap()),
            async { assert_eq!(pool.run(logging_task("abandoned")).now_or_never(), None) },
            pool.run(|| assert_eq!(1, 2)),
            pool.run_low_priority(logging_task("low")),
            pool.run(logging_task("high")),
            async { unblock.send(()).unwrap() },
        );
        assert_eq!([blocker, panicked, low, high].map(|result| result.is_ok()), [true, false, true, true]);
        assert_eq!(logged.try_iter().collect::<Vec<_>>(), ["high", "low"]);
    }
}
