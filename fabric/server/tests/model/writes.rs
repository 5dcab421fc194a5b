//! A program's `write`, as `write.c`, `lease.c` and `patch.c` carry it out.

use cxlpod_server::Errno;
use cxlpod_wire::*;

use crate::guest::{Page, own};
use crate::jobs::{Job, Next, Task};
use crate::ram::{self, *};
use crate::world::World;

const IN_WRITE: u64 = LEASE_OPEN | LEASE_BUSY;

#[derive(Clone, Copy, Debug, Default, PartialEq, Hash)]
pub struct Write {
    /// Where it has come to, and how many halves are left.
    pub at: usize,
    pub left: usize,
    pub appends: bool,
    /// It asks for a lease.
    pub is_stream: bool,
    pub value: Value,
    /// Fresh frames have been refused.
    pub must_fetch: bool,
}

impl World {
    pub fn write(&mut self, node: usize, task: &mut Task, mut write: Write) -> Next {
        let next = self.write_step(node, task, &mut write);
        task.job = Job::Write(write);
        next
    }

    fn write_step(&mut self, node: usize, task: &mut Task, write: &mut Write) -> Next {
        let file = task.file;
        let may_patch = self.policy.relaxed && !write.appends && !write.is_stream;
        if !may_patch && let Some(next) = self.merge(node, file) {
            return next;
        }
        let size = self.size(node, file);
        if task.stage == 0 {
            let guest = &mut self.guests[node];
            (guest.writes, guest.has_written[file]) = (guest.writes + 1, true);
            (write.value, task.stage) = (1000 * node as Value + guest.writes, 1);
            let at = if write.appends { size } else { write.at } as u64 * HALF;
            task.has_size_locked = self.change_word(node, file, LEASE_OPEN | at, IN_WRITE | at);
        }
        if task.stage == 1 && write.appends {
            if !task.has_size_locked {
                return Next::Send(Request::LockSize());
            }
            (write.at, task.stage) = (size, 2);
        }
        write.left = write.left.min(HALVES - write.at);
        if write.left == 0 {
            return Next::Done;
        }

        let (index, inode) = (write.at / 2, &self.guests[node].inodes[file]);
        let page = inode.pages[index];
        if may_patch && (inode.patches[index].is_some() || write.at >= size || page.is_none()) {
            return self.patch(node, file, write);
        }
        match page {
            Some(page) if !self.may_dirty(node, page) => self.fetch(node, file, index, true),
            Some(_) if write.at >= size && !task.has_size_locked => Next::Send(Request::LockSize()),
            Some(page) => {
                self.store_to(node, (file, write.at), page.frame, write.value);
                self.expect_write(file, write.at, write.value);
                if write.at >= size {
                    self.extend(node, task, Some(write.at));
                }
                (write.at, write.left) = (write.at + 1, write.left - 1);
                Next::Again
            }
            None => self.write_fresh(node, task, write),
        }
    }

    fn may_dirty(&self, node: usize, Page { frame, .. }: Page) -> bool {
        !self.policy.dirty_local
            || ram::owner(frame) == node && self.guests[node].is_claimed[own(frame)]
    }

    fn store_to(&mut self, node: usize, (file, at): (usize, usize), frame: usize, value: Value) {
        self.server.nodes.frames[frame][at % 2] = value;
        let is_dirty = true;
        self.guests[node].inodes[file].pages[at / 2] = Some(Page { frame, is_dirty });
    }

    /// As on one machine, the bytes may show if the size is changing just then.
    pub fn soil(&mut self, node: usize, file: usize) -> Next {
        let size = self.size(node, file);
        let mut tasks = self.guests.iter().flat_map(|it| &it.tasks).flatten();
        if size % 2 == 1
            && !self.expected[file].is_unsettled
            && !tasks.any(|task| {
                matches!(
                    task.job,
                    Job::Write(_) | Job::Truncate(_) | Job::Punch(_) | Job::Allocate(_)
                )
            })
            && let Some(page) = self.guests[node].inodes[file].pages[size / 2]
            && self.may_dirty(node, page)
        {
            self.store_to(node, (file, size), page.frame, JUNK);
        }
        Next::Done
    }

    fn patch(&mut self, node: usize, file: usize, write: &mut Write) -> Next {
        let index = write.at / 2;
        let old = self.guests[node].inodes[file].patches[index];
        let new = || Some((self.allocate(node, 1).pop()?.0 as usize, [JUNK; 2]));
        let Some((frame, mut values)) = old.or_else(new) else {
            return Next::Done;
        };
        values[write.at % 2] = write.value;
        self.server.nodes.frames[frame] = values;
        self.guests[node].inodes[file].patches[index] = Some((frame, values));
        (write.at, write.left) = (write.at + 1, write.left - 1);
        Next::Again
    }

    fn write_fresh(&mut self, node: usize, task: &mut Task, write: &mut Write) -> Next {
        let (file, index, size) = (task.file, write.at / 2, self.size(node, task.file));
        let inode = &self.guests[node].inodes[file];
        let uncached = inode.pages[index..].iter().take_while(|it| it.is_none());
        let len = write.left.min(2 * uncached.count());
        let len = if write.at + len < size { len & !1 } else { len };
        if write.at % 2 == 1 || len == 0 || std::mem::take(&mut write.must_fetch) {
            return self.fetch(node, file, index, self.policy.dirty_local);
        }

        let page = |len: usize| [write.value, if len > 1 { write.value } else { 0 }];
        let word = self.server.nodes.words[node][file][LEASE];
        if let Some(frame) =
            inode.leased[index].filter(|_| word == IN_WRITE | (write.at as u64 * HALF))
        {
            self.server.nodes.frames[frame] = page(len);
            for at in write.at..write.at + len.min(2) {
                assert!(self.advance_lease(node, file, at));
                self.expect_write(file, at, write.value);
                (write.at, write.left) = (at + 1, write.left - 1);
            }
            return Next::Again;
        }
        if write.is_stream && write.at <= size {
            self.end_lease(node, file, false);
            let (index, behind) = (
                index as u32,
                Run {
                    index: 0,
                    count: index as u32,
                },
            );
            let frames = self.allocate(node, (PAGES - index as usize).min(2));
            return Next::Send(Request::Lease(LeaseIn { index, behind }, frames));
        }

        let frames = self.allocate(node, len.div_ceil(2));
        let len = len.min(2 * frames.len());
        for (number, frame) in frames.iter().enumerate() {
            self.server.nodes.frames[frame.0 as usize] = page(len - 2 * number);
        }
        let arg = WriteIn {
            index: index as u32,
            len: len as u32 * HALF as u32,
            unlock: (task.has_size_locked && len == write.left).into(),
        };
        if len == 0 {
            Next::Done
        } else {
            Next::Send(Request::Write(arg, frames))
        }
    }

    /// Takes the reply to a WRITE or a LEASE.
    pub fn take_written(
        &mut self,
        node: usize,
        task: &mut Task,
        request: Request,
        (taken, error): (usize, Option<Errno>),
    ) {
        let (file, Job::Write(write)) = (task.file, &mut task.job) else {
            unreachable!()
        };
        let (Request::Write(_, frames) | Request::Lease(_, frames)) = &request else {
            unreachable!()
        };
        for (frame, index) in frames[..taken]
            .iter()
            .map(|it| it.0 as usize)
            .zip(write.at / 2..)
        {
            if let Request::Write(..) = request {
                self.adopt(
                    (file, index),
                    Page {
                        frame,
                        is_dirty: true,
                    },
                    true,
                );
            } else {
                let inode = &mut self.guests[node].inodes[file];
                (inode.leased[index], inode.lease_end) = (Some(frame), 2 * index + 2);
            }
        }
        frames[taken..]
            .iter()
            .for_each(|frame| self.free(frame.0 as usize));
        if let Request::Write(arg, _) = request {
            let written = (2 * taken).min((u64::from(arg.len) / HALF) as usize);
            (write.at, write.left) = (write.at + written, write.left - written);
            write.must_fetch = taken == 0 && error.is_none();
            task.has_size_locked &= arg.unlock == 0 || taken < frames.len();
            task.error = error.filter(|&errno| errno != Errno::AGAIN);
        } else {
            // A lease that ends at once would be asked for again and again.
            write.is_stream = false;
            task.has_size_locked |= taken > 0;
            task.stage = 2;
        }
    }

    fn change_word(&mut self, node: usize, file: usize, from: u64, to: u64) -> bool {
        let word = &mut self.server.nodes.words[node][file][LEASE];
        *word == from && std::mem::replace(word, to) == from
    }

    fn advance_lease(&mut self, node: usize, file: usize, at: usize) -> bool {
        let (from, to) = (at as u64 * HALF, (at as u64 + 1) * HALF);
        let inode = &self.guests[node].inodes[file];
        if at >= inode.lease_end || !self.change_word(node, file, IN_WRITE | from, IN_WRITE | to) {
            return false;
        }
        let size = &mut self.server.nodes.words[node][file][SIZE];
        *size = to.max(*size);
        self.guests[node].inodes[file].has_untagged = true;
        if let Some(frame) = self.guests[node].inodes[file].leased[at / 2].take() {
            self.adopt(
                (file, at / 2),
                Page {
                    frame,
                    is_dirty: false,
                },
                true,
            );
        }
        true
    }

    /// Grows the file over the half at `at`, or without one, unlocks the size.
    pub fn extend(&mut self, node: usize, task: &mut Task, at: Option<usize>) {
        let word = self.server.nodes.words[node][task.file][LEASE] & !IN_WRITE;
        let is_done = match at {
            Some(at) => self.advance_lease(node, task.file, at),
            None => self.change_word(node, task.file, IN_WRITE | word, LEASE_OPEN | word),
        };
        if !is_done {
            let (size, unlock) = (
                at.map_or(0, |at| (at as u64 + 1) * HALF),
                at.is_none().into(),
            );
            self.tell(node, task.file, Request::Extend(ExtendIn { size, unlock }));
        }
    }

    pub fn end_lease(&mut self, node: usize, file: usize, closes: bool) {
        let inode = &mut self.guests[node].inodes[file];
        let unused: Vec<_> = std::mem::take(&mut inode.leased)
            .into_iter()
            .flatten()
            .collect();
        inode.lease_end = 0;
        let is_open = self.server.nodes.words[node][file][LEASE] & LEASE_OPEN != 0;
        if is_open && (closes || !unused.is_empty()) {
            self.tell(node, file, Request::EndLease());
        }
        unused.into_iter().for_each(|frame| self.free(frame));
    }
}
