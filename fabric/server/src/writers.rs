//! Keeping two nodes' writes to the same pages apart.
//!
//! Each writer *holds* a range of a file's pages, and writes there with no request. It shows the
//! pages of each write in its cells before it looks at what it holds. So the server can take pages
//! away at any time, and waits only for a write that is under way in those very pages.

use std::collections::BTreeMap;
use std::ops::Range;

use cxlpod_directory::{FileId, NodeId};
use cxlpod_wire::{Run, WAITS_FOR_PAGES};

use crate::calls::{Event, Outcome, Setback};
use crate::cells::{Cells, HELD, USERS, WRITING};
use crate::{Errno, Nodes, Server};

type Pages = Range<u32>;

const ALL: Pages = 0..u32::MAX;
const NONE: Pages = 0..0;

/// The pages that each node last asked for. Its next writes are expected near them.
#[derive(Clone, Default, Hash)]
pub(crate) struct Writers(BTreeMap<(FileId, NodeId), Pages>);

impl Writers {
    pub fn forget(&mut self, node: NodeId, id: FileId) {
        self.0.remove(&(id, node));
    }
}

impl<N: Nodes> Server<N> {
    /// Gives a new writer all pages, unless a peer may still want some.
    pub(crate) fn offer_pages(&mut self, cells: Cells, id: FileId) {
        let is_busy =
            |peer: Cells| peer.load(&self.nodes, HELD) != 0 && peer.load(&self.nodes, USERS) != 0;
        if !self.attached.peers(cells.node, id).any(is_busy) {
            self.take_pages(cells, id, &ALL);
        }
    }

    pub(crate) fn lock_pages(&mut self, node: NodeId, id: FileId, run: Run) -> Outcome<()> {
        let cells = self.attached.of(node, id)?;
        let end = run.index.checked_add(run.count).filter(|_| run.count > 0);
        let wanted = run.index..end.ok_or(Errno::INVAL)?;
        if !self.take_pages(cells, id, &wanted) {
            return Err(Setback::Directory);
        }
        // Or else they could be gone again before the node has looked.
        cells.store(&mut self.nodes, WRITING, encode(&wanted));
        self.writers.0.insert((id, node), wanted);
        Ok(())
    }

    /// A write by `node` has ended.
    pub(crate) fn unlock_pages(&mut self, node: NodeId, id: FileId) {
        if let Ok(cells) = self.attached.of(node, id)
            && cells.has_waiter(&self.nodes, WAITS_FOR_PAGES)
        {
            cells.remove_waiter(&mut self.nodes, WAITS_FOR_PAGES);
            self.calls.wake(id, |_| Event::Start);
        }
    }

    /// Has a node hold `wanted`, and all around it that no peer has. Returns false if one is writing
    /// there, which then holds those pages no more, and will say when it has done.
    fn take_pages(&mut self, cells: Cells, id: FileId, wanted: &Pages) -> bool {
        let (nodes, mut free) = (&mut self.nodes, Some(ALL));
        for peer in self.attached.peers(cells.node, id) {
            let mut held = decode(peer.load(nodes, HELD));
            if overlap(&held, wanted) {
                let last = self.writers.0.get(&(id, peer.node));
                let last = last.filter(|_| peer.load(nodes, USERS) != 0);
                held = last.map_or(NONE, |last| split(&held, last, wanted));
                peer.store(nodes, HELD, encode(&held));
            }
            if overlap(&decode(peer.load(nodes, WRITING)), wanted) {
                peer.add_waiter(nodes, WAITS_FOR_PAGES);
            }
            for theirs in [held, decode(peer.load(nodes, WRITING))] {
                free = free.and_then(|free| keep_out(free, &theirs, wanted));
            }
        }
        let granted = free.inspect(|free| cells.store(nodes, HELD, encode(free)));
        granted.is_some()
    }
}

/// What a peer keeps of `held`: its own side, up to half way from its `last` write to `wanted`.
fn split(held: &Pages, last: &Pages, wanted: &Pages) -> Pages {
    match () {
        () if last.end <= wanted.start => held.start..last.end.midpoint(wanted.start),
        () if wanted.end <= last.start => wanted.end.midpoint(last.start)..held.end,
        () => NONE,
    }
}

/// The part of `free` that has `wanted` and none of `theirs`, if there is one.
fn keep_out(free: Pages, theirs: &Pages, wanted: &Pages) -> Option<Pages> {
    match () {
        () if theirs.is_empty() => Some(free),
        () if theirs.end <= wanted.start => Some(free.start.max(theirs.end)..free.end),
        () if wanted.end <= theirs.start => Some(free.start..free.end.min(theirs.start)),
        () => None,
    }
}

fn overlap(a: &Pages, b: &Pages) -> bool {
    a.start.max(b.start) < a.end.min(b.end)
}

fn encode(pages: &Pages) -> u64 {
    match pages.is_empty() {
        true => 0,
        false => u64::from(pages.start) | u64::from(pages.end) << 32,
    }
}

fn decode(word: u64) -> Pages {
    word as u32..(word >> 32) as u32
}
