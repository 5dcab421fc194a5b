//! The rate of the time-stamp counter, which QEMU passes through.
//!
//! Linux would measure it against an emulated timer, and on a busy host that fails.

use std::time::{Duration, Instant};

pub(super) fn kilohertz() -> u64 {
    let (start, first) = sample();
    std::thread::sleep(Duration::from_millis(5));
    let (end, last) = sample();
    (last.wrapping_sub(first) as f64 / (end - start).as_secs_f64() / 1e3) as u64
}

/// The time and the count, from the least disturbed of several readings.
fn sample() -> (Instant, u64) {
    let readings = (0..8).map(|_| {
        let before = Instant::now();
        // SAFETY: every x86-64 CPU has the instruction, and it touches no memory.
        let count = unsafe { std::arch::x86_64::_rdtsc() };
        (before.elapsed(), before, count)
    });
    let (_, time, count) = readings.min().expect("there are readings");
    (time, count)
}
