//! Polling for the request that follows a reply.
//!
//! A program that misses again and again sends its next request at once. If the thread is still
//! looking, the node needs no VM exit to ring, and the host wakes nobody.

use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_micros(200);

/// The most turns that are sat out after a wait in vain.
const MAX_RESPITE: u32 = 64;

/// Waits become rare while they fail, for then the node is busy, or needs this very CPU.
#[derive(Default)]
pub(super) struct Linger {
    /// How many turns are still to be sat out, and how many that was at first.
    abstaining: u32,
    respite: u32,
}

impl Linger {
    /// Spins until a request `has_come`, for a short time at most.
    pub fn wait(&mut self, mut has_come: impl FnMut() -> bool) {
        if self.abstaining > 0 {
            self.abstaining -= 1;
            return;
        }
        let started = Instant::now();
        self.respite = loop {
            if has_come() {
                break 0;
            }
            if started.elapsed() > PATIENCE {
                break MAX_RESPITE.min(2 * self.respite + 1);
            }
        };
        self.abstaining = self.respite;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn turns_that_look(linger: &mut Linger, turns: u32, answer: bool) -> Vec<u32> {
        let looks = |_: &u32| {
            let mut has_looked = false;
            linger.wait(|| {
                has_looked = true;
                answer
            });
            has_looked
        };
        (0..turns).filter(looks).collect()
    }

    #[test]
    fn waits_in_vain_grow_rare_and_one_success_ends_that() {
        let mut linger = Linger::default();
        let in_vain = turns_that_look(&mut linger, 256, false);
        assert_eq!(in_vain, [0, 2, 6, 14, 30, 62, 126, 191]);
        assert_eq!(turns_that_look(&mut linger, 3, true), [0, 1, 2]);
    }
}
