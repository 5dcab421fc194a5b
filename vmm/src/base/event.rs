//! Sleeping until the first of several things happens.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use rustix::io::retry_on_intr;

/// How often whoever waits for a pod looks for nodes that have failed or keep others waiting.
pub(crate) const TICK: Duration = Duration::from_millis(100);

/// The longest sleep of a loop that has no chore of its own.
pub(crate) const SLOW_TICK: Duration = Duration::from_secs(1);

/// What can end a [`wait`]: a descriptor that becomes readable. `None` never does.
pub(crate) type Source<'a> = Option<BorrowedFd<'a>>;

/// Wakes all who wait for it, from when it is set until it is cleared.
///
/// It only tells a waiter to look at some other state. If the process had no descriptor left for it,
/// the waiter finds that state at its next tick.
#[derive(Debug)]
pub(crate) struct Event(Option<OwnedFd>);

impl Default for Event {
    fn default() -> Self {
        Self(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK).ok())
    }
}

impl Event {
    /// This is one `write`, which a signal handler may make, and which every seccomp filter allows.
    pub fn set(&self) {
        if let Some(counter) = &self.0 {
            // It fails only if the counter is full, and so is set already.
            let _ = rustix::io::write(counter, &1u64.to_ne_bytes());
        }
    }

    /// Call this before looking at the state, so that a change after the look is not missed.
    pub fn clear(&self) {
        if let Some(counter) = &self.0 {
            // It fails only if it is clear already.
            let _ = rustix::io::read(counter, &mut [0; 8]);
        }
    }

    pub fn source(&self) -> Source<'_> {
        self.0.as_ref().map(AsFd::as_fd)
    }
}

/// Sleeps until one of `sources` is ready, for `limit` at most. Returns whether one is.
pub(crate) fn wait(sources: &[Source<'_>], limit: Duration) -> bool {
    let sources = sources.iter().flatten();
    let mut fds = Vec::from_iter(sources.map(|fd| PollFd::new(fd, PollFlags::IN)));
    let started = Instant::now();
    let left = || limit.saturating_sub(started.elapsed()).try_into().ok();
    retry_on_intr(|| poll(&mut fds, left().as_ref())).is_ok_and(|ready| ready > 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_is_ready_from_when_it_is_set_until_it_is_cleared() {
        let (event, other) = (Event::default(), Event::default());
        let is_ready = || wait(&[None, other.source(), event.source()], Duration::ZERO);
        assert!(!is_ready());
        event.set();
        event.set();
        assert!(is_ready() && is_ready());
        event.clear();
        assert!(!is_ready());
    }
}
