//! Misses: finding a page's frame, or giving it one.
//!
//! A request names a run of pages and is served up to the first that cannot be had yet. It is
//! put off only if that is its very first, so no node waits while it holds a grant.

use crate::file::{attached, check_size};
use crate::frames::Phase;
use crate::ids::{FileId, Frame, NodeId, PAGE_SIZE};
use crate::moves::Target;
use crate::{Directory, Refusal, RoundKind};

pub(crate) const BAD_FRAME: Refusal =
    Refusal::Invalid("the frame is not a free frame of this node");

/// Where a node finds a page that it asked to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grant {
    /// In this frame of its own offer, once that is filled and [committed](Directory::commit).
    Fill(Frame),
    /// In this frame, which is a peer's or already its own.
    Map(Frame),
    /// In a frame of its own offer. The caller copies the page there before its next call.
    Move {
        /// The former owner's frame.
        from: Frame,
        /// The offered one.
        to: Frame,
    },
}

impl Grant {
    /// The page's frame.
    pub fn frame(self) -> Frame {
        let (Self::Fill(frame) | Self::Map(frame) | Self::Move { to: frame, .. }) = self;
        frame
    }
}

impl Directory {
    /// Grants `node` up to `count` pages from `first` on, one [`Grant`] each.
    ///
    /// Pages that nobody holds take the `offered` frames in order, and the run ends when there
    /// are no more. So a request that offers nothing only maps, and may be granted nothing.
    pub fn read(
        &mut self,
        node: NodeId,
        id: FileId,
        run: (u32, u32),
        offered: &[Frame],
    ) -> Result<Vec<Grant>, Refusal> {
        self.grant(node, id, run, offered, false)
    }

    pub(crate) fn grant(
        &mut self,
        node: NodeId,
        id: FileId,
        (first, count): (u32, u32),
        offered: &[Frame],
        claim: bool,
    ) -> Result<Vec<Grant>, Refusal> {
        let file = attached(&mut self.files, node, id)?;
        let cut = file.cut();
        let mut unused = offered.iter().copied();
        let mut grants = Vec::new();
        let target = Target { node, is_due: true };
        for index in first..first.saturating_add(count) {
            let grant = match file.pages.get(index) {
                _ if cut.is_some_and(|cut| u64::from(index) >= cut) => Err(Refusal::Retry),
                Some(frame) if self.frames.is_on_offer(node, frame, claim) => {
                    if self.frames.owner(frame) != node {
                        self.frames.share(node, frame);
                    }
                    Ok(Grant::Map(frame))
                }
                Some(frame) if self.targets.get(&frame) != Some(&target) => Err(file.put_off()),
                // A move cannot be undone, so it never follows a fill, which can fail.
                Some(_) if grants.iter().any(|it| matches!(it, Grant::Fill(_))) => break,
                from => {
                    let Some(to) = unused.next() else { break };
                    let (phase, grant) = match from {
                        Some(from) => (Phase::Cached, Grant::Move { from, to }),
                        None => (Phase::Filling, Grant::Fill(to)),
                    };
                    if self.frames.enrol(node, to, (id, index), phase) {
                        file.pages.insert(index, to);
                        Ok(grant)
                    } else {
                        Err(BAD_FRAME)
                    }
                }
            };
            match grant {
                Ok(grant) => {
                    if claim {
                        self.frames
                            .update(grant.frame(), |entry| entry.claimed = true);
                    }
                    grants.push(grant);
                }
                Err(_) if !grants.is_empty() => break,
                Err(refusal) => {
                    if refusal == Refusal::Wait && self.dirty_local {
                        self.recall(
                            node,
                            id,
                            (first, count.min(offered.len().max(1) as u32)),
                            claim,
                        );
                    }
                    return Err(refusal);
                }
            }
        }
        for &grant in &grants {
            if let Grant::Move { from, to } = grant {
                self.end_move(from, to);
            }
        }
        Ok(grants)
    }

    /// The frame of a [`Grant::Fill`] now holds its page.
    pub fn commit(&mut self, frame: Frame) {
        if self.frames.get(frame).phase == Phase::Filling {
            self.frames
                .update(frame, |entry| entry.phase = Phase::Cached);
            self.progress = true;
        }
    }

    /// The frame of a [`Grant::Fill`] could not be filled, and its node is not told of it.
    pub fn abort(&mut self, frame: Frame) {
        if self.frames.get(frame).phase == Phase::Filling {
            self.forget(frame);
        }
    }

    /// Takes `frames`, in which `node` has put `len` new bytes from the start of page `first`,
    /// as the pages themselves, and grows the file over them.
    ///
    /// Returns how many it took. The run ends at a page that is cached somewhere, and at a last
    /// page that the bytes cover only in part while the file has more.
    pub fn write(
        &mut self,
        node: NodeId,
        id: FileId,
        (first, len): (u32, u32),
        frames: &[Frame],
    ) -> Result<usize, Refusal> {
        let file = attached(&mut self.files, node, id)?;
        let end = u64::from(first) * PAGE_SIZE + u64::from(len);
        check_size(end)?;
        if u64::from(len).div_ceil(PAGE_SIZE) != frames.len() as u64 {
            return Err(Refusal::Invalid("the frames do not match the length"));
        }
        if file.round_kind() == Some(RoundKind::Reload) || end > file.size && !file.may_resize(node)
        {
            return Err(file.put_off());
        }
        let mut taken = 0;
        for (&frame, index) in frames.iter().zip(first..=u32::MAX) {
            let page_end = (u64::from(index) + 1) * PAGE_SIZE;
            if file.pages.get(index).is_some() || end < page_end.min(file.size) {
                break;
            }
            if !self.frames.enrol(node, frame, (id, index), Phase::Cached) {
                return if taken > 0 { Ok(taken) } else { Err(BAD_FRAME) };
            }
            self.frames
                .update(frame, |entry| entry.claimed = self.dirty_local);
            file.pages.insert(index, frame);
            file.size = file.size.max(page_end.min(end));
            taken += 1;
        }
        Ok(taken)
    }
}
