//! Runs jobs side by side, one for each core, with downloads alongside.

use std::sync::Mutex;
use std::thread;

use anyhow::Result;

use crate::report;

/// Longer jobs start first, so that no core is idle at the end.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Length {
    Long,
    Medium,
    Short,
}

type Work = Box<dyn FnOnce() + Send>;

#[derive(Default)]
pub struct Plan {
    jobs: Vec<(Length, Work)>,
    downloads: Vec<Work>,
}

impl Plan {
    /// A job records its own results.
    pub fn job(&mut self, length: Length, job: impl FnOnce() + Send + 'static) {
        self.jobs.push((length, Box::new(job)));
    }

    /// Fills an entry of the cache early. If that fails, the job that needs it reports why.
    pub fn download<T>(&mut self, fetch: impl FnOnce() -> Result<T> + Send + 'static) {
        self.downloads.push(Box::new(|| drop(fetch())));
    }

    pub fn is_empty(&self) -> bool {
        self.jobs.is_empty()
    }

    pub fn run(mut self) {
        self.jobs.sort_by_key(|job| job.0);
        let queue = Mutex::new(self.jobs.into_iter());
        let next = || queue.lock().unwrap().next();
        thread::scope(|scope| {
            scope.spawn(|| self.downloads.into_iter().for_each(|fetch| fetch()));
            for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
                scope.spawn(|| {
                    while let Some((_, job)) = next() {
                        report::attempt("job", || {
                            job();
                            Ok(())
                        });
                    }
                });
            }
        });
    }
}
