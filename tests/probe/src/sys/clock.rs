//! The clock that stamps files, and setting their times.

use std::io;
use std::time::{Duration, SystemTime};

use super::{c_string, result};

#[derive(Clone, Copy, Debug)]
pub enum Time {
    Unchanged,
    Now,
    /// In nanoseconds since 1970.
    At(i64),
}

pub fn last_tick() -> SystemTime {
    let mut time = libc::timespec::default();
    // SAFETY: the time outlives the call.
    result(unsafe { libc::clock_gettime(libc::CLOCK_REALTIME_COARSE, &mut time) })
        .expect("clock_gettime");
    SystemTime::UNIX_EPOCH + Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Sets the access and the modification time, with no symlink followed.
pub fn set_times(path: &str, times: [Time; 2]) -> io::Result<()> {
    let times = times.map(|time| {
        let (tv_sec, tv_nsec) = match time {
            Time::Unchanged => (0, libc::UTIME_OMIT),
            Time::Now => (0, libc::UTIME_NOW),
            Time::At(time) => (time / 1_000_000_000, time % 1_000_000_000),
        };
        libc::timespec { tv_sec, tv_nsec }
    });
    let (path, here, flags) = (c_string(path), libc::AT_FDCWD, libc::AT_SYMLINK_NOFOLLOW);
    // SAFETY: the path is terminated, and there are two times.
    result(unsafe { libc::utimensat(here, path.as_ptr(), times.as_ptr(), flags) }).map(drop)
}
