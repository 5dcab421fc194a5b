//! Relaxed mode: merging into a file the bytes that a node has kept to itself.

use std::collections::BTreeMap;
use std::ops::Range;

use cxlpod_directory::{FileId, NodeId, PAGE_SIZE, Place};
use cxlpod_wire::Patch;

use crate::calls::{Event, Outcome, Setback};
use crate::{Errno, Io, Nodes, Reply, Report, Server};

/// In a reply, for a patch whose bytes were copied, and for one whose frame has become the page.
const COPIED: u32 = 0;
const TAKEN: u32 = 1;
/// For a patch that is on its way to the store.
const PENDING: u32 = 2;

/// The files that have lost patches, and why. A node drops those that the store refuses.
#[derive(Clone, Default, Hash)]
pub(crate) struct Patches(BTreeMap<FileId, Errno>);

impl Patches {
    pub fn loss(&self, id: FileId) -> Option<Errno> {
        self.0.get(&id).copied()
    }

    pub fn forget(&mut self, id: FileId) {
        self.0.remove(&id);
    }
}

impl<N: Nodes> Server<N> {
    /// Applies patches up to one that would have to wait. Those for the store go in one order.
    pub(crate) fn merge(
        &mut self,
        node: NodeId,
        id: FileId,
        patches: &[Patch],
        fates: &mut Vec<u32>,
        event: Event,
    ) -> Outcome {
        if !self.directory.is_attached(node, id) {
            return Err(Errno::INVAL.into());
        }
        if let Event::Completed(_, report) = event {
            self.merged_in_store(id, patches, fates, &report);
            return Ok(Reply::Words(std::mem::take(fates)));
        }
        self.check_space(id, &event).inspect_err(|setback| {
            if let Setback::Failed(errno) = *setback {
                self.patches.0.insert(id, errno);
            }
        })?;

        for &patch in patches {
            match self.apply(node, id, patch) {
                Ok(fate) => fates.push(fate),
                Err(setback) if fates.is_empty() => return Err(setback),
                Err(_) => break,
            }
        }
        self.show_size(id);
        let pending = patches.iter().zip(&*fates).filter(|it| *it.1 == PENDING);
        match pending.map(|(&patch, _)| patch).collect::<Vec<_>>() {
            pending if pending.is_empty() => Ok(Reply::Words(std::mem::take(fates))),
            pending => Err(Setback::Order(Io::Merge(pending))),
        }
    }

    fn apply(&mut self, node: NodeId, id: FileId, patch: Patch) -> Outcome<u32> {
        let page = (patch.index, bytes(patch));
        let place = self.directory.place_patch(node, id, page, patch.frame)?;
        self.note_growth(id, patch.index.into());
        let (frame, fate) = match place {
            Place::Store => return self.orders.want_exclusive(id).map(|()| PENDING),
            Place::Cached(frame) => (frame, COPIED),
            Place::Own => (patch.frame, TAKEN),
        };
        self.zero_tail(self.directory.tail_under_patch(id, end(patch)));
        match place {
            Place::Own => self.nodes.zero(frame, bytes(patch).end..PAGE_SIZE as usize),
            _ => self.nodes.copy(patch.frame, frame, bytes(patch)),
        }
        self.directory.redeem(id, &[frame], end(patch));
        Ok(fate)
    }

    /// A cached page gets the bytes too, and is no dirtier for them.
    fn merged_in_store(
        &mut self,
        id: FileId,
        patches: &[Patch],
        fates: &mut [u32],
        report: &Report,
    ) {
        self.end_lease(id);
        for (&patch, fate) in patches.iter().zip(fates).filter(|it| *it.1 == PENDING) {
            if let Err(errno) = report.result
                && report.failed.contains(&patch.index)
            {
                self.patches.0.insert(id, errno);
                *fate = errno.raw_os_error().wrapping_neg().cast_unsigned();
                continue;
            }
            self.zero_tail(self.directory.tail_under_patch(id, end(patch)));
            if let Some(frame) = self.directory.frame(id, patch.index) {
                self.nodes.copy(patch.frame, frame, bytes(patch));
            }
            self.directory.redeem(id, &[], end(patch));
            *fate = COPIED;
        }
        self.show_size(id);
    }
}

/// Where in their page its bytes are.
fn bytes(patch: Patch) -> Range<usize> {
    patch.start.into()..patch.end.into()
}

/// Where in the file they end.
fn end(patch: Patch) -> u64 {
    u64::from(patch.index) * PAGE_SIZE + u64::from(patch.end)
}
