//! What the server tells a node unasked.

use cxlpod_directory::{Frame, NodeId, Notice, Order};
use cxlpod_virtio::Virtqueue;
use zerocopy::IntoBytes;

use super::state::State;
use super::{Dpc, wire};

impl Dpc {
    /// Fills the node's notice buffers. If they run out, its adding one brings us back.
    pub(super) fn deliver_notices(&self, node: NodeId, queue: &Virtqueue) {
        let has_notice = |state: &mut State| {
            let has_notice = state.has_notice(node);
            state.nodes[node.index()].listening = !has_notice;
            has_notice
        };
        while self.with(has_notice)
            && let Some(chain) = queue.pop()
        {
            // A notice can be withdrawn at any time. The buffer then goes back empty.
            let message = self.with(|state| state.next_notice(node));
            let message = message.filter(|message| chain.write_at(0, message).is_ok());
            queue.complete(chain, message.map_or(0, |message| message.len() as u32));
        }
    }
}

impl State {
    fn next_notice(&mut self, node: NodeId) -> Option<Vec<u8>> {
        let about = |kind, file| wire::Notice {
            kind,
            file,
            ..Default::default()
        };
        let (header, frames) = match self.directory.next_notice(node, wire::NOTICE_BATCH) {
            Some(Notice::Revoke(frames)) => (about(wire::NOTICE_REVOKE, 0), frames),
            Some(Notice::Freed(frames)) => (about(wire::NOTICE_FREED, 0), frames),
            Some(Notice::Kept(frames)) => (about(wire::NOTICE_KEPT, 0), frames),
            Some(Notice::Recall(frames)) => (about(wire::NOTICE_RECALL, 0), frames),
            Some(Notice::Inherit(file, pages)) => (
                about(wire::NOTICE_INHERIT, file.0),
                pages.into_iter().map(Frame).collect(),
            ),
            Some(Notice::Round { file, round, order }) => {
                let (kind, size) = match order {
                    Order::Truncate(size) => (wire::NOTICE_TRUNCATE, size),
                    Order::Sync => (wire::NOTICE_SYNC, 0),
                    Order::Reload => (wire::NOTICE_RELOAD, 0),
                };
                let mut header = about(kind, file.0);
                (header.round, header.size) = (round, size);
                (header, Vec::new())
            }
            None if self.locks.wake(node) => (about(wire::NOTICE_UNLOCKED, 0), Vec::new()),
            None => {
                let inode = self.nodes[node.index()].deleted.pop_first()?;
                (about(wire::NOTICE_DELETED, inode.0), Vec::new())
            }
        };
        tracing::debug!(
            notice = %wire::name("NOTICE_", header.kind),
            file = header.file,
            frames = frames.len(),
        );
        let frames = frames.iter().flat_map(|&Frame(frame)| frame.to_le_bytes());
        Some(header.as_bytes().iter().copied().chain(frames).collect())
    }
}
