//! A file's attributes as a node sees them: the store's, and what dirty pages add to those.

use cxlpod_directory::{FileId, NodeId, PAGE_SIZE};
use cxlpod_server::Cached;
use cxlpod_store::{Attr, InodeId};
use cxlpod_wire::{ATTR_BLOCKS_UNKNOWN, ATTR_SPARSE};

use super::Dpc;
use crate::fuse::Extras;

/// The unit of `st_blocks`, in bytes.
const BLOCK: u64 = 512;

impl Dpc {
    pub(super) fn amend(&self, node: NodeId, inode: InodeId, attr: &mut Attr) -> Extras {
        let id = FileId(inode.0);
        let ask = || self.with(|server| server.attributes(node, id, attr.size));
        let mut flags = 0;
        if let Some(cached) = attr.is_file().then(ask).flatten() {
            self.store.update_times(inode, attr);
            if cached.is_dirty && !self.add_blocks(id, cached, attr) {
                flags |= ATTR_BLOCKS_UNKNOWN;
            }
            attr.size = cached.size;
        }
        // With blocks to spare, some may be past the end.
        if attr.blocks != blocks_for(attr.size) {
            flags |= ATTR_SPARSE;
        }
        let as_of = self.clock.as_of(inode);
        Extras { flags, as_of }
    }

    /// Counts the dirty pages in. Returns false if that is a guess, since they may be in holes.
    fn add_blocks(&self, id: FileId, cached: Cached, stored: &mut Attr) -> bool {
        let tracker = self.open_files.get(id);
        let is_dense = !cached.has_hole && tracker.is_ok_and(|it| it.is_dense(stored));
        stored.blocks = match is_dense {
            true => stored.blocks + blocks_for(cached.size).saturating_sub(blocks_for(stored.size)),
            // Archivers take a file without blocks for one big hole.
            false => stored.blocks.max(blocks_for(cached.size.min(1))),
        };
        is_dense
    }
}

fn blocks_for(size: u64) -> u64 {
    size.div_ceil(PAGE_SIZE) * (PAGE_SIZE / BLOCK)
}
