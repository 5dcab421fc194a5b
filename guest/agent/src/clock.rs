//! The time of day.
//!
//! The host stamps the store's files. A guest whose clock lagged would find them in its future, which
//! upsets `make`.

use std::io;
use std::time::Duration;

use rustix::time::{ClockId, Timespec, clock_gettime, clock_settime};

/// The message may have been long on its way, so it never turns the clock back.
pub fn catch_up(nanoseconds: u64) -> io::Result<()> {
    let host = Timespec::try_from(Duration::from_nanos(nanoseconds)).map_err(io::Error::other)?;
    if clock_gettime(ClockId::Realtime) < host {
        clock_settime(ClockId::Realtime, host)?;
    }
    Ok(())
}
