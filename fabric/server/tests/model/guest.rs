//! A node's frames and its page cache, as `owner.c`, `remote.c` and `local.c` keep them.

use cxlpod_directory::Frame;
use cxlpod_wire::{self as wire, FRAME_DIRTY, Request, notice};

use crate::jobs::{Job, Task};
use crate::ram::*;
use crate::world::World;

/// A node's tasks: a program, the kernel's write-back, a move, and a round for each file.
pub const PROGRAM: usize = 0;
pub const FLUSHER: usize = 1;
pub const MOVER: usize = 2;
pub const ROUNDS: usize = 3;
pub const TASKS: usize = ROUNDS + FILES;

#[derive(Clone, Copy, Debug, Default, PartialEq, Hash)]
pub enum Own {
    #[default]
    Free,
    /// In a request, a patch or a lease.
    Offered,
    Cached,
    /// Out of the cache, with EVICT yet to be sent.
    Removed {
        is_dirty: bool,
    },
    Evicting,
    Kept,
}

#[derive(Clone, Copy, Default, Hash)]
pub struct Remote {
    /// Cached or pinned.
    pub is_live: bool,
    pub is_revoked: bool,
    pub to_release: bool,
    pub is_dirty: bool,
}

#[derive(Clone, Copy, Hash)]
pub struct Page {
    pub frame: usize,
    pub is_dirty: bool,
}

#[derive(Clone, Default, Hash)]
pub struct Inode {
    pub is_attached: bool,
    pub is_writer: bool,
    pub is_open: bool,
    /// The directory alone knows of some dirty pages.
    pub has_untagged: bool,
    pub holds_flock: bool,
    pub pages: [Option<Page>; PAGES],
    /// Each one's frame, and the halves that it has.
    pub patches: [Option<(usize, [Value; 2])>; PAGES],
    /// The frames that are reserved for each page, and not written yet.
    pub leased: [Option<usize>; PAGES],
    pub lease_end: usize,
}

#[derive(Clone, Default, Hash)]
pub struct Guest {
    pub inodes: [Inode; FILES],
    pub own: [Own; FRAMES_PER_NODE],
    /// The file and the page of each own frame, and whether it is claimed or recalled.
    pub holds: [(usize, usize); FRAMES_PER_NODE],
    pub is_claimed: [bool; FRAMES_PER_NODE],
    pub is_recalled: [bool; FRAMES_PER_NODE],
    pub remotes: [Remote; FRAMES],
    /// A frame, and how often the node will say that it is busy.
    pub pin: Option<(usize, u8)>,
    /// Its one notice buffer.
    pub notice: Option<(wire::Notice, Vec<u32>)>,
    pub tasks: [Option<Task>; TASKS],
    pub writes: Value,
    pub has_written: [bool; FILES],
    pub was_refused_flock: bool,
}

pub fn own(frame: usize) -> usize {
    frame % FRAMES_PER_NODE
}

fn with_bit(frame: usize, is_dirty: bool) -> Frame {
    Frame(frame as u32 | if is_dirty { FRAME_DIRTY } else { 0 })
}

impl Guest {
    pub fn has_to_evict(&self) -> bool {
        (self.own.iter()).any(|it| matches!(it, Own::Removed { .. }))
    }

    pub fn has_to_answer(&self) -> bool {
        self.is_recalled.contains(&true)
            || (self.remotes.iter()).any(|it| it.is_revoked || it.to_release)
    }

    fn place_of(&self, frame: usize) -> Option<(usize, usize)> {
        (0..FILES).find_map(|file| {
            let mut pages = self.inodes[file].pages.iter();
            Some((
                file,
                pages.position(|it| it.is_some_and(|it| it.frame == frame))?,
            ))
        })
    }

    pub fn is_pinned(&self, frame: usize) -> bool {
        self.pin.is_some_and(|pin| pin.0 == frame)
    }
}

impl World {
    pub fn allocate(&mut self, node: usize, most: usize) -> Vec<Frame> {
        let frames = self.guests[node].own.iter_mut().enumerate();
        let free = frames.filter(|(_, it)| **it == Own::Free).take(most);
        let offer = |(number, it): (usize, &mut Own)| {
            *it = Own::Offered;
            Frame((node * FRAMES_PER_NODE + number) as u32)
        };
        free.map(offer).collect()
    }

    pub fn free(&mut self, frame: usize) {
        self.check_unused(frame);
        let guest = &mut self.guests[owner(frame)];
        (guest.own[own(frame)], guest.is_claimed[own(frame)]) = (Own::Free, false);
        guest.holds[own(frame)] = (0, 0);
        guest.pin.take_if(|pin| pin.0 == frame);
        self.server.nodes.frames[frame] = [JUNK; 2];
        let tasks = guest.tasks.iter_mut().flatten();
        tasks.for_each(|task| task.is_void[frame] = true);
    }

    /// Caches a frame that the directory has accepted as a page.
    pub fn adopt(&mut self, (file, index): (usize, usize), page: Page, is_claimed: bool) {
        let (guest, number) = (&mut self.guests[owner(page.frame)], own(page.frame));
        (guest.holds[number], guest.is_claimed[number]) = ((file, index), is_claimed);
        let slot = &mut guest.inodes[file].pages[index];
        guest.own[number] = match slot {
            None => Own::Cached,
            Some(_) => Own::Removed {
                is_dirty: page.is_dirty,
            },
        };
        slot.get_or_insert(page);
    }

    /// Caches a frame that has its page already, unless the grant is out of date.
    pub fn map(&mut self, node: usize, (file, index): (usize, usize), frame: usize, is_void: bool) {
        let guest = &mut self.guests[node];
        let is_usable = match owner(frame) == node {
            true => guest.own[own(frame)] == Own::Kept && guest.holds[own(frame)] == (file, index),
            false => {
                !is_void && !guest.remotes[frame].to_release && guest.place_of(frame).is_none()
            }
        };
        if is_usable && guest.inodes[file].pages[index].is_none() {
            let is_dirty = false;
            guest.inodes[file].pages[index] = Some(Page { frame, is_dirty });
            match owner(frame) == node {
                true => guest.own[own(frame)] = Own::Cached,
                false => guest.remotes[frame].is_live = true,
            }
        }
    }

    pub fn remove(&mut self, node: usize, file: usize, index: usize) {
        let guest = &mut self.guests[node];
        let Some(Page { frame, is_dirty }) = guest.inodes[file].pages[index].take() else {
            return;
        };
        guest.inodes[file].has_untagged |= is_dirty;
        if owner(frame) == node {
            guest.own[own(frame)] = Own::Removed { is_dirty };
        } else {
            let is_pinned = guest.is_pinned(frame);
            let remote = &mut guest.remotes[frame];
            (remote.is_live, remote.to_release) = (is_pinned, !is_pinned);
            remote.is_dirty |= is_dirty;
            remote.is_revoked |= is_dirty && is_pinned;
        }
    }

    pub fn unpin(&mut self, node: usize) {
        let guest = &mut self.guests[node];
        if let Some((frame, _)) = guest.pin.take()
            && owner(frame) != node
            && guest.place_of(frame).is_none()
        {
            (
                guest.remotes[frame].is_live,
                guest.remotes[frame].to_release,
            ) = (false, true);
        }
    }

    /// Removes a frame's page, unless it is pinned. Returns whether it is.
    fn try_remove(&mut self, node: usize, frame: usize) -> bool {
        match &mut self.guests[node].pin {
            Some((pinned, left @ 1..)) if *pinned == frame => *left -= 1,
            pin => {
                if pin.is_some_and(|pin| pin.0 == frame) {
                    self.unpin(node);
                }
                let place = self.guests[node].place_of(frame);
                place
                    .into_iter()
                    .for_each(|(file, index)| self.remove(node, file, index));
                return false;
            }
        }
        true
    }

    pub fn send_evictions(&mut self, node: usize) {
        let mut batch = Vec::new();
        for (number, frame) in self.guests[node].own.iter_mut().enumerate() {
            if let Own::Removed { is_dirty } = *frame {
                *frame = Own::Evicting;
                batch.push(with_bit(node * FRAMES_PER_NODE + number, is_dirty));
            }
        }
        if !batch.is_empty() {
            self.tell(node, 0, Request::Evict(batch));
        }
    }

    /// Answers the recalls and the revocations, and releases what has been let go.
    pub fn answer(&mut self, node: usize) {
        let (mut busy, mut released) = (Vec::new(), Vec::new());
        for frame in 0..FRAMES {
            let guest = &mut self.guests[node];
            if owner(frame) == node {
                if std::mem::take(&mut guest.is_recalled[own(frame)])
                    && (guest.own[own(frame)] != Own::Cached || self.try_remove(node, frame))
                {
                    busy.push(Frame(frame as u32));
                }
                continue;
            }
            let is_revoked = std::mem::take(&mut guest.remotes[frame].is_revoked);
            let is_busy = is_revoked && self.try_remove(node, frame);
            let guest = &mut self.guests[node];
            let remote = &mut guest.remotes[frame];
            if is_busy {
                busy.push(with_bit(frame, std::mem::take(&mut remote.is_dirty)));
            } else if is_revoked || remote.to_release {
                released.push(with_bit(frame, std::mem::take(remote).is_dirty));
                let tasks = guest.tasks.iter_mut().flatten();
                tasks.for_each(|task| task.is_void[frame] = true);
            }
        }
        if !busy.is_empty() {
            self.tell(node, 0, Request::Busy(busy));
        }
        if !released.is_empty() {
            self.tell(node, 0, Request::Release(released));
        }
    }

    pub fn report_removed(&mut self, node: usize) {
        self.answer(node);
        self.send_evictions(node);
    }

    /// The task that a notice needs, if any.
    pub fn task_for(header: &wire::Notice) -> Option<usize> {
        match header.kind {
            notice::MOVE => Some(MOVER),
            notice::TRUNCATE | notice::SYNC | notice::RELOAD => Some(ROUNDS + header.file as usize),
            _ => None,
        }
    }

    pub fn receive(&mut self, node: usize) {
        let (header, batch) = self.guests[node].notice.take().unwrap();
        if let Some(slot) = Self::task_for(&header) {
            let job = match header.kind {
                notice::MOVE => Job::Move(batch),
                _ => Job::Round(header),
            };
            self.guests[node].tasks[slot] = Some(Task::new(header.file as usize, job));
            return self.take_output();
        }
        self.guests[node].was_refused_flock &= header.kind != notice::UNLOCKED;
        let frames = batch.into_iter().filter(|_| header.kind != notice::DELETED);
        for frame in frames.map(|frame| frame as usize) {
            let guest = &mut self.guests[node];
            assert_eq!(owner(frame) == node, header.kind != notice::REVOKE);
            match header.kind {
                notice::REVOKE => guest.remotes[frame].is_revoked = true,
                notice::RECALL => guest.is_recalled[own(frame)] = true,
                kind => {
                    assert_eq!(guest.own[own(frame)], Own::Evicting);
                    guest.own[own(frame)] = Own::Kept;
                    if kind == notice::FREED {
                        self.free(frame);
                    }
                }
            }
        }
        self.take_output();
    }
}
