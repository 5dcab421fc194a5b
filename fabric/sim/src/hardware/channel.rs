//! Bandwidth: a resource that does one transfer at a time.

use std::ops::Range;

use super::Cycles;

const SLOT: Cycles = 256;

/// Each core has its own clock, so transfers are not booked in the order of their times. A channel
/// therefore keeps a calendar of slots, and a transfer takes what is free from its own slot on.
#[derive(Clone, Default)]
pub struct Channel {
    /// The number of the slot at the front of `booked`.
    first: u64,
    /// The cycles that are taken in each slot.
    booked: Vec<u16>,
    /// Slots known to be full, which a long queue need not search again.
    full: Range<u64>,
}

impl Channel {
    /// Returns when a transfer that is ready `at` and takes `length` ends. Neither it nor any later
    /// one is ready before `horizon`.
    pub fn book(&mut self, at: Cycles, length: Cycles, horizon: Cycles) -> Cycles {
        let (mut slot, mut left) = (at / SLOT, length);
        if self.full.contains(&slot) {
            slot = self.full.end;
        }
        loop {
            let Some(booked) = self.booked.get_mut((slot - self.first) as usize) else {
                self.extend(horizon / SLOT, slot);
                continue;
            };
            let taken = left.min(SLOT - Cycles::from(*booked));
            *booked += taken as u16;
            left -= taken;
            if left == 0 {
                return (at + length).max(slot * SLOT + Cycles::from(*booked));
            }
            if slot != self.full.end {
                self.full.start = slot;
            }
            slot += 1;
            self.full.end = slot;
        }
    }

    /// Makes the calendar cover these slots, and forgets the earlier ones.
    #[cold]
    fn extend(&mut self, first: u64, last: u64) {
        const SPARE: usize = 256;
        let past = self.booked.len().min((first - self.first) as usize);
        self.booked.drain(..past);
        self.first = first;
        self.booked.resize((last - first) as usize + SPARE, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn transfers_queue_but_not_behind_later_ones() {
        let mut channel = Channel::default();
        assert_eq!(channel.book(100_000, 100, 0), 100_100);
        let ends = [(); 4].map(|()| channel.book(0, 100, 0));
        assert_eq!(ends, [100, 200, 300, 400]);
    }

    #[test]
    fn the_past_is_forgotten() {
        let mut channel = Channel::default();
        for now in (0..1 << 40).step_by(1 << 30) {
            assert_eq!(channel.book(now + 5000, 7, now), now + 5007);
        }
        assert!(channel.booked.len() < 1000);
    }
}
