//! Sends invalidations. The kernel makes one wait for locks that a call waiting on this daemon may hold, so they never
//! run on the thread that answers requests, and one that finds every thread taken gets a new one.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Write};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use super::errno_of;

const MAX_THREADS: usize = 64;
const STACK_BYTES: usize = 256 * 1024;
const IDLE_LIFETIME: Duration = Duration::from_secs(5);

pub struct Notification {
    pub device: Arc<File>,
    pub message: Vec<u8>,
    /// Takes the errno.
    pub done: Box<dyn FnOnce(i32) + Send>,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Notification>,
    threads: usize,
    sending: usize,
}

#[derive(Default)]
pub struct Notifier {
    state: Mutex<State>,
    queued: Condvar,
}

impl Notifier {
    pub fn send(self: &Arc<Self>, notification: Notification) -> io::Result<()> {
        let mut state = self.lock();
        if state.queue.len() + state.sending >= state.threads && state.threads < MAX_THREADS {
            let notifier = Arc::clone(self);
            match thread::Builder::new().name("sfs-notify".into()).stack_size(STACK_BYTES).spawn(move || notifier.run())
            {
                Ok(_) => state.threads += 1,
                Err(error) if state.threads == 0 => return Err(error),
                Err(_) => {}
            }
        }
        state.queue.push_back(notification);
        self.queued.notify_one();
        Ok(())
    }

    pub fn cancel_queued(&self) {
        self.lock().queue.drain(..).for_each(|notification| (notification.done)(libc::ENODEV));
    }

    pub fn is_sending(&self) -> bool {
        self.lock().sending > 0
    }

    fn run(&self) {
        while let Some(Notification { device, message, done }) = self.next() {
            let result = (&*device).write(&message);
            drop(device);
            self.lock().sending -= 1;
            done(errno_of(&result));
        }
    }

    fn next(&self) -> Option<Notification> {
        let waited = self.queued.wait_timeout_while(self.lock(), IDLE_LIFETIME, |state| state.queue.is_empty());
        let (mut state, _) = waited.unwrap_or_else(PoisonError::into_inner);
        let next = state.queue.pop_front();
        match next {
            Some(_) => state.sending += 1,
            None => state.threads -= 1,
        }
        next
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
