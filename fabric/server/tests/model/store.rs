//! The store and its workers. An order takes effect at one moment, and completes at a later one.

use std::ops::Range;

use cxlpod_directory::FileId;
use cxlpod_server::{Errno, HostChange, Io, Order, Report};
use cxlpod_wire::AllocateIn;

use crate::plain::Plain;
use crate::ram::*;
use crate::world::World;

pub const PUNCH_HOLE: u64 = 3;
pub const COLLAPSE_RANGE: u64 = 8;
pub const INSERT_RANGE: u64 = 32;

#[derive(Clone, Default, Hash)]
pub struct StoredFile {
    pub now: Plain,
    pub durable: Plain,
    /// A full store still takes these pages.
    pub has_block: [bool; PAGES],
    pub is_open: bool,
    /// The host has changed it since the server last accepted it.
    pub is_edited: bool,
    pub is_deleted: bool,
}

#[derive(Clone, Hash)]
pub struct Running {
    pub order: Order<Ticket>,
    /// It has taken effect.
    pub report: Option<Report>,
}

/// Each page that an order reads or writes, with its frame and its halves.
pub fn transfers(io: &Io) -> Vec<(usize, usize, Range<usize>)> {
    let part = |index: u32, frame: u32, bytes| (index as usize, frame as usize, halves(bytes));
    match io {
        Io::Read(pages) => pages.iter().map(|it| part(it.0, it.1.0, 0..4096)).collect(),
        Io::WriteBack(pages) => (pages.iter())
            .map(|it| part(it.index, it.frame.0, 0..it.len))
            .collect(),
        Io::Merge(patches) => (patches.iter())
            .map(|it| part(it.index, it.frame.0, it.start.into()..it.end.into()))
            .collect(),
        _ => Vec::new(),
    }
}

fn span(arg: AllocateIn) -> Range<usize> {
    halves(arg.offset as usize..(arg.offset + arg.len) as usize)
}

fn reshapes(io: &Io) -> bool {
    use Io::*;
    matches!(io, Merge(_) | Truncate(_) | Allocate(_) | Shift(_))
}

impl World {
    pub fn take_effect(&mut self, at: usize, fails: bool) {
        let Order { file, ref io, .. } = self.running[at].order;
        let (file, io) = (file.0 as usize, io.clone());
        let (stored, frames) = (&mut self.store[file], &mut self.server.nodes.frames);
        assert!(
            stored.is_open || matches!(io, Io::Open { .. } | Io::Close | Io::Fuse | Io::Record(..))
        );
        let mut report = Report::from(Ok(stored.now.size as u64 * HALF));
        match io {
            Io::WriteBack(_) | Io::Merge(_) => {
                report.host_change = stored.is_edited.then_some(HostChange::Edited);
                for (index, frame, part) in transfers(&io) {
                    if fails || self.is_full && !stored.has_block[index] {
                        report.result = Err(if fails { Errno::IO } else { Errno::NOSPC });
                        report.failed.insert(index as u32);
                        report.is_deleted = stored.is_deleted;
                        continue;
                    }
                    stored.has_block[index] |= !part.is_empty();
                    part.for_each(|half| stored.now.write(2 * index + half, frames[frame][half]));
                }
            }
            Io::Close => (stored.is_open, stored.is_edited) = (false, false),
            Io::Reload => stored.is_edited = false,
            _ if fails => report.result = Err(Errno::IO),
            Io::Open { .. } => stored.is_open = true,
            Io::Read(_) => {
                for (index, frame, _) in transfers(&io) {
                    frames[frame] = stored.now.page(index);
                }
            }
            Io::Truncate(size) => {
                stored.now.truncate((size / HALF) as usize);
                stored.has_block[stored.now.size.div_ceil(2)..].fill(false);
            }
            Io::Allocate(arg) => stored.now.allocate(span(arg), arg.mode == PUNCH_HOLE),
            Io::Shift(arg) => {
                stored.now.shift(span(arg).start, arg.mode == INSERT_RANGE);
                (stored.has_block, stored.is_edited) = ([false; PAGES], false);
                report.result = Ok(stored.now.size as u64 * HALF);
            }
            Io::Sync { .. } => stored.durable = stored.now,
            Io::Fuse | Io::Record(..) => {}
        }
        match io {
            // The store is ahead of what programs see, until the order completes.
            _ if reshapes(&io) => self.excuse_fsyncs(file, 0..HALVES),
            Io::Close if self.expected[file].is_unsettled => self.accept_store(file),
            _ => {}
        }
        self.running[at].report = Some(report);
    }

    /// Whether an order has changed the shape of a stored file, and has not completed.
    pub fn is_store_ahead(&self) -> bool {
        let done = self.running.iter().filter(|it| it.report.is_some());
        done.map(|it| &it.order.io).any(reshapes)
    }

    pub fn complete(&mut self, at: usize) {
        let Running { order, report } = self.running.remove(at);
        let (report, file) = (report.unwrap(), order.file.0 as usize);
        let expected = &mut self.expected[file];
        let is_shift = matches!(order.io, Io::Shift(_)) && report.result.is_ok();
        // After a power cut, the stored file may be shorter than the nodes thought.
        let is_unknown = expected.is_unsettled || expected.may_be_damaged;
        let is_reload = order.io == Io::Reload || is_shift && is_unknown;
        match order.io {
            Io::Merge(ref patches) => {
                for patch in patches {
                    match report.failed.contains(&patch.index) {
                        true => self.expected[file].has_lost_patch = true,
                        false => self.expect_patch(*order.ticket().unwrap(), file, patch.index),
                    }
                }
            }
            _ if report.result.is_err() => {}
            Io::Truncate(size) => {
                expected.file.truncate((size / HALF) as usize);
                expected.has_lost_patch &= size > 0;
                self.excuse_fsyncs(file, 0..HALVES);
            }
            Io::Allocate(arg) => {
                expected.file.allocate(span(arg), arg.mode == PUNCH_HOLE);
                self.excuse_fsyncs(file, 0..HALVES);
            }
            Io::Shift(arg) => {
                (expected.file).shift(span(arg).start, arg.mode == INSERT_RANGE);
                self.excuse_fsyncs(file, 0..HALVES);
            }
            _ => {}
        }
        self.server.complete(order, report);
        if is_reload && !self.store[file].is_edited {
            self.accept_store(file);
        }
        self.take_output();
    }

    pub fn host_edits(&mut self, file: usize, size: usize) {
        let stored = &mut self.store[file];
        stored.now.truncate(size);
        (0..size).for_each(|at| stored.now.write(at, 8000 + at as Value));
        stored.is_edited = stored.is_open;
        self.expected[file].was_edited |= stored.is_open;
        self.expected[file].is_unsettled = true;
        if !stored.is_open {
            self.accept_store(file);
        }
        self.excuse_fsyncs(file, 0..HALVES);
    }

    pub fn notice_edit(&mut self, file: usize) {
        (self.server).host_changed(FileId(file as u64), Some(HostChange::Edited));
        self.take_output();
    }
}
