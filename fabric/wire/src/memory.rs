//! What passes with no message: the device's configuration, and words in a node's RAM.

constants! {
    /// The virtio device ID.
    VIRTIO_ID: u16 = 63;
    /// The module refuses a device with another.
    VERSION: u32 = 4;
    /// The most nodes in a pod.
    MAX_NODES: usize = cxlpod_directory::MAX_NODES;
    /// The most CPUs in a node.
    MAX_CPUS: usize = 64;
    /// With up to this many nodes, each describes all of its peers' pages at boot.
    SMALL_POD: usize = 4;
    /// Words that keep two CPUs' counters out of one cache line.
    COUNTERS_PADDING: usize = 7;

    /// Writes that miss stay in the node until it sends them in a MERGE.
    POLICY_RELAXED: u64 = 1;
    /// A node stores only to pages that it has claimed, or made by WRITE or MERGE.
    POLICY_DIRTY_LOCAL: u64 = 2;
    /// A node may spin for its replies, since the host has a core for each vCPU.
    POLICY_POLL: u64 = 4;
    /// A node tracks sequential streams, and takes leases for them.
    POLICY_STREAMS: u64 = 8;
    /// A node reports the pages that it uses.
    POLICY_SAMPLE: u64 = 16;

    /// With its header, the change clock fills 128 KiB.
    CLOCK_SLOTS: usize = 16378;
    /// FNV-1a's offset basis.
    HASH_BASIS: u64 = 0xcbf2_9ce4_8422_2325;
    /// FNV-1a's prime.
    HASH_PRIME: u64 = 0x100_0000_01b3;

    /// In a lease's word: the node may write on. The server may clear it at any
    /// time, which ends the lease and frees the frames that were not written.
    LEASE_OPEN: u64 = 1 << 63;
    /// In a lease's word: a write is under way, and the node keeps its own size. If
    /// the lease ends meanwhile, the node has the size locked.
    LEASE_BUSY: u64 = 1 << 62;

    /// Among a file's waiters: a peer has cached its times.
    WAITS_FOR_TIMES: u64 = 1;
    /// Among a file's waiters: a peer wants pages that are being written.
    WAITS_FOR_PAGES: u64 = 2;

    /// Each life of a node takes its process ids from a range of this many.
    PIDS_PER_RANGE: u32 = 1 << 15;
    /// With a bit for each range, this many words cover all of Linux's ids.
    PID_RANGE_WORDS: usize = 2;
}

structs! {
    /// The device's configuration.
    #[derive(Default)]
    struct Config as dpc_config {
        version: u32,
        node: u32,
        nodes: u32,
        frames_per_node: u32,
        policy: u64,
        /// Where its process ids come from.
        pid_range: u64,
        /// A node's own RAM stops at the first and goes on at the second.
        low_ram_end: u64,
        high_ram_start: u64,
        /// Where this node sees each peer's RAM.
        windows: u64[MAX_NODES],
    }

    /// The start of the change clock.
    struct ClockHeader as dpc_clock_header {
        now: u64,
        floor: u64,
        /// Moves in each second in which the store has finished something.
        heartbeat: u64,
        /// Zero while no node watches a file. It moves when one may have gained a watcher.
        watches: u64,
        /// The ranges of process ids whose nodes have not failed.
        live_pids: u64[PID_RANGE_WORDS],
    }

    /// The change clock, in the node's RAM. Only the server writes it. A name or an
    /// inode that was learnt at some value of "now" is still true while neither its
    /// slot nor the floor is later. The slot is the FNV-1a hash of the nodeid, taken
    /// as one word, and the name's bytes, modulo the number of slots. An inode's
    /// attributes have the empty name. Its permissions, and a folder's place, have "/".
    struct Clock as dpc_clock {
        header: ClockHeader,
        slots: u64[CLOCK_SLOTS],
    }

    /// What one CPU of a node has done. The server adds those of all CPUs.
    #[derive(Default)]
    struct Counters as dpc_counters {
        /// Pages that reads found in the node's cache.
        hits: u64,
        /// Streams made, less those ended.
        streams: u64,
        written_runs: u64,
        written_pages: u64,
        evicted_runs: u64,
        evicted_pages: u64,
        /// Frames for streams that came from a free list, and those that did not.
        free_list_hits: u64,
        free_list_misses: u64,
        /// Those of the first kind that a stream had evicted.
        recycled_pages: u64,
        padding: u64[COUNTERS_PADDING],
    }

    /// What the server can see of a file in a node.
    struct Cells as dpc_cells {
        /// How often it is open. Whoever raises this then checks the change clock.
        users: u64,
        /// The lease's word: a position in the file, and the two flags. A lease
        /// lets a file's only user write on with no request. The node puts the
        /// bytes in frames that the directory has reserved, and moves the
        /// position. All below it is part of the file, and dirty.
        lease: u64,
        /// When the node last wrote to it, in nanoseconds since 1970.
        written_at: u64,
        /// What that was when its last whole write-back began.
        clean_at: u64,
        /// A new access time. The server takes it, and leaves zero.
        read_at: u64,
        /// The pages that the node may write with no LOCK_PAGES. The low half is the
        /// first, and the high half the one after the last. Only the server sets it.
        held: u64,
        /// The pages of the write that is under way, likewise. The node sets this
        /// before it looks at those that it holds.
        writing: u64,
        /// Set by the server. A node that has changed the times, or ended a write,
        /// looks here, and sends TOUCH if someone waits for that.
        waiters: u64,
    }
}
