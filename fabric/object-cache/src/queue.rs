//! Whether an object's writers queue for its lock.
//!
//! A cached write holds the lock for five round trips, and one that bypasses the cache for three.
//! Once the lock is never free, that time alone sets the pace, however much the readers gain. So
//! such an object is not cached, unless its readers then fill the link, which slows the three
//! trips beyond the five.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU64};

use crate::header::{Mode, Policy};
use crate::words::{key, place};

/// The evidence, in writes, on which a node switches an object.
const ENOUGH: u8 = 12;
/// A write that speaks against a switch takes back so many. So caching stops when three writers
/// in four wait, and starts again when one in four does.
const OBJECTION: u8 = 3;

/// What has held up a client on its way into the lock that it holds, if it holds one.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Delay {
    #[default]
    None,
    /// Another had the lock.
    Lock,
    /// That, and a round trip took over five thirds of the shortest.
    Link,
}

/// What one client has learnt from its calls of `lock`.
#[derive(Default)]
pub struct Waits {
    /// The shortest attempt at a lock.
    fastest: Cell<Option<u64>>,
    /// As of the last attempt at any lock, the library's own too.
    last: Cell<Delay>,
    held: Cell<Delay>,
}

impl Waits {
    pub fn attempted(&self, nanos: u64, is_again: bool) {
        let fastest = self.fastest.get().map_or(nanos, |it| it.min(nanos));
        self.fastest.set(Some(fastest));
        self.last.set(match is_again {
            false => Delay::None,
            true if nanos / 5 > fastest / 3 => Delay::Link,
            true => Delay::Lock,
        });
    }

    pub fn locked(&self) {
        self.held.set(self.last.get());
    }

    pub fn unlocked(&self) {
        self.held.set(Delay::None);
    }

    pub fn delay(&self) -> Delay {
        self.held.get()
    }
}

/// Uncached objects that a node has lately written after a wait for a lock. An access to one goes
/// out before the lookup, which would otherwise add to the time in the lock.
#[derive(Default)]
pub struct Contended([AtomicU64; 32]);

impl Contended {
    fn slot(&self, address: u64) -> &AtomicU64 {
        &self.0[place(key(address), self.0.len())]
    }

    pub fn has(&self, address: u64) -> bool {
        self.slot(address).load(Relaxed) == key(address)
    }

    pub fn add(&self, address: u64) {
        self.slot(address).store(key(address), Relaxed);
    }

    pub fn remove(&self, address: u64) {
        self.slot(address).store(0, Relaxed);
    }
}

/// One node's evidence for a switch of one object. The top bit is the mode that it was for.
#[derive(Default)]
pub struct Evidence(AtomicU8);

impl Evidence {
    pub fn reset(&self) {
        self.0.store(0, Relaxed);
    }

    /// Counts a write, or an interval that had none. Returns the policy to switch to, if any.
    pub fn count(&self, delay: Delay, policy: Policy) -> Option<Policy> {
        let (mode, is_for_it) = match (policy.mode, policy.has_queue) {
            (Mode::On, false) => (Mode::Off, delay == Delay::Lock),
            (Mode::Off, true) if !policy.is_pinned => (Mode::On, delay != Delay::Lock),
            _ => return None,
        };
        let tag = u8::from(mode == Mode::On) << 7;
        let step = |old: u8| {
            let count = if old & 0x80 == tag { old & 0x7f } else { 0 };
            match is_for_it {
                true => ENOUGH.min(count + 1),
                false => count.saturating_sub(OBJECTION),
            }
        };
        let count = step(self.0.update(Relaxed, Relaxed, |old| tag | step(old)));
        (count == ENOUGH).then_some(Policy {
            mode,
            has_queue: delay != Delay::None,
            has_switched: true,
            ..policy
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_stops_the_caching_until_it_is_gone_or_the_link_is_full() {
        let evidence = Evidence::default();
        let after = |delays: &[Delay], policy| {
            let mut delays = delays.iter().cycle().take(1000).enumerate();
            delays.find_map(|(at, &delay)| Some((at + 1, evidence.count(delay, policy)?)))
        };
        let (on, half) = (Policy::INITIAL.with(Mode::On), [Delay::Lock, Delay::None]);
        assert_eq!(after(&half, on), None);
        let (writes, off) = after(&[Delay::Lock], on).unwrap();
        assert_eq!((writes, off.mode), (12, Mode::Off));
        assert_eq!(after(&half, off), None);

        let (_, relieved) = after(&[Delay::Link], off).unwrap();
        assert_eq!(relieved.mode, Mode::On);
        assert_eq!(after(&[Delay::Lock], relieved), None);
        let (_, idle) = after(&[Delay::None], off).unwrap();
        assert_eq!(after(&[Delay::Lock], idle), Some((12, off)));
    }
}
