//! A model of a slower disk.

use std::num::NonZeroU64;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use crate::Store;

/// Transfers pass through one channel in turn. Their latencies overlap.
pub(crate) struct Disk {
    latency: Duration,
    bytes_per_second: Option<NonZeroU64>,
    /// What all times count from.
    origin: Instant,
    /// When the channel will have moved all that it was given.
    idle_at: Mutex<Duration>,
}

impl Disk {
    fn new(latency: Option<Duration>, bytes_per_second: Option<u64>) -> Self {
        Self {
            latency: latency.unwrap_or_default(),
            bytes_per_second: bytes_per_second.and_then(NonZeroU64::new),
            origin: Instant::now(),
            idle_at: Mutex::default(),
        }
    }

    /// Books a transfer that was asked for at `start`, and returns when it ends.
    fn book(&self, start: Duration, bytes: usize) -> Duration {
        let Some(rate) = self.bytes_per_second else {
            return start.saturating_add(self.latency);
        };
        let nanoseconds = (bytes as u128 * 1_000_000_000).div_ceil(rate.get().into());
        let busy = Duration::from_nanos(nanoseconds.try_into().unwrap_or(u64::MAX));
        let mut idle_at = self.idle_at.lock().unwrap_or_else(PoisonError::into_inner);
        *idle_at = start.max(*idle_at).saturating_add(busy);
        idle_at.saturating_add(self.latency)
    }
}

impl Store {
    /// Makes each read, write and sync last at least `latency`, and has them all share
    /// `bytes_per_second`. A rate of zero is no limit.
    #[must_use]
    pub fn modelled(mut self, latency: Option<Duration>, bytes_per_second: Option<u64>) -> Self {
        let is_modelled = latency.is_some() || bytes_per_second.is_some();
        self.disk = is_modelled.then(|| Disk::new(latency, bytes_per_second));
        self
    }

    /// Begins an operation. The result takes the bytes that it has moved, and waits for as long as
    /// the modelled disk would still need.
    pub(crate) fn pace(&self) -> impl FnOnce(usize) {
        let begun = self.disk.as_ref().map(|disk| (disk, disk.origin.elapsed()));
        move |bytes| {
            if let Some((disk, start)) = begun {
                let end = disk.book(start, bytes);
                std::thread::sleep(end.saturating_sub(disk.origin.elapsed()));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// When each `(start, bytes)` ends. Times are in microseconds.
    fn ends<const N: usize>(
        latency: Option<u64>,
        rate: Option<u64>,
        transfers: [(u64, usize); N],
    ) -> [u128; N] {
        let disk = Disk::new(latency.map(Duration::from_micros), rate);
        transfers.map(|(start, bytes)| disk.book(Duration::from_micros(start), bytes).as_micros())
    }

    #[test]
    fn latencies_overlap() {
        let transfers = [(0, 4096), (0, 1 << 30), (10, 0)];
        assert_eq!(ends(Some(80), None, transfers), [80, 80, 90]);
        assert_eq!(ends(Some(80), Some(0), transfers), [80, 80, 90]);
    }

    #[test]
    fn bandwidth_is_shared_and_idle_time_is_not_saved_up() {
        let transfers = [(0, 100), (0, 100), (50, 0), (1000, 100)];
        let rate = Some(1_000_000);
        assert_eq!(ends(None, rate, transfers), [100, 200, 200, 1100]);
        assert_eq!(ends(Some(80), rate, transfers), [180, 280, 280, 1180]);
    }

    #[test]
    fn extremes_saturate() {
        let disk = Disk::new(Some(Duration::MAX), Some(1));
        assert_eq!(disk.book(Duration::MAX, usize::MAX), Duration::MAX);
    }
}
