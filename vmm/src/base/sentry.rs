//! A confined thread that acts whenever a descriptor is readable.

use std::io::{self, PipeWriter};
use std::os::fd::AsFd;
use std::thread::JoinHandle;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;

use super::error::{Context, Result};
use super::threads::Kind;

/// Dropping it ends the thread, and waits for that.
pub(crate) struct Sentry(Option<(PipeWriter, JoinHandle<()>)>);

impl Sentry {
    pub fn start<S: AsFd + Send + 'static>(
        kind: Kind,
        name: String,
        source: S,
        mut act: impl FnMut(&S) + Send + 'static,
    ) -> Result<Self> {
        let (dismissed, dismiss) = io::pipe().during("make a pipe")?;
        let thread = kind.spawn(name, move || {
            let mut fds = [dismissed.as_fd(), source.as_fd()]
                .map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
            while retry_on_intr(|| poll(&mut fds, None)).is_ok() && fds[0].revents().is_empty() {
                act(&source);
            }
        })?;
        Ok(Self(Some((dismiss, thread))))
    }
}

impl Drop for Sentry {
    fn drop(&mut self) {
        if let Some((dismiss, thread)) = self.0.take() {
            drop(dismiss);
            // A panic has been printed, and there is nothing else to do about it.
            let _ = thread.join();
        }
    }
}
