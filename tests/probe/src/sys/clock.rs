//! The clock that stamps files.

use std::time::{Duration, SystemTime};

use super::result;

pub fn last_tick() -> SystemTime {
    let mut time = libc::timespec::default();
    // SAFETY: the time outlives the call.
    result(unsafe { libc::clock_gettime(libc::CLOCK_REALTIME_COARSE, &mut time) })
        .expect("clock_gettime");
    SystemTime::UNIX_EPOCH + Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
