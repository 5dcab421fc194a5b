//! The three times of a file.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::thread;
use std::time::{Duration, SystemTime};

use crate::sys;

/// In nanoseconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stamps {
    pub atime: i64,
    pub mtime: i64,
    pub ctime: i64,
}

impl Stamps {
    pub fn new(stat: &Metadata) -> Self {
        let join = |seconds, nanoseconds| seconds * 1_000_000_000 + nanoseconds;
        Self {
            atime: join(stat.atime(), stat.atime_nsec()),
            mtime: join(stat.mtime(), stat.mtime_nsec()),
            ctime: join(stat.ctime(), stat.ctime_nsec()),
        }
    }

    #[track_caller]
    pub fn of(name: &str) -> Self {
        Self::new(&fs::symlink_metadata(name).expect("lstat"))
    }
}

/// Waits until a change gets a later time than any so far. Kernels stamp files with the time of
/// their last tick, and both the node's and the host's tick at 100 Hz or more.
pub fn let_a_tick_pass() {
    const TICK: Duration = Duration::from_millis(10);
    let start = SystemTime::now();
    thread::sleep(2 * TICK);
    while sys::last_tick() <= start {
        thread::sleep(TICK);
    }
}
