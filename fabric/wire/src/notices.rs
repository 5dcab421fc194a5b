//! What the server tells a node unasked.

use cxlpod_directory::Frame;

constants! {
    /// The most frames or pages in a notice, whose buffer then fits in a page.
    NOTICE_BATCH: usize = 1000;
}

numbers! {
    /// The kind of each [`Notice`].
    mod notice;

    /// Peers' frames: answer RELEASE or BUSY for each.
    REVOKE = 1 [Frame; NOTICE_BATCH],
    /// Evicted frames that are their owner's again.
    FREED = 2 [Frame; NOTICE_BATCH],
    /// Evicted frames that still hold their pages.
    KEPT = 3 [Frame; NOTICE_BATCH],
    /// Drop the file's pages that lie wholly past the size, and ACK.
    TRUNCATE = 4,
    /// Write back the file's dirty pages, and ACK.
    SYNC = 5,
    /// These files have lost their last name. Each is a __u64.
    DELETED = 6 [u32; NOTICE_BATCH],
    /// A lock that was refused may be free now.
    UNLOCKED = 7,
    /// The host has changed the file. Give up all its pages, and then ACK, as
    /// failed if any was dirty. The new size comes after the last ACK.
    RELOAD = 8,
    /// Frames of the node's own that a peer wants: answer EVICT or BUSY for each.
    RECALL = 9 [Frame; NOTICE_BATCH],
    /// Pages of the file, in order, that move to this node as soon as it offers
    /// frames for them in a READ. Do that, and then send DECLINE, before which no
    /// other MOVE comes.
    MOVE = 10 [u32; NOTICE_BATCH],
    /// What peers and the host have done to inodes that the node watches, in order:
    /// each a struct dpc_event. A folder's move comes even if it is not watched.
    EVENTS = 11 [u32; NOTICE_BATCH],
}

structs! {
    /// The start of every notice. Its batch follows, if its kind has one.
    #[derive(Default)]
    struct Notice as dpc_notice {
        kind: u32,
        round: u32,
        file: u64,
        size: u64,
    }

    /// As struct inotify_event. The name follows, padded with zeros to eight bytes.
    struct Event as dpc_event {
        file: u64,
        cookie: u32,
        /// Of IN_ bits.
        mask: u32,
        /// Of the name, which is empty if the event is about the inode itself.
        len: u64,
    }
}
