//! The safe layer: linearizable reads, and atomic updates of several values.
//!
//! A record is a lock, and then one object: a version, the value and the version again. A reader
//! goes from front to back, and accepts what it read if the versions agree. A writer first raises
//! the rear version, and waits for that write's invalidations: only then, when nobody can read the
//! old value any more, does it write the new one and last the front version.

use crate::clock::Backoff;
use crate::link::{End, Verb};
use crate::log::{self, Revision};
use crate::planted::Bug;
use crate::words::{WORD, Word};
use crate::{Client, Error, NodeId, Object, Read, Result, Write};

/// A value in the pool that only [`load`](Client::load) and [`update`](Client::update) touch.
///
/// Memory that is all zeros is a record whose value is all zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C)]
pub struct Record {
    pub(crate) address: u64,
    pub(crate) size: usize,
}

impl Record {
    /// The bytes that a record takes beyond its value.
    pub const OVERHEAD: usize = 3 * WORD;

    /// The record at `address` whose value has `size` bytes. Both are multiples of 8.
    pub const fn new(address: u64, size: usize) -> Self {
        Self { address, size }
    }

    fn object(self) -> Object {
        Object::new(
            self.address.saturating_add(WORD as u64),
            self.size.saturating_add(2 * WORD),
        )
    }

    /// A write at `offset` in the object.
    fn write(self, offset: usize, bytes: &[u8]) -> Write<'_> {
        let object = self.object();
        Write::new(object.address + offset as u64, bytes).within(object)
    }
}

impl Client {
    /// Reads a record's value, which is never torn and never stale. It takes no lock, and a hit
    /// makes no remote operation.
    pub fn load(&mut self, record: Record, value: &mut [u8]) -> Result<()> {
        self.check_record(record)?;
        if value.len() != record.size {
            return Err(Error::Invalid(
                "the buffer must be as large as the record's value",
            ));
        }
        let mut scratch = std::mem::take(&mut self.scratch);
        let result = self.snapshot(record, &mut scratch);
        let result = result.map(|(_, found)| value.copy_from_slice(found));
        self.scratch = scratch;
        result
    }

    /// Locks `records`, and lets `change` see and alter their values, in the same order. All that
    /// it alters takes effect at one instant, or none of it if this node dies too early.
    ///
    /// The values may add up to 64 KiB, less 8 bytes, and less [`Record::OVERHEAD`] for each.
    pub fn update<T>(
        &mut self,
        records: &[Record],
        change: impl FnOnce(&mut [&mut [u8]]) -> T,
    ) -> Result<T> {
        self.check_standing()?;
        records.iter().try_for_each(|&it| self.check_record(it))?;
        log::check_room(records)?;
        let mut in_order = records.to_vec();
        in_order.sort();
        if in_order
            .array_windows()
            .any(|[one, next]| one.object().end() > next.address)
        {
            return Err(Error::Invalid("the records of an update must not overlap"));
        }
        let locks = in_order.iter().map(|record| self.hold(record.address));
        let locks = locks.collect::<Result<Vec<_>>>()?;

        let mut scratch = Vec::new();
        let revise = |&record| {
            let (version, value) = self.snapshot(record, &mut scratch)?;
            Ok(Revision {
                record,
                version: version.wrapping_add(1).to_ne_bytes(),
                value: value.to_vec(),
            })
        };
        let mut revisions = records.iter().map(revise).collect::<Result<Vec<_>>>()?;
        let before: Vec<_> = revisions.iter().map(|it| it.value.clone()).collect();
        let mut values: Vec<_> = revisions.iter_mut().map(|it| &mut it.value[..]).collect();
        let result = change(&mut values);
        let mut before = before.iter();
        revisions.retain(|revision| before.next() != Some(&revision.value));

        if let Err(error) = self.commit(&revisions) {
            // The log has it, so it must happen, and only recovery can now see to that.
            self.pool().declare_dead(self.node.id);
            std::mem::forget(locks);
            return Err(error);
        }
        Ok(result)
    }

    pub(crate) fn check_record(&self, record: Record) -> Result<()> {
        self.check_bounds(Object::new(record.address, record.size))?;
        self.check_access(record.object(), record.object())
    }

    /// The version and the value, once no writer is at work.
    fn snapshot<'a>(&self, record: Record, scratch: &'a mut Vec<u8>) -> Result<(u64, &'a [u8])> {
        let object = record.object();
        scratch.resize(object.size, 0);
        let mut backoff = Backoff::remote(self.node.options.patience);
        loop {
            self.read_all(&mut [Read::new(object.address, scratch)])?;
            let words = scratch.as_chunks::<WORD>().0;
            let (front, rear) = (words[0], words[words.len() - 1]);
            if front == rear || Bug::UncheckedVersions.is_planted() {
                return Ok((u64::from_ne_bytes(front), &scratch[WORD..][..record.size]));
            }
            if !backoff.pause() {
                self.blame(record)?;
            }
        }
    }

    /// Says why a record's versions still differ, unless its writer has just finished.
    fn blame(&self, record: Record) -> Result<()> {
        self.port.trip(End::Memory, Verb::Read, 3 * WORD);
        let (lock, words) = (
            self.word(record.address)?,
            self.pool().data(record.object()),
        );
        let (rear, holder, front) = (words[words.len() - 1].get(), lock.get(), words[0].get());
        if holder != 0 {
            let node = NodeId(holder);
            Err(Error::Timeout { node })
        } else if front != rear && rear == words[words.len() - 1].get() {
            Err(Error::Invalid(
                "there is no record of that size at that address",
            ))
        } else {
            // Or the copy is one that raw calls have spoilt.
            self.invalidate(&[(record.object().address, self.own_bit())]);
            Ok(())
        }
    }

    /// Writes revisions whose records are locked. Doing it again does no harm.
    pub(crate) fn apply(&self, revisions: &[Revision]) -> Result<()> {
        let (mut marks, mut values) = (Vec::new(), Vec::new());
        for Revision {
            record,
            version,
            value,
        } in revisions
        {
            marks.push(record.write(WORD + record.size, version));
            values.extend([record.write(WORD, value), record.write(0, version)]);
        }
        self.write_all(&marks)?;
        self.write_all(&values)
    }
}
