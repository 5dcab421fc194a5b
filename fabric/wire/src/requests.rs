//! What a node asks of the server.

use cxlpod_directory::Frame;

constants! {
    /// The most frames or pages in a request.
    MAX_BATCH: usize = 1024;
    /// The most patches in a MERGE.
    MAX_PATCHES: usize = 256;
    /// The most samples in a USED.
    MAX_SAMPLES: usize = 1024;

    /// In a batch that gives frames up: the sender has stored to this one.
    FRAME_DIRTY: u32 = 1 << 31;

    /// The store has the data, but need not keep it.
    SYNC_VISIBLE: u32 = 0;
    /// As fdatasync().
    SYNC_DATA: u32 = 1;
    /// As fsync().
    SYNC_ALL: u32 = 2;

    /// An open file owns the lock, through flock().
    LOCK_FLOCK: u32 = 1;
    /// An open file owns the lock, through fcntl(). With neither flag, a process does.
    LOCK_OFD: u32 = 2;
    /// After EAGAIN the sender will wait. A process gets EDEADLK if that is futile.
    LOCK_WAIT: u32 = 4;
    /// The sender no longer waits for this very lock. Nothing is set.
    LOCK_CANCEL: u32 = 8;

    /// The most files in the batch of a DETACH.
    MAX_DETACH: usize = 255;

    /// In the flags of FUSE's attributes: the file has an ACL, or a "security." or
    /// "trusted." attribute.
    ATTR_PRIVILEGED: u32 = 1 << 16;
    /// Likewise: it may have a hole, so a write below its end may add blocks.
    ATTR_SPARSE: u32 = 1 << 17;
    /// Likewise: dirty pages may be in its holes, so only a SYNC makes the blocks exact.
    ATTR_BLOCKS_UNKNOWN: u32 = 1 << 18;
}

requests! {
    /// Names the node's change clock and its counters.
    Mount, MOUNT = 8192 (MountIn),
    /// Comes before any other request for a file, and again to become its writer.
    Attach, ATTACH = 8193 (AttachIn),
    /// The server no longer touches the file's size and cells in the node, nor
    /// those of the files in the batch.
    Detach, DETACH = 8194 [u64; MAX_DETACH],
    /// The batch offers free frames of the sender's. The reply has a frame for each
    /// page of the run. Pages that nobody had are read into the offered frames, in
    /// order, and the run ends when those are used up.
    Read, READ = 8195 (Run) [Frame; MAX_BATCH],
    /// The frames have new data, padded with zeros. The reply is a __u32: how many
    /// became the file's pages. The file grows over them. The run ends at a page
    /// that is cached anywhere, or of which the file has more than was sent.
    Write, WRITE = 8196 (WriteIn) [Frame; MAX_BATCH],
    /// Makes the sender the only node that may change the size.
    LockSize, LOCK_SIZE = 8197,
    /// Grows the file. The sender has locked the size.
    Extend, EXTEND = 8198 (ExtendIn),
    /// Sets the size. Answered once all nodes have dropped the rest.
    Truncate, TRUNCATE = 8199 (u64),
    /// As fallocate().
    Allocate, ALLOCATE = 8200 (AllocateIn),
    /// The argument is one of the SYNC levels. First all other writers write back.
    Sync, SYNC = 8201 (u32),
    /// Dirty frames, whoever owns them. Answered once the store has them.
    WriteBack, WRITE_BACK = 8202 [Frame; MAX_BATCH],
    /// Frames that the sender owns and wants back. Each gets FREED or KEPT.
    Evict, EVICT = 8203 [Frame; MAX_BATCH],
    /// Peers' frames of which the sender has no mapping and uses no grant.
    Release, RELEASE = 8204 [Frame; MAX_BATCH],
    /// Frames that the sender cannot release, or was to evict and cannot, for now.
    Busy, BUSY = 8205 [Frame; MAX_BATCH],
    /// The sender has done its part in a round.
    Ack, ACK = 8206 (AckIn),
    /// After EAGAIN, an UNLOCKED notice will come.
    SetLock, SET_LOCK = 8207 (Lock),
    /// The reply is a lock that is in the way of this one, or F_UNLCK.
    TestLock, TEST_LOCK = 8208 (Lock),
    /// As READ, for a run of pages in the sender's frames that no peer maps.
    Claim, CLAIM = 8209 (Run) [Frame; MAX_BATCH],
    /// The patches are applied in order, perhaps not all. The reply has a __u32 for
    /// each that was dealt with: 1 if its frame has become the page, which is then
    /// dirty, 0 if its bytes were copied, or a negated errno if they are lost.
    Merge, MERGE = 8210 [Patch; MAX_PATCHES],
    /// The batch offers free frames for the pages from the index on. The reply is a
    /// __u32: how many are reserved. Unless that is none, a lease has begun, BUSY,
    /// and it takes the place of the sender's size lock.
    Lease, LEASE = 8211 (LeaseIn) [Frame; MAX_BATCH],
    /// Ends the file's lease.
    EndLease, END_LEASE = 8212,
    /// The run's dirty pages are written soon, and errors come later.
    WriteBehind, WRITE_BEHIND = 8213 (Run),
    /// The reply has a bit for each page of the run: whether a peer maps it.
    Shared, SHARED = 8214 (Run),
    /// The pages that the node has used since its last report, sorted.
    Used, USED = 8215 [Sample; MAX_SAMPLES],
    /// The pages of a MOVE notice. Those that the sender has not read stay with their owner.
    Decline, DECLINE = 8216 [u32; MAX_BATCH],
    /// Fails if more dirty pages of the file could not be written to the store.
    CheckSpace, CHECK_SPACE = 8217,
    /// Comes before a write to pages that the sender does not hold. Answered once no
    /// peer writes any of them. They are then held, and are those being written.
    LockPages, LOCK_PAGES = 8218 (Run),
    /// The file's cells have news. The argument is IN_MODIFY, IN_CLOSE_WRITE or zero,
    /// for peers that watch the file. The reply is a __u32: whether any does.
    Touch, TOUCH = 8219 (u32),
    /// The argument says whether the sender wants the inode's events from now on.
    Watch, WATCH = 8220 (u32),
    /// The reply is the folder's path from the top, with a zero after each name.
    Path, PATH = 8221,
}

structs! {
    /// Physical addresses.
    struct MountIn as dpc_mount_in {
        /// Of a struct dpc_clock.
        clock: u64,
        /// Of DPC_MAX_CPUS of struct dpc_counters.
        counters: u64,
    }

    /// Where in its RAM a node keeps what the server knows of a file.
    struct AttachIn as dpc_attach_in {
        /// Until DETACH, the server keeps the file's size in this __u64.
        size_address: u64,
        /// The sender may store to the file's pages.
        writer: u64,
        /// Of the file's struct dpc_cells.
        cells_address: u64,
    }

    /// Adjacent pages of a file.
    struct Run as dpc_run {
        index: u32,
        count: u32,
    }

    /// Where new data goes.
    struct WriteIn as dpc_write_in {
        index: u32,
        /// In bytes.
        len: u32,
        /// Unlock the size, if all frames are taken.
        unlock: u32,
    }

    /// The least size that the file has now, and whether to unlock it.
    struct ExtendIn as dpc_extend_in {
        size: u64,
        unlock: u64,
    }

    /// The arguments of fallocate().
    struct AllocateIn as dpc_allocate_in {
        offset: u64,
        len: u64,
        mode: u64,
    }

    /// The round that a notice named, and how the node fared in it.
    struct AckIn as dpc_ack_in {
        round: u32,
        failed: u32,
    }

    /// A lock on a range of bytes.
    struct Lock as dpc_lock {
        owner: u64,
        first: u64,
        last: u64,
        /// F_RDLCK, F_WRLCK or F_UNLCK.
        kind: u32,
        flags: u32,
        /// Only in a reply.
        node: u32,
        pid: u32,
    }

    /// New bytes for a page, at their own offsets in a free frame of the sender's.
    struct Patch as dpc_patch {
        index: u32,
        frame: Frame,
        start: u16,
        end: u16,
    }

    /// Where a lease begins, and what the last one has left dirty.
    struct LeaseIn as dpc_lease_in {
        /// The first page, which does not begin past the end of the file.
        index: u32,
        /// As for WRITE_BEHIND.
        behind: Run,
    }

    /// A run of pages that a node has used.
    struct Sample as dpc_sample {
        file: u64,
        index: u32,
        count: u16,
        written: u16,
    }
}
