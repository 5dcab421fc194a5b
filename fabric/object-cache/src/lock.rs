//! Locks in the pool. Each is a word that names its holder, so that it can outlive the holder.

use crate::clock::{self, Backoff};
use crate::link::{End, Port, Verb};
use crate::members::Standing;
use crate::planted::Bug;
use crate::span::Atom;
use crate::words::{WORD, Word};
use crate::{Client, Error, NodeId, Object, Result};

/// One attempt, at a lock that is free or else still has the `abandoned` holder. The error is the
/// word that was there.
pub fn take(word: &impl Word, taker: NodeId, abandoned: Option<NodeId>) -> Result<(), u64> {
    if abandoned.is_some() && Bug::BlindTakeover.is_planted() {
        word.set(taker.0);
        return Ok(());
    }
    let expected = abandoned.map_or(0, |holder| holder.0);
    word.replace(expected, taker.0).map(drop)
}

/// Returns whether `holder` had it. This needs no guard: nobody else writes a lock that is held.
pub fn release(word: &impl Word, holder: NodeId) -> bool {
    word.replace(holder.0, 0).is_ok()
}

/// Releases a lock when it is dropped, over `port` if the lock is remote.
pub struct Held<'a> {
    word: Atom<'a>,
    holder: NodeId,
    port: Option<&'a Port>,
}

impl<'a> Held<'a> {
    pub(crate) fn new(word: Atom<'a>, holder: NodeId, port: Option<&'a Port>) -> Self {
        Self { word, holder, port }
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        if let Some(port) = self.port {
            port.trip(End::Memory, Verb::Atomic, WORD);
        }
        release(&self.word, self.holder);
    }
}

impl Client {
    /// Takes the lock at `address`: a word that starts as 0, and is part of no object.
    ///
    /// It keeps out other clients of this node too. It is free again once its holder has left
    /// the pool or been [recovered](Self::recover).
    pub fn lock(&mut self, address: u64) -> Result<()> {
        self.check_standing()?;
        std::mem::forget(self.hold(address)?);
        self.waits.locked();
        Ok(())
    }

    /// Releases a lock that this node holds.
    pub fn unlock(&mut self, address: u64) -> Result<()> {
        let word = self.word(address)?;
        self.waits.unlocked();
        self.port.trip(End::Memory, Verb::Atomic, WORD);
        let was_held = release(&word, self.node.id);
        was_held.then_some(()).ok_or(Error::NotHeld { address })
    }

    pub(crate) fn word(&self, address: u64) -> Result<Atom<'_>> {
        self.check_bounds(Object::new(address, WORD))?;
        Ok(self.pool().atom(address))
    }

    /// Takes the word's guard, if it has one. Nothing may wait for anything while it holds that.
    #[inline]
    pub(crate) fn guard<'a>(&'a self, word: Atom<'a>) -> Result<Option<Held<'a>>> {
        let Some(guard) = word.guard.filter(|_| !Bug::MissingGuard.is_planted()) else {
            return Ok(None);
        };
        let held = self.wait_for(Atom::coherent(guard), Standing::Gone)?;
        let damaged = Error::NotAPool("a lock in its coherent part is damaged");
        held.map(Some).ok_or(damaged)
    }

    pub(crate) fn hold(&self, address: u64) -> Result<Held<'_>> {
        let held = self.wait_for(self.word(address)?, Standing::Gone)?;
        held.ok_or(Error::NotALock { address })
    }

    /// Takes a lock once it is free, or its holder at least as far gone as `abandoned_when`.
    /// Returns nothing if the word is not a lock.
    pub(crate) fn wait_for<'a>(
        &'a self,
        word: Atom<'a>,
        abandoned_when: Standing,
    ) -> Result<Option<Held<'a>>> {
        let mut backoff = Backoff::remote(self.node.options.patience);
        let mut abandoned = None;
        loop {
            let guard = self.guard(word)?;
            let started = self.start_timing(1);
            let attempt = self.try_lock(word, abandoned.take());
            if let Some(started) = started {
                let nanos = clock::now() - started;
                self.waits.attempted(nanos, backoff.has_paused());
            }
            drop(guard);
            let holder = match attempt {
                Ok(held) => return Ok(Some(held)),
                Err(0) => continue,
                Err(other) => NodeId(other),
            };
            if !self.pool().could_have(holder) {
                return Ok(None);
            }
            let timed_out = !backoff.pause();
            self.check_standing()?;
            // A holder that the local list still has is seldom worth a trip to the pool's.
            let is_suspect = self.members() & 1 << holder.place() == 0 || backoff.is_overdue();
            if (is_suspect || timed_out) && self.standing(holder) >= abandoned_when {
                abandoned = Some(holder);
            } else if timed_out {
                return Err(Error::Timeout { node: holder });
            }
        }
    }

    pub(crate) fn try_mode_lock(&self, address: u64) -> Option<Held<'_>> {
        let word = Atom::coherent(self.pool().mode_lock(address));
        self.try_lock(word, None).ok()
    }

    fn try_lock<'a>(&'a self, word: Atom<'a>, abandoned: Option<NodeId>) -> Result<Held<'a>, u64> {
        self.port.trip(End::Memory, Verb::Atomic, WORD);
        take(&word, self.node.id, abandoned)?;
        Ok(Held::new(word, self.node.id, Some(&self.port)))
    }
}
