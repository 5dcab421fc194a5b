//! What a file should hold, and what may be seen of it while it changes.

use std::fmt::Display;

use super::schedule::Action;
use crate::PAGE;

/// No file grows past this.
pub const CAPACITY: usize = 64 * PAGE;

#[derive(Clone)]
pub struct Model {
    /// Zeros follow the end of the file.
    padded: Vec<u8>,
    pub len: usize,
}

impl Model {
    pub fn empty(capacity: usize) -> Self {
        Self {
            padded: vec![0; capacity],
            len: 0,
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.padded[..self.len]
    }

    pub fn apply(&mut self, action: Action) {
        match action {
            Action::Write(offset, data) | Action::Store(offset, data) => self.put(offset, data.0),
            Action::Append(data) => self.put(self.len, data.0),
            Action::Punch(offset, len) => self.padded[offset..][..len].fill(0),
            Action::Truncate(len) => {
                self.padded[len..self.len.max(len)].fill(0);
                self.len = len;
            }
            _ => {}
        }
    }

    fn put(&mut self, offset: usize, bytes: &[u8]) {
        self.padded[offset..][..bytes.len()].copy_from_slice(bytes);
        self.len = self.len.max(offset + bytes.len());
    }
}

/// A file during a step. No byte changes twice in a step, so each has its old or its new value.
#[derive(Clone, Copy)]
pub struct Changing<'a> {
    pub before: &'a Model,
    pub after: &'a Model,
}

impl Changing<'_> {
    /// Checks a size, or how far a read got: `reach` says what each size would give.
    #[track_caller]
    pub fn check_size(self, seen: usize, reach: impl Fn(usize) -> usize, what: impl Display) {
        let (before, after) = (reach(self.before.len), reach(self.after.len));
        assert!(
            (before.min(after)..=before.max(after)).contains(&seen),
            "{what}: expected from {before} to {after} bytes, saw {seen}"
        );
    }

    /// Checks the outcome of reading `len` bytes at `offset`.
    #[track_caller]
    pub fn check_read(self, offset: usize, len: usize, seen: &[u8], what: impl Display) {
        // Most chunks are all old or all new, and those compare quickly.
        const CHUNK: usize = 256;
        self.check_size(
            seen.len(),
            |size| size.saturating_sub(offset).min(len),
            &what,
        );
        for (start, chunk) in (offset..).step_by(CHUNK).zip(seen.chunks(CHUNK)) {
            let [old, new] = [self.before, self.after].map(|it| &it.padded[start..][..chunk.len()]);
            if chunk == old || chunk == new {
                continue;
            }
            if let Some(at) =
                (0..chunk.len()).find(|&at| chunk[at] != old[at] && chunk[at] != new[at])
            {
                let [old, new, seen] = [old, new, chunk].map(|it| &it[at..it.len().min(at + 12)]);
                let (offset, page) = (start + at, (start + at) / PAGE);
                panic!(
                    "{what}: at {offset} (page {page}) expected {old:02x?} or the newer {new:02x?}, saw {seen:02x?}"
                );
            }
        }
    }
}
