//! The steps, which follow from the seed and from what the earlier ones have left.

use std::fs::FileType;

use super::tree::{SLOTS, Tree};
use crate::noise::Noise;
use crate::sys::Time;
use crate::{PAGE, files};

/// In nanoseconds since 1970. Times that a step gives by value are earlier, and all others later.
pub const PAST: i64 = 1_000_000_000_000_000_000;

const MOST_NAMES: usize = 10;

#[derive(Debug)]
pub enum Step {
    /// Opens or creates a file, and closes the one that was in the slot.
    Open {
        slot: usize,
        name: String,
        truncate: bool,
    },
    Use(usize, Use),
    Chmod(String, u32),
    Chown(String, Option<u32>, Option<u32>),
    Utimes(String, [Time; 2]),
    SetXattr(String, &'static str),
    RemoveXattr(String, &'static str),
    Link(String, String),
    Rename(String, String),
    Unlink(String),
    Mkdir(String),
    Rmdir(String),
    Symlink(String),
}

/// What is done with the open file in a slot. Pairs are an offset and a length.
#[derive(Clone, Copy, Debug)]
pub enum Use {
    Write(usize, usize),
    Append(usize),
    Store(usize, usize),
    Read(usize, usize),
    Truncate(usize),
    Punch(usize, usize),
    Allocate(usize, usize),
    AllocateKeepingSize(usize, usize),
    Sync,
    Evict,
    Close,
}

impl Step {
    /// It may be one that fails, as a link to a name in use does.
    pub fn choose(noise: &mut Noise, tree: &Tree) -> Self {
        let names = tree.names();
        let mut chooser = Chooser { noise, names };
        let slot = chooser.noise.below(SLOTS);
        match (chooser.noise.below(20), tree.file(slot)) {
            (0..4, _) => chooser.change_of_names(),
            (4..8, _) => chooser.change_of_attributes(),
            (8, _) | (_, None) => chooser.open(slot),
            (_, Some(file)) => Self::Use(slot, chooser.use_of_file(files::size(file))),
        }
    }

    pub fn slot(&self) -> Option<usize> {
        match *self {
            Self::Open { slot, .. } | Self::Use(slot, _) => Some(slot),
            _ => None,
        }
    }
}

struct Chooser<'a> {
    noise: &'a mut Noise,
    /// The first is the top folder.
    names: Vec<(String, FileType)>,
}

impl Chooser<'_> {
    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.noise.below(choices.len())].clone()
    }

    /// A name of that kind, but not the top folder, or else one that is absent.
    fn below_top(&mut self, is_wanted: fn(&FileType) -> bool) -> String {
        let names = self.names[1..].iter().filter(|it| is_wanted(&it.1));
        let names: Vec<_> = names.map(|it| it.0.clone()).collect();
        match names.is_empty() {
            true => "absent".into(),
            false => self.pick(&names),
        }
    }

    fn name_or_top(&mut self, is_wanted: fn(&FileType) -> bool) -> String {
        let names = self.names.iter().filter(|it| is_wanted(&it.1));
        let names: Vec<_> = names.map(|it| it.0.clone()).collect();
        self.pick(&names)
    }

    /// It may be in use.
    fn new_name(&mut self) -> String {
        let folder = self.name_or_top(FileType::is_dir);
        format!("{folder}/{}", self.pick(b"abcdefgh") as char)
    }

    fn open(&mut self, slot: usize) -> Step {
        let has_files = self.names.iter().any(|it| it.1.is_file());
        let name = match has_files && (self.is_full() || self.noise.below(2) == 0) {
            true => self.below_top(FileType::is_file),
            false => self.new_name(),
        };
        Step::Open {
            slot,
            name,
            truncate: self.noise.below(4) == 0,
        }
    }

    fn is_full(&self) -> bool {
        self.names.len() >= MOST_NAMES
    }

    fn change_of_names(&mut self) -> Step {
        match self.noise.below(if self.is_full() { 5 } else { 10 }) {
            0 | 1 => Step::Unlink(self.below_top(|kind| !kind.is_dir())),
            2 => Step::Rmdir(self.below_top(FileType::is_dir)),
            3 | 4 => Step::Rename(self.below_top(|_| true), self.new_name()),
            5 | 6 => Step::Link(self.below_top(|kind| !kind.is_dir()), self.new_name()),
            7 | 8 => Step::Mkdir(self.new_name()),
            _ => Step::Symlink(self.new_name()),
        }
    }

    fn change_of_attributes(&mut self) -> Step {
        const IDS: [Option<u32>; 4] = [None, Some(0), Some(1234), Some(2345)];
        let any = self.name_or_top(|_| true);
        let no_symlink = self.name_or_top(|kind| !kind.is_symlink());
        let xattr = self.pick(&["user.a", "user.a", "trusted.b"]);
        match self.noise.below(9) {
            0 | 1 => Step::Chmod(no_symlink, self.noise.below(0o10000) as u32),
            2 | 3 => Step::Chown(any, self.pick(&IDS), self.pick(&IDS)),
            4 | 5 => Step::Utimes(any, [self.time(), self.time()]),
            6 | 7 => Step::SetXattr(no_symlink, xattr),
            _ => Step::RemoveXattr(no_symlink, xattr),
        }
    }

    fn time(&mut self) -> Time {
        let past = Time::At(self.noise.below(PAST as usize) as i64);
        self.pick(&[past, past, Time::Now, Time::Unchanged])
    }

    fn use_of_file(&mut self, size: usize) -> Use {
        // Most files stay within four pages, where their blocks can be compared exactly.
        let room = match size <= 4 * PAGE && self.noise.below(16) != 0 {
            true => 4 * PAGE,
            false => 32 * PAGE,
        };
        let (offset, len) = self.range(room);
        // Linux's file systems differ on the times after punching past the end.
        let (inside, inside_len) = self.range(size.max(1));
        match self.noise.below(20) {
            0..3 if size > 0 => Use::Store(inside, inside_len),
            3..5 if size > 0 => Use::Punch(inside, inside_len),
            5..7 if size < room => Use::Append(len.min(room - size)),
            7..10 => Use::Read(inside, len),
            10 | 11 => Use::Truncate(offset),
            12 => Use::Allocate(offset, len),
            13 => Use::AllocateKeepingSize(offset, len),
            14 => Use::Sync,
            15 => Use::Evict,
            16 => Use::Close,
            _ => Use::Write(offset, len),
        }
    }

    /// An offset and a length of at least 1, which end by `limit`.
    fn range(&mut self, limit: usize) -> (usize, usize) {
        let offset = self.noise.below(limit);
        let (offset, len) = match self.noise.below(3) {
            0 => (offset - offset % PAGE, PAGE * (1 + self.noise.below(3))),
            1 => (offset, 1 + self.noise.below(100)),
            _ => (offset, 1 + self.noise.below(3 * PAGE)),
        };
        (offset, len.min(limit - offset))
    }
}
