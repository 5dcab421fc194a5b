//! What a node's programs and workers do, in the module's order. A step ends with a request that
//! may have to wait. Urgent ones are part of a step, and must be answered at once.

use cxlpod_directory::{FileId, Frame, NodeId};
use cxlpod_server::{Errno, Reply};
use cxlpod_wire::{self as wire, *};

use crate::guest::*;
use crate::ram::{self, *};
use crate::store::PUNCH_HOLE;
use crate::world::World;
use crate::writes::Write;

/// Sizes and positions count halves of pages.
#[derive(Clone, Debug, PartialEq, Hash)]
pub enum Job {
    Read(usize),
    Write(Write),
    /// Stores through a mapping, past the end of the file.
    Soil,
    Fsync,
    Truncate(usize),
    Punch(usize),
    Allocate(usize),
    /// Inserts or removes a page, with that mode of `fallocate`.
    Shift(usize, u64),
    /// Locks the file, or unlocks it.
    Flock,
    /// Reports every page as used, which moves it here.
    Use,
    /// Makes the requests of a stream's sweep.
    Sweep,
    SyncFs,
    Close,
    /// Closes the file, and evicts its inode.
    Evict,
    WriteBack,
    Round(wire::Notice),
    Move(Vec<u32>),
}

#[derive(Clone, Debug, Hash)]
pub struct Task {
    pub file: usize,
    pub job: Job,
    pub stage: u8,
    pub sent: Option<Request>,
    pub reply: Option<Result<Reply, Errno>>,
    /// Frames that have been released or freed since the request.
    pub is_void: [bool; FRAMES],
    pub error: Option<Errno>,
    pub has_size_locked: bool,
    /// Its merge waits for the store.
    pub has_order: bool,
    /// What an `fsync` must make durable.
    pub to_sync: [bool; HALVES],
}

/// How a step ends.
pub enum Next {
    Send(Request),
    Again,
    Done,
}

impl Task {
    pub fn new(file: usize, job: Job) -> Self {
        Self {
            file,
            job,
            stage: 0,
            sent: None,
            reply: None,
            is_void: [false; FRAMES],
            error: None,
            has_size_locked: false,
            has_order: false,
            to_sync: [false; HALVES],
        }
    }

    /// Makes a request that is the job's last.
    fn once(&mut self, request: Request) -> Next {
        match std::mem::replace(&mut self.stage, u8::MAX) {
            u8::MAX => Next::Done,
            _ => Next::Send(request),
        }
    }
}

fn run(index: usize, count: usize) -> Run {
    let (index, count) = (index as u32, count as u32);
    Run { index, count }
}

impl World {
    /// Whether a task has its reply, and the locks that it needs.
    pub fn may_step(&self, node: usize, slot: usize) -> bool {
        let guest = &self.guests[node];
        let Some(task) = &guest.tasks[slot] else {
            return false;
        };
        let mut others = guest
            .tasks
            .iter()
            .flatten()
            .filter(|it| it.file == task.file);
        match task.job {
            _ if task.sent.is_some() => task.reply.is_some(),
            // `invalidate_lock`, and pages under write-back.
            Job::Round(notice) if notice.kind != notice::SYNC => !others.any(|it| {
                use Request::*;
                matches!(
                    it.sent,
                    Some(Read(..) | Claim(..) | Write(..) | Merge(..) | WriteBack(..))
                )
            }),
            // The last reference to the inode.
            Job::Evict => others.count() == 1,
            Job::Flock if guest.was_refused_flock => false,
            // `patch_lock`.
            _ => !others.any(|it| matches!(it.sent, Some(Request::Merge(_)))),
        }
    }

    pub fn step(&mut self, node: usize, slot: usize) {
        let mut task = self.guests[node].tasks[slot].take().unwrap();
        let next = match task.sent.take().zip(task.reply.take()) {
            Some((request, reply)) => {
                self.take_reply(node, &mut task, request, reply);
                task.is_void = [false; FRAMES];
                Next::Again
            }
            None => self.decide(node, &mut task),
        };
        let (file, id) = (task.file, FileId(task.file as u64));
        match next {
            Next::Done if task.has_size_locked => self.extend(node, &mut task, None),
            Next::Done => {}
            Next::Again => self.guests[node].tasks[slot] = Some(task),
            Next::Send(request) => {
                let is_syncfs = task.job == Job::SyncFs && request == Request::EndLease();
                (task.sent, task.is_void) = (Some(request.clone()), [false; FRAMES]);
                self.guests[node].tasks[slot] = Some(task);
                match is_syncfs {
                    true => self
                        .server
                        .syncfs_request((node, slot), NodeId::new(node), id),
                    false => self.send((node, slot), file, request),
                }
                self.take_output();
            }
        }
    }

    fn decide(&mut self, node: usize, task: &mut Task) -> Next {
        let file = task.file;
        match task.job.clone() {
            Job::Round(notice) => return self.round(node, task, notice),
            Job::Move(pages) => return self.move_in(node, task, pages),
            Job::WriteBack => return self.write_back(node, task).unwrap_or(Next::Done),
            Job::Close | Job::Evict => return self.close(node, task),
            _ if task.error.is_some() => return Next::Done,
            _ => {}
        }
        if let Some(next) = self.open(node, task) {
            return next;
        }
        if let Job::Write(write) = task.job {
            return self.write(node, task, write);
        }
        if let Some(next) = self.merge(node, file) {
            return next;
        }
        let allocate = |at: usize, mode| {
            let (offset, len) = (at as u64 * HALF, HALF);
            Request::Allocate(AllocateIn { offset, len, mode })
        };
        match task.job {
            Job::Read(index) if self.guests[node].inodes[file].pages[index].is_none() => {
                match 2 * index < self.size(node, file) {
                    true => self.fetch(node, file, index, false),
                    false => Next::Done,
                }
            }
            Job::Soil => self.soil(node, file),
            Job::Fsync => self.fsync(node, task),
            Job::Truncate(size) => task.once(Request::Truncate(size as u64 * HALF)),
            Job::Punch(at) => task.once(allocate(at, PUNCH_HOLE)),
            Job::Allocate(at) => task.once(allocate(at, 0)),
            Job::Shift(index, mode) => task.once(allocate(2 * index, mode)),
            Job::Flock => self.flock(node, file),
            Job::Use => task.once(Request::Used(vec![Sample {
                file: file as u64,
                index: 0,
                count: PAGES as u16,
                written: 0,
            }])),
            Job::Sweep => {
                self.ask(node, file, Request::Shared(run(0, PAGES)))
                    .unwrap();
                self.tell(node, file, Request::WriteBehind(run(1, 1)));
                task.once(Request::CheckSpace())
            }
            // `step` sends FUSE's request in the place of this one.
            Job::SyncFs => task.once(Request::EndLease()),
            _ => Next::Done,
        }
    }

    pub fn size(&self, node: usize, file: usize) -> usize {
        (self.server.nodes.words[node][file][SIZE] / HALF) as usize
    }

    fn open(&mut self, node: usize, task: &Task) -> Option<Next> {
        let (file, ram) = (task.file, &mut self.server.nodes);
        let inode = &mut self.guests[node].inodes[file];
        if !inode.is_attached && self.store[file].is_deleted {
            return Some(Next::Done);
        }
        ram.words[node][file][USERS] = 1;
        let was_open = std::mem::replace(&mut inode.is_open, true);
        let (is_attached, is_writer) = (inode.is_attached, inode.is_writer);
        if !was_open && is_attached && std::mem::take(&mut ram.is_stale[node][file]) {
            self.server
                .attributes(NodeId::new(node), FileId(file as u64), 0);
            self.take_output();
        }
        let writer = !matches!(task.job, Job::Read(_) | Job::Use | Job::Fsync | Job::Flock);
        (!is_attached || writer && !is_writer).then(|| {
            Next::Send(Request::Attach(AttachIn {
                size_address: address(file, SIZE),
                writer: writer.into(),
                cells_address: address(file, USERS),
            }))
        })
    }

    pub fn fetch(&mut self, node: usize, file: usize, index: usize, claims: bool) -> Next {
        let end = self.size(node, file).div_ceil(2).clamp(index + 1, PAGES);
        let pages = self.guests[node].inodes[file].pages[index..end].iter();
        let count = pages.take_while(|page| page.is_none()).count().max(1);
        match self.allocate(node, count.min(2)) {
            offered if offered.is_empty() => Next::Done,
            offered if claims => Next::Send(Request::Claim(run(index, count), offered)),
            offered => Next::Send(Request::Read(run(index, count), offered)),
        }
    }

    pub fn merge(&mut self, node: usize, file: usize) -> Option<Next> {
        let patches = self.guests[node].inodes[file].patches.iter().zip(0..);
        let describe = |(patch, index): (&Option<(usize, [Value; 2])>, u32)| {
            let (frame, values) = (*patch)?;
            Some(Patch {
                index,
                frame: Frame(frame as u32),
                start: if values[0] == JUNK { HALF as u16 } else { 0 },
                end: if values[1] == JUNK { 1 } else { 2 } * HALF as u16,
            })
        };
        let patches: Vec<_> = patches.filter_map(describe).collect();
        (!patches.is_empty()).then_some(Next::Send(Request::Merge(patches)))
    }

    /// Gives nothing once the directory has heard of all that this node has written to the file.
    fn write_back(&mut self, node: usize, task: &mut Task) -> Option<Next> {
        if task.stage == 0 {
            if let Some(next) = self.merge(node, task.file) {
                return Some(next);
            }
            task.stage = 1;
            let has_untagged =
                std::mem::take(&mut self.guests[node].inodes[task.file].has_untagged);
            if has_untagged {
                self.report_removed(node);
            }
            let pages = self.guests[node].inodes[task.file]
                .pages
                .iter_mut()
                .flatten();
            let dirty = pages.filter_map(|it| std::mem::take(&mut it.is_dirty).then_some(it.frame));
            let frames: Vec<_> = dirty.map(|frame| Frame(frame as u32)).collect();
            if has_untagged || !frames.is_empty() {
                return Some(Next::Send(Request::WriteBack(frames)));
            }
        }
        self.report_removed(node);
        None
    }

    fn fsync(&mut self, node: usize, task: &mut Task) -> Next {
        if task.stage == u8::MAX {
            self.check_fsync(node, task.file, task.to_sync);
        } else if task.stage == 0 {
            task.to_sync =
                [!self.expected[task.file].may_be_damaged && !self.is_store_ahead(); HALVES];
            // A `write` that has not returned is not covered.
            let others = self.guests.iter().flat_map(|it| &it.tasks).flatten();
            for other in others.filter(|it| it.file == task.file) {
                if let (Job::Write(write), Some(Request::Write(..))) = (&other.job, &other.sent) {
                    task.to_sync[write.at..write.at + write.left].fill(false);
                }
            }
        }
        let next = self.write_back(node, task);
        next.unwrap_or_else(|| task.once(Request::Sync(SYNC_ALL)))
    }

    fn close(&mut self, node: usize, task: &mut Task) -> Next {
        let file = task.file;
        if !self.guests[node].inodes[file].is_attached {
            return Next::Done;
        }
        self.end_lease(node, file, true);
        if let Some(next) = self.write_back(node, task) {
            return next;
        }
        if self.guests[node].inodes[file].holds_flock {
            self.flock(node, file);
        }
        self.guests[node].inodes[file].is_open = false;
        self.server.nodes.words[node][file][USERS] = 0;
        if task.job == Job::Evict {
            (0..PAGES).for_each(|index| self.remove(node, file, index));
            if self.guests[node].inodes[file].is_writer {
                self.report_removed(node);
            }
            self.tell(node, file, Request::Detach(Vec::new()));
            self.guests[node].inodes[file] = Inode::default();
            self.server.nodes.words[node][file] = Default::default();
        }
        Next::Done
    }

    fn flock(&mut self, node: usize, file: usize) -> Next {
        let unlocks = self.guests[node].inodes[file].holds_flock;
        let lock = Lock {
            owner: 1,
            first: 0,
            last: u64::MAX,
            kind: if unlocks { 2 } else { 1 },
            flags: LOCK_FLOCK,
            node: 0,
            pid: 0,
        };
        let holds = |peer: usize| {
            !self.server.nodes.is_dead[peer] && self.guests[peer].inodes[file].holds_flock
        };
        let is_taken = !unlocks && (0..NODES).any(holds);
        let Ok(Reply::Lock(found)) = self.ask(node, file, Request::TestLock(lock)) else {
            panic!("no answer to a test of a lock");
        };
        assert_eq!(found.kind, if is_taken { 1 } else { 2 });
        assert_eq!(
            self.ask(node, file, Request::SetLock(lock)).is_err(),
            is_taken
        );
        // With a lock on the other file it could deadlock, so it does not wait.
        let may_wait = self.guests[node].inodes.iter().all(|it| !it.holds_flock);
        self.guests[node].inodes[file].holds_flock = !unlocks && !is_taken;
        self.guests[node].was_refused_flock |= is_taken && may_wait;
        if is_taken && may_wait {
            Next::Again
        } else {
            Next::Done
        }
    }

    fn round(&mut self, node: usize, task: &mut Task, header: wire::Notice) -> Next {
        let file = task.file;
        if header.kind != notice::SYNC {
            let first = header.size.div_ceil(2 * HALF) as usize;
            (first..PAGES).for_each(|index| self.remove(node, file, index));
        } else if let Some(next) = self.write_back(node, task) {
            return next;
        }
        if header.kind == notice::RELOAD {
            self.report_removed(node);
        }
        let (round, failed) = (header.round, task.error.is_some().into());
        self.tell(node, file, Request::Ack(AckIn { round, failed }));
        Next::Done
    }

    fn move_in(&mut self, node: usize, task: &mut Task, pages: Vec<u32>) -> Next {
        let inode = &self.guests[node].inodes[task.file];
        let Some(&index) = pages.get(usize::from(task.stage)) else {
            self.tell(node, task.file, Request::Decline(pages));
            return Next::Done;
        };
        task.stage += 1;
        if !inode.is_attached || inode.pages[index as usize].is_some() {
            return Next::Again;
        }
        match self.allocate(node, 1) {
            offered if offered.is_empty() => Next::Again,
            offered => Next::Send(Request::Read(run(index as usize, 1), offered)),
        }
    }

    fn take_reply(
        &mut self,
        node: usize,
        task: &mut Task,
        request: Request,
        reply: Result<Reply, Errno>,
    ) {
        let file = task.file;
        let (words, error) = match reply {
            Ok(Reply::Words(words)) => (words, None),
            reply => (Vec::new(), reply.err()),
        };
        assert!(error != Some(Errno::INVAL), "{request:?} is refused");
        let mut failure = error.filter(|&errno| errno != Errno::AGAIN);
        assert!(
            failure.is_none() || self.may_fail(file),
            "{request:?} gives {error:?}"
        );
        match request {
            Request::Attach(arg) if error.is_none() => {
                let inode = &mut self.guests[node].inodes[file];
                (inode.is_attached, inode.is_writer) = (true, arg.writer != 0);
            }
            Request::Read(run, ref offered) | Request::Claim(run, ref offered) => {
                let claims = matches!(request, Request::Claim(..));
                let mut offered = offered.iter().map(|frame| frame.0 as usize).peekable();
                for (frame, index) in words
                    .iter()
                    .map(|&it| it as usize)
                    .zip(run.index as usize..)
                {
                    if offered.next_if_eq(&frame).is_some() {
                        let is_dirty = false;
                        self.adopt((file, index), Page { frame, is_dirty }, claims);
                        continue;
                    }
                    if claims
                        && !task.is_void[frame]
                        && self.guests[node].own[own(frame)] != Own::Offered
                    {
                        assert_eq!(ram::owner(frame), node);
                        self.guests[node].is_claimed[own(frame)] = true;
                    }
                    self.map(node, (file, index), frame, task.is_void[frame]);
                }
                offered.for_each(|frame| self.free(frame));
            }
            Request::Merge(patches) => {
                self.guests[node].inodes[file].has_untagged = true;
                let count = if failure.is_some() {
                    patches.len()
                } else {
                    words.len()
                };
                for (at, patch) in patches.iter().enumerate().take(count) {
                    let (index, frame) = (patch.index as usize, patch.frame.0 as usize);
                    self.guests[node].inodes[file].patches[index] = None;
                    match words.get(at) {
                        Some(1) => self.adopt(
                            (file, index),
                            Page {
                                frame,
                                is_dirty: false,
                            },
                            true,
                        ),
                        _ => self.free(frame),
                    }
                }
                failure = failure.or(words.iter().any(|&fate| fate > 1).then_some(Errno::IO));
            }
            Request::LockSize() => task.has_size_locked = error.is_none(),
            Request::Write(..) | Request::Lease(..) => {
                let taken = words.first().map_or(0, |&taken| taken as usize);
                return self.take_written(node, task, request, (taken, error));
            }
            _ => {}
        }
        task.error = task.error.or(failure);
    }
}
