//! A state of the whole pod.
//!
//! Data is one bit for each copy of the page: whether it is *current*, and so has every write.

use crate::automaton::{NODES, Number};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct World {
    pub directory: Number,
    pub nodes: [Node; NODES],
    pub store_is_current: bool,
    pub write_back_is_due: bool,
    pub write_back: Option<WriteBack>,
    pub left: Budget,
    /// The nodes are alike, so they join in order. This many have asked for the page.
    pub joined: u8,
    /// The directory has refused a request, or has sent a notice that makes no sense.
    pub disagreement: bool,
    pub has_moved: bool,
}

/// What may still happen. Stores, write-backs and evictions have no limit of their own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Budget {
    /// Requests for the page.
    pub misses: u8,
    /// Sharers that are busy, and failures of the store.
    pub mishaps: u8,
    pub crashes: u8,
    /// Votes that are won.
    pub moves: u8,
}

/// A copy on its way to the store. It is taken at the start, which is the worst case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct WriteBack {
    pub frame: u8,
    pub is_current: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Node {
    pub own: Own,
    pub own_is_current: bool,
    /// By frame. The place of its own is unused.
    pub remotes: [Remote; NODES],
    pub request: Request,
    pub worker: Worker,
    /// A recall waits for `answer_recalls()`.
    pub recalled: bool,
    pub heir: Heir,
}

/// `dpc_inherit()`, and the DECLINE after it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Heir {
    #[default]
    Idle,
    Summoned,
    Declining,
}

/// A node's frame, as in `owner.c`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Own {
    #[default]
    Free,
    /// Named in the node's request.
    Offered,
    Cached {
        dirty: bool,
    },
    /// Out of the cache, with EVICT yet to arrive.
    Removed {
        dirty: bool,
    },
    Evicting,
    Kept,
    /// The node has crashed. Its RAM is still there.
    Abandoned,
}

/// A peer's frame, as in `remote.c`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Remote {
    pub phase: Phase,
    pub dirty: bool,
    /// A revocation waits for the worker.
    pub revoked: bool,
    /// Its epoch is later than that of the node's request.
    pub released_since_asking: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Phase {
    #[default]
    Idle,
    Cached,
    /// Out of the cache, but still loaded from and stored to.
    Pinned,
    Releasing,
}

/// A miss, on the request queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Request {
    #[default]
    None,
    Read,
    Write,
    Parked,
    Filling,
    /// The replies: the offered frame was taken, the page is in some frame, or neither.
    Adopt {
        dirty: bool,
    },
    Map(u8),
    Declined,
}

/// `answer_directory()`, which waits for each of its messages on the urgent queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Worker {
    #[default]
    Idle,
    SentBusy {
        frame: u8,
        dirty: bool,
    },
    /// The directory has had the RELEASE of this frame, and the reply is on its way.
    Released(u8),
}

impl World {
    pub fn new(budget: Budget) -> Self {
        Self {
            store_is_current: true,
            left: budget,
            ..Self::default()
        }
    }

    pub fn node(&mut self, node: u8) -> &mut Node {
        &mut self.nodes[usize::from(node)]
    }

    pub fn remote(&mut self, node: u8, frame: u8) -> &mut Remote {
        &mut self.node(node).remotes[usize::from(frame)]
    }

    /// `frame` has got a write that no other copy has.
    pub fn outdate_all_but(&mut self, frame: u8) {
        for (number, node) in (0..).zip(&mut self.nodes) {
            node.own_is_current &= number == frame;
        }
        self.store_is_current = false;
        if let Some(copy) = &mut self.write_back {
            copy.is_current = false;
        }
    }

    /// Each node and frame such that programs on the node can reach the frame.
    pub fn mappings(&self) -> impl Iterator<Item = (u8, u8)> {
        (0..).zip(&self.nodes).flat_map(|(number, node)| {
            let own = matches!(node.own, Own::Cached { .. }).then_some(number);
            let remotes = (0..).zip(&node.remotes);
            let live = remotes.filter_map(|(frame, remote)| remote.is_live().then_some(frame));
            own.into_iter()
                .chain(live)
                .map(move |frame| (number, frame))
        })
    }
}

impl Node {
    /// The kernel has its frame back, and puts something else in it.
    pub fn free(&mut self) {
        (self.own, self.own_is_current) = (Own::Free, false);
    }

    pub fn has_page(&self) -> bool {
        let cached = |remote: &Remote| remote.phase == Phase::Cached;
        matches!(self.own, Own::Cached { .. }) || self.remotes.iter().any(cached)
    }

    /// Whether it has yet to tell the directory of a write.
    pub fn has_dirty_bit(&self) -> bool {
        matches!(
            self.own,
            Own::Cached { dirty: true } | Own::Removed { dirty: true }
        ) || matches!(self.worker, Worker::SentBusy { dirty: true, .. })
            || self.request == Request::Adopt { dirty: true }
            || self.remotes.iter().any(|remote| remote.dirty)
    }
}

impl Remote {
    pub fn is_live(&self) -> bool {
        matches!(self.phase, Phase::Cached | Phase::Pinned)
    }
}
