//! What can happen next. Each queue and each worker moves by its own events, so they reorder.

use crate::automaton::View;
use crate::world::*;

/// Something that happens at a node, or in the server for it. A number names a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    MissRead,
    MissWholePageWrite,
    Store(u8),
    HandInDirty(u8),
    /// The kernel takes the frame out of the node's cache.
    Remove(u8),
    Crash,

    WinVote,
    AnswerRecall {
        busy: bool,
    },
    Inherit {
        has_memory: bool,
    },
    Decline,

    ServeRequest,
    EndFill {
        succeeds: bool,
    },
    TakeReply,
    TakeNotice,

    SendEviction,
    EvictKept,

    Withdraw(u8),
    FindInUse {
        frame: u8,
        stays: Phase,
    },
    ServeBusy,
    Unpin(u8),
    SendRelease(u8),
    StampEpoch,

    BeginWriteBack,
    EndWriteBack {
        succeeds: bool,
    },
}

impl World {
    /// The events that are bound to happen. Only a [choice](Self::choices) gives them new work, so
    /// they come to an end, and by then nothing may be left waiting.
    pub fn duties(&self, directory: View, mut add: impl FnMut(u8, Event)) {
        match self.write_back {
            Some(copy) => add(copy.frame, Event::EndWriteBack { succeeds: true }),
            None if self.write_back_is_due => add(0, Event::BeginWriteBack),
            None => {}
        }
        for (number, node) in self.running() {
            if directory.has_notice[usize::from(number)] {
                add(number, Event::TakeNotice);
            }
            node.duties(|event| add(number, event));
        }
    }

    /// What programs, the kernel and bad luck may do, or never do.
    pub fn choices(&self, mut add: impl FnMut(u8, Event)) {
        for (node, frame) in self.mappings() {
            add(node, Event::Store(frame));
        }
        if let Some(copy) = self.write_back.filter(|_| self.left.mishaps > 0) {
            add(copy.frame, Event::EndWriteBack { succeeds: false });
        }
        for (number, node) in self.running() {
            let mut add = |event| add(number, event);
            node.cache_choices(number, &mut add);
            if self.left.misses > 0 && number <= self.joined {
                node.misses(&mut add);
            }
            let maps = |remote: &Remote| remote.phase == Phase::Cached;
            if self.left.moves > 0 && node.remotes.iter().any(maps) {
                add(Event::WinVote);
            }
            if self.left.mishaps > 0 {
                node.mishaps(&mut add);
            }
            if self.left.crashes > 0 && number < self.joined {
                add(Event::Crash);
            }
        }
    }

    fn running(&self) -> impl Iterator<Item = (u8, &Node)> {
        let nodes = (0..).zip(&self.nodes);
        nodes.filter(|(_, node)| node.own != Own::Abandoned)
    }
}

impl Node {
    fn duties(&self, mut add: impl FnMut(Event)) {
        match self.request {
            Request::None | Request::Parked => {}
            Request::Read | Request::Write => add(Event::ServeRequest),
            Request::Filling => add(Event::EndFill { succeeds: true }),
            Request::Adopt { .. } | Request::Map(_) | Request::Declined => add(Event::TakeReply),
        }
        match self.own {
            Own::Removed { .. } => add(Event::SendEviction),
            Own::Kept => add(Event::EvictKept),
            _ => {}
        }
        if self.recalled {
            add(Event::AnswerRecall { busy: false });
        }
        match self.heir {
            Heir::Summoned if self.request == Request::None => {
                add(Event::Inherit { has_memory: true })
            }
            Heir::Declining if self.request == Request::None => add(Event::Decline),
            _ => {}
        }
        match self.worker {
            Worker::Idle => {}
            Worker::SentBusy { .. } => add(Event::ServeBusy),
            Worker::Released(_) => add(Event::StampEpoch),
        }
        for (frame, remote) in (0..).zip(self.remotes) {
            match remote.phase {
                Phase::Pinned => add(Event::Unpin(frame)),
                _ if self.worker != Worker::Idle => {}
                phase => {
                    if remote.revoked {
                        add(Event::Withdraw(frame));
                    }
                    if phase == Phase::Releasing {
                        add(Event::SendRelease(frame));
                    }
                }
            }
        }
    }

    fn cache_choices(&self, own_frame: u8, mut add: impl FnMut(Event)) {
        let mut cached = |frame, dirty| {
            add(Event::Remove(frame));
            if dirty {
                add(Event::HandInDirty(frame));
            }
        };
        if let Own::Cached { dirty } = self.own {
            cached(own_frame, dirty);
        }
        for (frame, remote) in (0..).zip(self.remotes) {
            if remote.phase == Phase::Cached {
                cached(frame, remote.dirty);
            }
        }
    }

    fn misses(&self, mut add: impl FnMut(Event)) {
        if self.request == Request::None && !self.has_page() {
            add(Event::MissRead);
            if self.own == Own::Free {
                add(Event::MissWholePageWrite);
            }
        }
    }

    fn mishaps(&self, mut add: impl FnMut(Event)) {
        if self.recalled {
            add(Event::AnswerRecall { busy: true });
        }
        if self.heir == Heir::Summoned {
            add(Event::Inherit { has_memory: false });
        }
        if self.request == Request::Filling {
            add(Event::EndFill { succeeds: false });
        }
        for (frame, remote) in (0..).zip(self.remotes) {
            if remote.revoked && remote.is_live() && self.worker == Worker::Idle {
                for stays in [remote.phase, Phase::Pinned] {
                    add(Event::FindInUse { frame, stays });
                }
            }
        }
    }
}
