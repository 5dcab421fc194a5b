//! What each event does, after the guest module and the server, and the bugs to plant in them.

use std::mem::take;

use crate::automaton::{Answer, Automaton, Call};
use crate::events::Event;
use crate::world::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    /// A grant counts although it has crossed a release.
    NoEpochRule,
    /// A sharer's RELEASE never has the dirty bit.
    DirtyBitDropped,
    /// An owner reuses its frame as soon as it has sent EVICT.
    FreedEarly,
    /// A node that is told to map a peer's frame caches the one that it offered.
    OfferAdopted,
    /// A node does not answer the revocation of a frame that it does not map.
    IdleRevocationIgnored,
    /// The server never tries a parked request again.
    NoWakeUp,
    /// The server does not tell the directory of a crash.
    CrashIgnored,
    /// The server does not copy a page that moves.
    MovedEmpty,
    /// An heir with no free frame says nothing.
    HeirSilent,
}

/// One event at one node.
pub struct Turn<'a> {
    pub world: World,
    pub node: u8,
    pub automaton: &'a mut Automaton,
    pub bug: Option<Bug>,
}

impl Turn<'_> {
    pub fn play(mut self, event: Event) -> World {
        match event {
            Event::MissRead => self.miss(Request::Read),
            Event::MissWholePageWrite => self.miss(Request::Write),
            Event::Store(frame) => {
                self.world.outdate_all_but(frame);
                self.set_dirty(frame, true);
            }
            Event::HandInDirty(frame) => {
                self.set_dirty(frame, false);
                self.call(Call::Dirty { frame });
                self.world.write_back_is_due = true;
            }
            Event::Remove(frame) | Event::Unpin(frame) => self.let_go(frame),
            Event::Crash => self.crash(),

            Event::WinVote => {
                self.world.left.moves -= 1;
                self.call(Call::Used);
            }
            Event::AnswerRecall { busy } => self.answer_recall(busy),
            Event::Inherit { has_memory } => self.inherit(has_memory),
            Event::Decline => {
                self.me().heir = Heir::Idle;
                if !self.has(Bug::HeirSilent) {
                    self.call(Call::Decline);
                }
            }

            Event::ServeRequest => self.serve_request(),
            Event::EndFill { succeeds } => self.end_fill(succeeds),
            Event::TakeReply => self.take_reply(),
            Event::TakeNotice => self.take_notice(),

            Event::SendEviction => self.send_eviction(),
            Event::EvictKept => self.me().own = Own::Removed { dirty: false },

            Event::Withdraw(frame) => self.withdraw(frame),
            Event::FindInUse { frame, stays } => self.send_busy(frame, stays),
            Event::ServeBusy => {
                if let Worker::SentBusy { frame, dirty } = take(&mut self.me().worker) {
                    self.call(Call::Busy { frame, dirty });
                }
            }
            Event::SendRelease(frame) => {
                let dirty = take(&mut self.remote(frame).dirty) && !self.has(Bug::DirtyBitDropped);
                self.call(Call::Release { frame, dirty });
                self.me().worker = Worker::Released(frame);
            }
            Event::StampEpoch => self.stamp_epoch(),

            Event::BeginWriteBack => self.begin_write_back(),
            Event::EndWriteBack { succeeds } => self.end_write_back(succeeds),
        }
        self.world
    }

    fn me(&mut self) -> &mut Node {
        self.world.node(self.node)
    }

    fn remote(&mut self, frame: u8) -> &mut Remote {
        self.world.remote(self.node, frame)
    }

    fn has(&self, bug: Bug) -> bool {
        self.bug == Some(bug)
    }

    /// As in the server, a parked request is tried again only if the directory says so.
    fn call(&mut self, call: Call) -> Answer {
        let step = self.automaton.step(self.world.directory, self.node, call);
        self.world.directory = step.next;
        self.world.write_back_is_due |= step.wants_write_back;
        self.world.disagreement |= step.answer == Answer::Refused;
        if step.progressed && !self.has(Bug::NoWakeUp) {
            for node in &mut self.world.nodes {
                if node.request == Request::Parked {
                    node.request = Request::Read;
                }
            }
        }
        step.answer
    }

    fn set_dirty(&mut self, frame: u8, dirty: bool) {
        if frame == self.node {
            self.me().own = Own::Cached { dirty };
        } else {
            self.remote(frame).dirty = dirty;
        }
    }

    fn let_go(&mut self, frame: u8) {
        let own = self.me().own;
        match own {
            Own::Cached { dirty } if frame == self.node => self.me().own = Own::Removed { dirty },
            _ => self.remote(frame).phase = Phase::Releasing,
        }
    }

    fn crash(&mut self) {
        self.world.left.crashes -= 1;
        *self.me() = Node {
            own: Own::Abandoned,
            own_is_current: self.me().own_is_current,
            ..Node::default()
        };
        if !self.has(Bug::CrashIgnored) {
            self.call(Call::Fail);
            self.world.write_back_is_due = true;
        }
    }

    fn miss(&mut self, request: Request) {
        self.world.left.misses -= 1;
        self.world.joined = self.world.joined.max(self.node + 1);
        self.ask(request);
    }

    fn answer_recall(&mut self, busy: bool) {
        self.world.left.mishaps -= u8::from(busy);
        let (frame, me) = (self.node, self.me());
        me.recalled = false;
        match me.own {
            Own::Cached { .. } if !busy => self.let_go(frame),
            _ => {
                _ = self.call(Call::Busy {
                    frame,
                    dirty: false,
                })
            }
        }
    }

    fn inherit(&mut self, has_memory: bool) {
        self.world.left.mishaps -= u8::from(!has_memory);
        self.me().heir = Heir::Declining;
        if has_memory && !self.me().has_page() {
            self.ask(Request::Read);
        }
    }

    fn ask(&mut self, request: Request) {
        let me = self.me();
        me.request = request;
        if me.own == Own::Free {
            me.own = Own::Offered;
        }
    }

    fn serve_request(&mut self) {
        let (writes, offers) = (
            self.me().request == Request::Write,
            self.me().own == Own::Offered,
        );
        let call = if writes {
            Call::Write
        } else {
            Call::Read { offers }
        };
        self.me().request = match self.call(call) {
            Answer::Taken if writes => {
                self.me().own_is_current = true;
                self.world.outdate_all_but(self.node);
                Request::Adopt { dirty: true }
            }
            Answer::Taken => Request::Filling,
            Answer::Moved(from) => {
                let is_copied = !self.has(Bug::MovedEmpty);
                self.me().own_is_current = self.world.node(from).own_is_current && is_copied;
                self.world.has_moved = true;
                Request::Adopt { dirty: false }
            }
            Answer::Frame(frame) => Request::Map(frame),
            Answer::Wait => Request::Parked,
            _ => Request::Declined,
        };
    }

    fn end_fill(&mut self, succeeds: bool) {
        if succeeds {
            self.me().own_is_current = self.world.store_is_current;
            self.call(Call::Commit);
            self.me().request = Request::Adopt { dirty: false };
        } else {
            self.world.left.mishaps -= 1;
            self.call(Call::Abort);
            self.me().request = Request::Declined;
        }
    }

    /// `install()` in `fetch.c`.
    fn take_reply(&mut self) {
        match (take(&mut self.me().request), self.me().own) {
            (Request::Adopt { dirty }, _) => self.me().own = Own::Cached { dirty },
            (Request::Map(_), Own::Offered) if self.has(Bug::OfferAdopted) => {
                self.me().own = Own::Cached { dirty: false };
            }
            (Request::Map(frame), _) if frame != self.node => self.claim(frame),
            (Request::Map(_), Own::Kept) => self.me().own = Own::Cached { dirty: false },
            _ => {}
        }
        let me = self.me();
        if me.own == Own::Offered {
            me.free();
        }
        for remote in &mut me.remotes {
            remote.released_since_asking = false;
        }
    }

    fn claim(&mut self, frame: u8) {
        let is_void = self.remote(frame).released_since_asking && !self.has(Bug::NoEpochRule);
        if !is_void && self.remote(frame).phase != Phase::Releasing {
            self.remote(frame).phase = Phase::Cached;
        }
    }

    fn take_notice(&mut self) {
        match (self.call(Call::NextNotice), self.me().own) {
            (Answer::Revoke(frame), _) if frame != self.node => self.remote(frame).revoked = true,
            (Answer::Recall, _) => self.me().recalled = true,
            (Answer::Inherit, _) => self.me().heir = Heir::Summoned,
            (Answer::Freed, Own::Evicting) => self.me().free(),
            (Answer::Kept, Own::Evicting) => self.me().own = Own::Kept,
            _ => self.world.disagreement = true,
        }
    }

    fn send_eviction(&mut self) {
        let dirty = self.me().own == Own::Removed { dirty: true };
        self.call(Call::Evict { dirty });
        self.me().own = Own::Evicting;
        if self.has(Bug::FreedEarly) {
            self.me().free();
        }
    }

    fn withdraw(&mut self, frame: u8) {
        self.remote(frame).revoked = false;
        if self.remote(frame).phase != Phase::Idle || !self.has(Bug::IdleRevocationIgnored) {
            self.remote(frame).phase = Phase::Releasing;
        }
    }

    fn send_busy(&mut self, frame: u8, stays: Phase) {
        self.world.left.mishaps -= 1;
        let remote = self.remote(frame);
        (remote.phase, remote.revoked) = (stays, false);
        let dirty = take(&mut remote.dirty);
        self.me().worker = Worker::SentBusy { frame, dirty };
    }

    fn stamp_epoch(&mut self) {
        if let Worker::Released(frame) = take(&mut self.me().worker) {
            let is_asking = self.me().request != Request::None;
            let remote = self.remote(frame);
            (remote.phase, remote.released_since_asking) = (Phase::Idle, is_asking);
        }
    }

    fn begin_write_back(&mut self) {
        self.world.write_back_is_due = false;
        if let Answer::Frame(frame) = self.call(Call::BeginWriteBack) {
            let is_current = self.world.node(frame).own_is_current;
            self.world.write_back = Some(WriteBack { frame, is_current });
        }
    }

    fn end_write_back(&mut self, written: bool) {
        match self.world.write_back.take() {
            Some(copy) if written => self.world.store_is_current = copy.is_current,
            _ => self.world.left.mishaps -= 1,
        }
        self.call(Call::EndWriteBack { written });
    }
}
