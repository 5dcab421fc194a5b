//! What a node shows its peers of each object that it keeps track of.
//!
//! A copy is valid while its header has the very state that it had before the copy was fetched.
//! So every change of state invalidates, an invalidation that overtakes a fetch defeats it, and
//! one that reaches a header that has gone to another object is harmless.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crate::words::{Word, key};

pub const WORDS: usize = 2;

/// No object is ever `On` in one node and `Off` in another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// The header is not in use.
    Vacant,
    /// Nobody has a copy, so writes need not invalidate.
    Off,
    On,
    /// Reads go to the pool, and writes invalidate. That is safe beside either mode.
    Switching,
}

/// What all nodes agree on about an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Policy {
    pub mode: Mode,
    /// The percentage of reads at which caching breaks even.
    pub threshold: u8,
    pub has_switched: bool,
    /// Off for good, as the target of atomic operations.
    pub is_pinned: bool,
    /// Its writers have queued for its lock. If it is off, that is why. If it is on, being off
    /// was worse.
    pub has_queue: bool,
}

impl Policy {
    pub const INITIAL: Self = Self {
        mode: Mode::Off,
        threshold: 75,
        has_switched: false,
        is_pinned: false,
        has_queue: false,
    };

    pub fn with(self, mode: Mode) -> Self {
        Self { mode, ..self }
    }
}

/// A policy in the low 16 bits, and above it a generation.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct State(u64);

const GENERATION: u64 = 1 << 16;

impl State {
    pub fn policy(self) -> Policy {
        Policy {
            mode: [Mode::Vacant, Mode::Off, Mode::On, Mode::Switching][self.0 as usize & 3],
            has_switched: self.0 & 4 != 0,
            is_pinned: self.0 & 8 != 0,
            has_queue: self.0 & 16 != 0,
            threshold: (self.0 >> 8) as u8,
        }
    }

    pub fn mode(self) -> Mode {
        self.policy().mode
    }

    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(GENERATION))
    }

    fn with(self, policy: Policy) -> Self {
        let flags = u64::from(policy.has_switched) << 2
            | u64::from(policy.is_pinned) << 3
            | u64::from(policy.has_queue) << 4;
        let policy = policy.mode as u64 | flags | u64::from(policy.threshold) << 8;
        Self(self.next().0 & !(GENERATION - 1) | policy)
    }
}

#[derive(Clone, Copy)]
pub struct Header<'a> {
    state: &'a AtomicU64,
    key: &'a AtomicU64,
}

impl<'a> Header<'a> {
    pub fn new(words: &'a [AtomicU64]) -> Self {
        Self {
            state: &words[0],
            key: &words[1],
        }
    }

    pub fn state(self) -> State {
        State(self.state.get())
    }

    /// Returns the state before.
    pub fn invalidate(self) -> State {
        State(self.state.fetch_add(GENERATION, SeqCst))
    }

    /// For its own node only.
    pub fn assign(self, address: u64, policy: Policy) {
        self.key.set(key(address));
        let assign = |state| State(state).with(policy).0;
        self.state.update(SeqCst, SeqCst, assign);
    }

    /// Its state, unless it has stopped being that object's. The object's mode lock must be held,
    /// so that it cannot become that object's again.
    pub fn state_of(self, address: u64) -> Option<State> {
        let state = self.state();
        (state.mode() != Mode::Vacant && self.key.get() == key(address)).then_some(state)
    }

    /// Under the same lock, and with the same exception.
    pub fn change(self, address: u64, policy: Policy) {
        while let Some(old) = self.state_of(address) {
            if self.state.replace(old.0, old.with(policy).0).is_ok() {
                return;
            }
        }
    }
}
