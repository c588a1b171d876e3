use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::until;

const LONGEST: Duration = Duration::from_secs(600);
const PAUSE: Duration = Duration::from_millis(2);

/// Makes a call over and over, from a thread of its own. The call checks its own response.
pub struct Load {
    calls: Arc<AtomicUsize>,
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Load {
    pub fn start(mut call: impl FnMut() + Send + 'static) -> Self {
        let (calls, stop) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicBool::new(false)));
        let (counted, stopped, started) = (calls.clone(), stop.clone(), Instant::now());
        let thread = std::thread::spawn(move || {
            while !stopped.load(Relaxed) && started.elapsed() < LONGEST {
                call();
                counted.fetch_add(1, Relaxed);
                std::thread::sleep(PAUSE);
            }
        });
        Self { calls, stop, thread: Some(thread) }
    }

    /// Waits for `more` calls to pass.
    #[track_caller]
    pub fn pass(&self, more: usize) {
        let wanted = self.calls.load(Relaxed) + more;
        until("more calls have passed", || {
            assert!(!self.thread.as_ref().unwrap().is_finished(), "a call under load failed");
            self.calls.load(Relaxed) >= wanted
        });
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        let passed = self.thread.take().unwrap().join().is_ok();
        assert!(passed || std::thread::panicking(), "a call under load failed");
    }
}
