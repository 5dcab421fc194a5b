//! Polling for the request that follows a reply.
//!
//! A program that misses again and again sends its next request at once. If the thread is still
//! looking, the node needs no VM exit to ring, and the host wakes nobody.

use std::time::{Duration, Instant};

const MAX_SPIN: Duration = Duration::from_micros(200);

/// The most turns that are skipped after a wait in vain.
const MAX_BACKOFF: u32 = 64;

/// Waits become rare while they fail, for then the node is busy, or needs this very CPU.
#[derive(Clone, Default)]
pub(super) struct Poller {
    /// How many turns are still to be skipped, and how many that was at first.
    to_skip: u32,
    backoff: u32,
}

impl Poller {
    /// Spins until a request `has_come`, for a short time at most.
    pub fn wait(&mut self, mut has_come: impl FnMut() -> bool) {
        if self.to_skip > 0 {
            self.to_skip -= 1;
            return;
        }
        let started = Instant::now();
        self.backoff = loop {
            if has_come() {
                break 0;
            }
            if started.elapsed() > MAX_SPIN {
                break MAX_BACKOFF.min(2 * self.backoff + 1);
            }
        };
        self.to_skip = self.backoff;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn turns_that_look(poller: &mut Poller, turns: u32, answer: bool) -> Vec<u32> {
        let looks = |_: &u32| {
            let mut has_looked = false;
            poller.wait(|| {
                has_looked = true;
                answer
            });
            has_looked
        };
        (0..turns).filter(looks).collect()
    }

    #[test]
    fn waits_in_vain_grow_rare_and_one_success_ends_that() {
        let mut poller = Poller::default();
        let in_vain = turns_that_look(&mut poller, 256, false);
        assert_eq!(in_vain, [0, 2, 6, 14, 30, 62, 126, 191]);
        assert_eq!(turns_that_look(&mut poller, 3, true), [0, 1, 2]);
    }
}
