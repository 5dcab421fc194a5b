//! Whether caching an object pays.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crate::header::{Mode, Policy};

/// The accesses between two decisions, before and after an object's first switch.
const FIRST_INTERVAL: u32 = 8;
const LATER_INTERVAL: u32 = 255;
const HIGHEST_THRESHOLD: f64 = 0.99;
const SAMPLES: usize = 64;

#[derive(Clone, Copy)]
pub enum Event {
    Hit,
    Miss,
    CachedWrite,
    BypassRead,
    BypassWrite,
}

/// One node's accesses to one object in this interval: hits, reads and all, in 10 bits each.
#[derive(Default)]
pub struct Tally(AtomicU32);

pub struct Interval {
    hits: u32,
    reads: u32,
    all: u32,
}

impl Interval {
    pub fn has_writes(&self) -> bool {
        self.all > self.reads
    }
}

impl Tally {
    pub fn reset(&self) {
        self.0.store(0, Relaxed);
    }

    /// Returns the interval that this ends, if it ends one.
    pub fn count(&self, event: Event, policy: Policy) -> Option<Interval> {
        let step = match event {
            Event::Hit => 1 << 20 | 1 << 10 | 1,
            Event::Miss | Event::BypassRead => 1 << 10 | 1,
            Event::CachedWrite | Event::BypassWrite => 1,
        };
        let length = match policy.has_switched {
            true => LATER_INTERVAL,
            false => FIRST_INTERVAL,
        };
        let is_over = |sum: u32| sum & 0x3ff >= length;
        let add = |sum| if is_over(sum + step) { 0 } else { sum + step };
        let sum = self.0.update(Relaxed, Relaxed, add) + step;
        is_over(sum).then_some(Interval {
            hits: sum >> 20,
            reads: sum >> 10 & 0x3ff,
            all: sum & 0x3ff,
        })
    }
}

/// How long each kind of event has lately taken one client.
pub struct Latencies([Ring; 5]);

#[derive(Clone, Copy)]
struct Ring {
    samples: [u64; SAMPLES],
    seen: usize,
    median: Option<f64>,
}

impl Latencies {
    pub fn new() -> Self {
        let empty = Ring {
            samples: [0; SAMPLES],
            seen: 0,
            median: None,
        };
        Self([empty; 5])
    }

    pub fn record(&mut self, event: Event, nanos: u64) {
        let ring = &mut self.0[event as usize];
        ring.samples[ring.seen % SAMPLES] = nanos;
        ring.seen += 1;
        if ring.seen.is_power_of_two() || ring.seen.is_multiple_of(SAMPLES) {
            let (mut samples, count) = (ring.samples, ring.seen.min(SAMPLES));
            ring.median = Some(*samples[..count].select_nth_unstable(count / 2).1 as f64);
        }
    }

    /// The percentage of reads at which what they gain equals what writes lose.
    fn break_even(&self, interval: &Interval) -> Option<u8> {
        let time = |event: Event| self.0[event as usize].median;
        let hit_rate = f64::from(interval.hits) / f64::from(interval.reads.max(1));
        let cached_read = hit_rate * time(Event::Hit)? + (1.0 - hit_rate) * time(Event::Miss)?;
        let gain = time(Event::BypassRead)? - cached_read;
        let cost = (time(Event::CachedWrite)? - time(Event::BypassWrite)?).max(0.0);
        let ratio = if gain > 0.0 {
            cost / (gain + cost)
        } else {
            1.0
        };
        Some((100.0 * ratio.min(HIGHEST_THRESHOLD)).round() as u8)
    }

    /// The policy to switch to, if any. An object that a dead node left switching gets one too.
    pub fn decide(&self, policy: Policy, interval: &Interval) -> Option<Policy> {
        let threshold = match policy.mode {
            Mode::On => self.break_even(interval).unwrap_or(policy.threshold),
            _ => policy.threshold,
        };
        let (reads, even) = (100 * interval.reads, u32::from(threshold) * interval.all);
        let mode = match policy.mode {
            _ if policy.is_pinned => Mode::Off,
            Mode::Off if policy.has_queue => Mode::Off,
            Mode::On if reads >= even => Mode::On,
            _ if reads > even => Mode::On,
            _ => Mode::Off,
        };
        (mode != policy.mode).then_some(Policy {
            mode,
            threshold,
            has_switched: true,
            has_queue: false,
            ..policy
        })
    }
}

#[cfg(test)]
mod tests {
    use super::Event::*;
    use super::*;

    #[test]
    fn the_threshold_is_where_gain_meets_cost() {
        let mut latencies = Latencies::new();
        let interval = |hits| Interval {
            hits,
            reads: 100,
            all: 255,
        };
        assert_eq!(latencies.break_even(&interval(100)), None);
        let events = [Hit, Miss, BypassRead, BypassWrite, CachedWrite];
        for (event, nanos) in events.into_iter().zip([1, 5, 3, 3, 9]) {
            latencies.record(event, nanos);
        }
        let thresholds = [100, 75, 50, 0].map(|hits| latencies.break_even(&interval(hits)));
        assert_eq!(thresholds, [75, 86, 99, 99].map(Some));
    }
}
