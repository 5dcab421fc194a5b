//! Commands that go on in the background (CXL 3.1, section 8.2.8.4.7). The host polls for their end.

use std::time::{Duration, Instant};

use super::{Device, Failure, Reply};

const DONE: u64 = 100;

#[derive(Clone, Copy)]
pub struct Background {
    opcode: u16,
    started: Instant,
    duration: Duration,
}

impl Background {
    /// The background status register. No command fails once it has started.
    pub fn status(self) -> u64 {
        let share = self.started.elapsed().div_duration_f32(self.duration);
        let percent = (share * DONE as f32).min(DONE as f32) as u64;
        percent << 16 | u64::from(self.opcode)
    }

    pub fn is_running_in(status: u64) -> bool {
        status >> 16 < DONE
    }

    pub fn is_running(self) -> bool {
        Self::is_running_in(self.status())
    }
}

impl Device {
    /// The reply of a command that has done its work, and is to seem to take `duration`.
    pub(super) fn go_on_for(&mut self, opcode: u16, duration: Duration) -> Reply {
        let started = Instant::now();
        self.background = Some(Background {
            opcode,
            started,
            duration,
        });
        Err(Failure::Started)
    }
}
