//! Time in nanoseconds: the machine's, or the virtual time of the simulation that runs the caller.

use std::time::Duration;
use std::{hint, thread};

use rustix::time::{ClockId, clock_gettime};

use crate::simulation::running;

pub use running::interleave;

pub fn now() -> u64 {
    running::now().unwrap_or_else(|| {
        let time = clock_gettime(ClockId::Monotonic);
        time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
    })
}

pub fn nanos(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}

pub fn wait_until(time: u64) {
    if !running::sleep_until(time) {
        while now() < time {
            hint::spin_loop();
        }
    }
}

/// Accounts for local work, which takes no virtual time by itself.
pub fn work(nanos: u64) {
    if let Some(now) = running::now() {
        running::sleep_until(now + nanos);
    }
}

/// Ever longer pauses between the attempts at something.
pub struct Backoff {
    pause: u64,
    pauses: u64,
    longest: u64,
    timeout: u64,
    since: Option<u64>,
}

impl Backoff {
    /// For attempts that load the link.
    pub fn remote(timeout: Duration) -> Self {
        Self {
            pause: 250,
            pauses: 0,
            longest: 64_000,
            timeout: nanos(timeout),
            since: None,
        }
    }

    /// For attempts that cost others nothing.
    pub fn local(timeout: Duration) -> Self {
        Self {
            longest: 2_000,
            ..Self::remote(timeout)
        }
    }

    pub fn has_paused(&self) -> bool {
        self.pauses > 0
    }

    /// True after every 16th pause.
    pub fn is_overdue(&self) -> bool {
        self.pauses.is_multiple_of(16)
    }

    /// Pauses, unless the timeout has passed.
    pub fn pause(&mut self) -> bool {
        let now = now();
        if now - *self.since.get_or_insert(now) >= self.timeout {
            return false;
        }
        if !running::sleep_until(now + self.pause) {
            match self.pause == self.longest {
                true => thread::sleep(Duration::from_nanos(self.pause)),
                false => wait_until(now + self.pause),
            }
        }
        self.pause = self.longest.min(self.pause * 2);
        self.pauses += 1;
        true
    }
}
