/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The wire format between a node and the server. Generated from fabric/wire,
 * whose lib.rs says how: do not edit.
 *
 * A request and its reply have FUSE's headers, and names and attributes use
 * FUSE's own opcodes. Those below add pages, sizes and locks. The header's
 * nodeid is the file. Its argument follows, and then its batch.
 *
 * A frame is a 32-bit number for a page of some node's RAM: the node times
 * frames_per_node, plus the page's offset in that RAM.
 *
 * READ, CLAIM, WRITE, LOCK_SIZE, TRUNCATE, ALLOCATE and SYNC may wait for other
 * nodes. They may wait for the store too, as may ATTACH, WRITE_BACK, MERGE, LEASE,
 * CHECK_SPACE, USED and FUSE's requests. All others are answered at once.
 *
 * READ, CLAIM, WRITE and MERGE fail with EAGAIN during a truncation or a reload,
 * whose handler needs a lock that their sender holds. READ and CLAIM also do after
 * a wait of a second or two, so that their program can be killed.
 */
#ifndef DPC_PROTO_H
#define DPC_PROTO_H

#include <linux/types.h>

/* The virtio device ID. */
#define DPC_VIRTIO_ID 63
/* The module refuses a device with another. */
#define DPC_VERSION 4
/* The most nodes in a pod. */
#define DPC_MAX_NODES 32
/* The most CPUs in a node. */
#define DPC_MAX_CPUS 64
/* With up to this many nodes, each describes all of its peers' pages at boot. */
#define DPC_SMALL_POD 4
/* Words that keep two CPUs' counters out of one cache line. */
#define DPC_COUNTERS_PADDING 7
/* Writes that miss stay in the node until it sends them in a MERGE. */
#define DPC_POLICY_RELAXED 1
/* A node stores only to pages that it has claimed, or made by WRITE or MERGE. */
#define DPC_POLICY_DIRTY_LOCAL 2
/* A node may spin for its replies, since the host has a core for each vCPU. */
#define DPC_POLICY_POLL 4
/* A node tracks sequential streams, and takes leases for them. */
#define DPC_POLICY_STREAMS 8
/* A node reports the pages that it uses. */
#define DPC_POLICY_SAMPLE 16
/* With its header, the change clock fills 128 KiB. */
#define DPC_CLOCK_SLOTS 16378
/* FNV-1a's offset basis. */
#define DPC_HASH_BASIS 0xcbf29ce484222325ULL
/* FNV-1a's prime. */
#define DPC_HASH_PRIME 0x100000001b3ULL
/*
 * In a lease's word: the node may write on. The server may clear it at any
 * time, which ends the lease and frees the frames that were not written.
 */
#define DPC_LEASE_OPEN 0x8000000000000000ULL
/*
 * In a lease's word: a write is under way, and the node keeps its own size. If
 * the lease ends meanwhile, the node has the size locked.
 */
#define DPC_LEASE_BUSY 0x4000000000000000ULL
/* Among a file's waiters: a peer has cached its times. */
#define DPC_WAITS_FOR_TIMES 1
/* Among a file's waiters: a peer wants pages that are being written. */
#define DPC_WAITS_FOR_PAGES 2
/* Each life of a node takes its process ids from a range of this many. */
#define DPC_PIDS_PER_RANGE 32768
/* With a bit for each range, this many words cover all of Linux's ids. */
#define DPC_PID_RANGE_WORDS 2

/* The most frames or pages in a request. */
#define DPC_MAX_BATCH 1024
/* The most patches in a MERGE. */
#define DPC_MAX_PATCHES 256
/* The most samples in a USED. */
#define DPC_MAX_SAMPLES 1024
/* In a batch that gives frames up: the sender has stored to this one. */
#define DPC_FRAME_DIRTY 0x80000000U
/* The store has the data, but need not keep it. */
#define DPC_SYNC_VISIBLE 0
/* As fdatasync(). */
#define DPC_SYNC_DATA 1
/* As fsync(). */
#define DPC_SYNC_ALL 2
/* An open file owns the lock, through flock(). */
#define DPC_LOCK_FLOCK 1
/* An open file owns the lock, through fcntl(). With neither flag, a process does. */
#define DPC_LOCK_OFD 2
/* After EAGAIN the sender will wait. A process gets EDEADLK if that is futile. */
#define DPC_LOCK_WAIT 4
/* The sender no longer waits for this very lock. Nothing is set. */
#define DPC_LOCK_CANCEL 8
/* The most files in the batch of a DETACH. */
#define DPC_MAX_DETACH 255
/*
 * In the flags of FUSE's attributes: the file has an ACL, or a "security." or
 * "trusted." attribute.
 */
#define DPC_ATTR_PRIVILEGED 0x10000U
/* Likewise: it may have a hole, so a write below its end may add blocks. */
#define DPC_ATTR_SPARSE 0x20000U
/* Likewise: dirty pages may be in its holes, so only a SYNC makes the blocks exact. */
#define DPC_ATTR_BLOCKS_UNKNOWN 0x40000U

/* The most frames or pages in a notice, whose buffer then fits in a page. */
#define DPC_NOTICE_BATCH 1000

enum dpc_opcode {
	/*
	 * Argument: struct dpc_mount_in.
	 * Names the node's change clock and its counters.
	 */
	DPC_OP_MOUNT = 8192,
	/*
	 * Argument: struct dpc_attach_in.
	 * Comes before any other request for a file, and again to become its writer.
	 */
	DPC_OP_ATTACH = 8193,
	/*
	 * Batch: up to DPC_MAX_DETACH of __u64.
	 * The server no longer touches the file's size and cells in the node, nor
	 * those of the files in the batch.
	 */
	DPC_OP_DETACH = 8194,
	/*
	 * Argument: struct dpc_run.
	 * Batch: up to DPC_MAX_BATCH of __u32.
	 * The batch offers free frames of the sender's. The reply has a frame for each
	 * page of the run. Pages that nobody had are read into the offered frames, in
	 * order, and the run ends when those are used up.
	 */
	DPC_OP_READ = 8195,
	/*
	 * Argument: struct dpc_write_in.
	 * Batch: up to DPC_MAX_BATCH of __u32.
	 * The frames have new data, padded with zeros. The reply is a __u32: how many
	 * became the file's pages. The file grows over them. The run ends at a page
	 * that is cached anywhere, or of which the file has more than was sent.
	 */
	DPC_OP_WRITE = 8196,
	/* Makes the sender the only node that may change the size. */
	DPC_OP_LOCK_SIZE = 8197,
	/*
	 * Argument: struct dpc_extend_in.
	 * Grows the file. The sender has locked the size.
	 */
	DPC_OP_EXTEND = 8198,
	/*
	 * Argument: __u64.
	 * Sets the size. Answered once all nodes have dropped the rest.
	 */
	DPC_OP_TRUNCATE = 8199,
	/*
	 * Argument: struct dpc_allocate_in.
	 * As fallocate().
	 */
	DPC_OP_ALLOCATE = 8200,
	/*
	 * Argument: __u32.
	 * The argument is one of the SYNC levels. First all other writers write back.
	 */
	DPC_OP_SYNC = 8201,
	/*
	 * Batch: up to DPC_MAX_BATCH of __u32.
	 * Dirty frames, whoever owns them. Answered once the store has them.
	 */
	DPC_OP_WRITE_BACK = 8202,
	/*
	 * Batch: up to DPC_MAX_BATCH of __u32.
	 * Frames that the sender owns and wants back. Each gets FREED or KEPT.
	 */
	DPC_OP_EVICT = 8203,
	/*
	 * Batch: up to DPC_MAX_BATCH of __u32.
	 * Peers' frames of which the sender has no mapping and uses no grant.
	 */
	DPC_OP_RELEASE = 8204,
	/*
	 * Batch: up to DPC_MAX_BATCH of __u32.
	 * Frames that the sender cannot release, or was to evict and cannot, for now.
	 */
	DPC_OP_BUSY = 8205,
	/*
	 * Argument: struct dpc_ack_in.
	 * The sender has done its part in a round.
	 */
	DPC_OP_ACK = 8206,
	/*
	 * Argument: struct dpc_lock.
	 * After EAGAIN, an UNLOCKED notice will come.
	 */
	DPC_OP_SET_LOCK = 8207,
	/*
	 * Argument: struct dpc_lock.
	 * The reply is a lock that is in the way of this one, or F_UNLCK.
	 */
	DPC_OP_TEST_LOCK = 8208,
	/*
	 * Argument: struct dpc_run.
	 * Batch: up to DPC_MAX_BATCH of __u32.
	 * As READ, for a run of pages in the sender's frames that no peer maps.
	 */
	DPC_OP_CLAIM = 8209,
	/*
	 * Batch: up to DPC_MAX_PATCHES of struct dpc_patch.
	 * The patches are applied in order, perhaps not all. The reply has a __u32 for
	 * each that was dealt with: 1 if its frame has become the page, which is then
	 * dirty, 0 if its bytes were copied, or a negated errno if they are lost.
	 */
	DPC_OP_MERGE = 8210,
	/*
	 * Argument: struct dpc_lease_in.
	 * Batch: up to DPC_MAX_BATCH of __u32.
	 * The batch offers free frames for the pages from the index on. The reply is a
	 * __u32: how many are reserved. Unless that is none, a lease has begun, BUSY,
	 * and it takes the place of the sender's size lock.
	 */
	DPC_OP_LEASE = 8211,
	/* Ends the file's lease. */
	DPC_OP_END_LEASE = 8212,
	/*
	 * Argument: struct dpc_run.
	 * The run's dirty pages are written soon, and errors come later.
	 */
	DPC_OP_WRITE_BEHIND = 8213,
	/*
	 * Argument: struct dpc_run.
	 * The reply has a bit for each page of the run: whether a peer maps it.
	 */
	DPC_OP_SHARED = 8214,
	/*
	 * Batch: up to DPC_MAX_SAMPLES of struct dpc_sample.
	 * The pages that the node has used since its last report, sorted.
	 */
	DPC_OP_USED = 8215,
	/*
	 * Batch: up to DPC_MAX_BATCH of __u32.
	 * The pages of a MOVE notice. Those that the sender has not read stay with their owner.
	 */
	DPC_OP_DECLINE = 8216,
	/* Fails if more dirty pages of the file could not be written to the store. */
	DPC_OP_CHECK_SPACE = 8217,
	/*
	 * Argument: struct dpc_run.
	 * Comes before a write to pages that the sender does not hold. Answered once no
	 * peer writes any of them. They are then held, and are those being written.
	 */
	DPC_OP_LOCK_PAGES = 8218,
	/*
	 * Argument: __u32.
	 * The file's cells have news. The argument is IN_MODIFY, IN_CLOSE_WRITE or zero,
	 * for peers that watch the file. The reply is a __u32: whether any does.
	 */
	DPC_OP_TOUCH = 8219,
	/*
	 * Argument: __u32.
	 * The argument says whether the sender wants the inode's events from now on.
	 */
	DPC_OP_WATCH = 8220,
	/* The reply is the folder's path from the top, with a zero after each name. */
	DPC_OP_PATH = 8221,
};

#define DPC_OP_NAME(number) __print_symbolic(number, \
	{ 8192, "MOUNT" }, \
	{ 8193, "ATTACH" }, \
	{ 8194, "DETACH" }, \
	{ 8195, "READ" }, \
	{ 8196, "WRITE" }, \
	{ 8197, "LOCK_SIZE" }, \
	{ 8198, "EXTEND" }, \
	{ 8199, "TRUNCATE" }, \
	{ 8200, "ALLOCATE" }, \
	{ 8201, "SYNC" }, \
	{ 8202, "WRITE_BACK" }, \
	{ 8203, "EVICT" }, \
	{ 8204, "RELEASE" }, \
	{ 8205, "BUSY" }, \
	{ 8206, "ACK" }, \
	{ 8207, "SET_LOCK" }, \
	{ 8208, "TEST_LOCK" }, \
	{ 8209, "CLAIM" }, \
	{ 8210, "MERGE" }, \
	{ 8211, "LEASE" }, \
	{ 8212, "END_LEASE" }, \
	{ 8213, "WRITE_BEHIND" }, \
	{ 8214, "SHARED" }, \
	{ 8215, "USED" }, \
	{ 8216, "DECLINE" }, \
	{ 8217, "CHECK_SPACE" }, \
	{ 8218, "LOCK_PAGES" }, \
	{ 8219, "TOUCH" }, \
	{ 8220, "WATCH" }, \
	{ 8221, "PATH" })

enum dpc_notice_kind {
	/*
	 * Batch: up to DPC_NOTICE_BATCH of __u32.
	 * Peers' frames: answer RELEASE or BUSY for each.
	 */
	DPC_NOTICE_REVOKE = 1,
	/*
	 * Batch: up to DPC_NOTICE_BATCH of __u32.
	 * Evicted frames that are their owner's again.
	 */
	DPC_NOTICE_FREED = 2,
	/*
	 * Batch: up to DPC_NOTICE_BATCH of __u32.
	 * Evicted frames that still hold their pages.
	 */
	DPC_NOTICE_KEPT = 3,
	/* Drop the file's pages that lie wholly past the size, and ACK. */
	DPC_NOTICE_TRUNCATE = 4,
	/* Write back the file's dirty pages, and ACK. */
	DPC_NOTICE_SYNC = 5,
	/*
	 * Batch: up to DPC_NOTICE_BATCH of __u32.
	 * These files have lost their last name. Each is a __u64.
	 */
	DPC_NOTICE_DELETED = 6,
	/* A lock that was refused may be free now. */
	DPC_NOTICE_UNLOCKED = 7,
	/*
	 * The host has changed the file. Give up all its pages, and then ACK, as
	 * failed if any was dirty. The new size comes after the last ACK.
	 */
	DPC_NOTICE_RELOAD = 8,
	/*
	 * Batch: up to DPC_NOTICE_BATCH of __u32.
	 * Frames of the node's own that a peer wants: answer EVICT or BUSY for each.
	 */
	DPC_NOTICE_RECALL = 9,
	/*
	 * Batch: up to DPC_NOTICE_BATCH of __u32.
	 * Pages of the file, in order, that move to this node as soon as it offers
	 * frames for them in a READ. Do that, and then send DECLINE, before which no
	 * other MOVE comes.
	 */
	DPC_NOTICE_MOVE = 10,
	/*
	 * Batch: up to DPC_NOTICE_BATCH of __u32.
	 * What peers and the host have done to inodes that the node watches, in order:
	 * each a struct dpc_event. A folder's move comes even if it is not watched.
	 */
	DPC_NOTICE_EVENTS = 11,
};

#define DPC_NOTICE_NAME(number) __print_symbolic(number, \
	{ 1, "REVOKE" }, \
	{ 2, "FREED" }, \
	{ 3, "KEPT" }, \
	{ 4, "TRUNCATE" }, \
	{ 5, "SYNC" }, \
	{ 6, "DELETED" }, \
	{ 7, "UNLOCKED" }, \
	{ 8, "RELOAD" }, \
	{ 9, "RECALL" }, \
	{ 10, "MOVE" }, \
	{ 11, "EVENTS" })

/* The device's configuration. */
struct dpc_config {
	__u32 version;
	__u32 node;
	__u32 nodes;
	__u32 frames_per_node;
	__u64 policy;
	/* Where its process ids come from. */
	__u64 pid_range;
	/* A node's own RAM stops at the first and goes on at the second. */
	__u64 low_ram_end;
	__u64 high_ram_start;
	/* Where this node sees each peer's RAM. */
	__u64 windows[DPC_MAX_NODES];
};

/* The start of the change clock. */
struct dpc_clock_header {
	__u64 now;
	__u64 floor;
	/* Moves in each second in which the store has finished something. */
	__u64 heartbeat;
	/* Zero while no node watches a file. It moves when one may have gained a watcher. */
	__u64 watches;
	/* The ranges of process ids whose nodes have not failed. */
	__u64 live_pids[DPC_PID_RANGE_WORDS];
};

/*
 * The change clock, in the node's RAM. Only the server writes it. A name or an
 * inode that was learnt at some value of "now" is still true while neither its
 * slot nor the floor is later. The slot is the FNV-1a hash of the nodeid, taken
 * as one word, and the name's bytes, modulo the number of slots. An inode's
 * attributes have the empty name. Its permissions, and a folder's place, have "/".
 */
struct dpc_clock {
	struct dpc_clock_header header;
	__u64 slots[DPC_CLOCK_SLOTS];
};

/* What one CPU of a node has done. The server adds those of all CPUs. */
struct dpc_counters {
	/* Pages that reads found in the node's cache. */
	__u64 hits;
	/* Streams made, less those ended. */
	__u64 streams;
	__u64 written_runs;
	__u64 written_pages;
	__u64 evicted_runs;
	__u64 evicted_pages;
	/* Frames for streams that came from a free list, and those that did not. */
	__u64 free_list_hits;
	__u64 free_list_misses;
	/* Those of the first kind that a stream had evicted. */
	__u64 recycled_pages;
	__u64 padding[DPC_COUNTERS_PADDING];
};

/* What the server can see of a file in a node. */
struct dpc_cells {
	/* How often it is open. Whoever raises this then checks the change clock. */
	__u64 users;
	/*
	 * The lease's word: a position in the file, and the two flags. A lease
	 * lets a file's only user write on with no request. The node puts the
	 * bytes in frames that the directory has reserved, and moves the
	 * position. All below it is part of the file, and dirty.
	 */
	__u64 lease;
	/* When the node last wrote to it, in nanoseconds since 1970. */
	__u64 written_at;
	/* What that was when its last whole write-back began. */
	__u64 clean_at;
	/* A new access time. The server takes it, and leaves zero. */
	__u64 read_at;
	/*
	 * The pages that the node may write with no LOCK_PAGES. The low half is the
	 * first, and the high half the one after the last. Only the server sets it.
	 */
	__u64 held;
	/*
	 * The pages of the write that is under way, likewise. The node sets this
	 * before it looks at those that it holds.
	 */
	__u64 writing;
	/*
	 * Set by the server. A node that has changed the times, or ended a write,
	 * looks here, and sends TOUCH if someone waits for that.
	 */
	__u64 waiters;
};

/* Physical addresses. */
struct dpc_mount_in {
	/* Of a struct dpc_clock. */
	__u64 clock;
	/* Of DPC_MAX_CPUS of struct dpc_counters. */
	__u64 counters;
};

/* Where in its RAM a node keeps what the server knows of a file. */
struct dpc_attach_in {
	/* Until DETACH, the server keeps the file's size in this __u64. */
	__u64 size_address;
	/* The sender may store to the file's pages. */
	__u64 writer;
	/* Of the file's struct dpc_cells. */
	__u64 cells_address;
};

/* Adjacent pages of a file. */
struct dpc_run {
	__u32 index;
	__u32 count;
};

/* Where new data goes. */
struct dpc_write_in {
	__u32 index;
	/* In bytes. */
	__u32 len;
	/* Unlock the size, if all frames are taken. */
	__u32 unlock;
};

/* The least size that the file has now, and whether to unlock it. */
struct dpc_extend_in {
	__u64 size;
	__u64 unlock;
};

/* The arguments of fallocate(). */
struct dpc_allocate_in {
	__u64 offset;
	__u64 len;
	__u64 mode;
};

/* The round that a notice named, and how the node fared in it. */
struct dpc_ack_in {
	__u32 round;
	__u32 failed;
};

/* A lock on a range of bytes. */
struct dpc_lock {
	__u64 owner;
	__u64 first;
	__u64 last;
	/* F_RDLCK, F_WRLCK or F_UNLCK. */
	__u32 kind;
	__u32 flags;
	/* Only in a reply. */
	__u32 node;
	__u32 pid;
};

/* New bytes for a page, at their own offsets in a free frame of the sender's. */
struct dpc_patch {
	__u32 index;
	__u32 frame;
	__u16 start;
	__u16 end;
};

/* Where a lease begins, and what the last one has left dirty. */
struct dpc_lease_in {
	/* The first page, which does not begin past the end of the file. */
	__u32 index;
	/* As for WRITE_BEHIND. */
	struct dpc_run behind;
};

/* A run of pages that a node has used. */
struct dpc_sample {
	__u64 file;
	__u32 index;
	__u16 count;
	__u16 written;
};

/* The start of every notice. Its batch follows, if its kind has one. */
struct dpc_notice {
	__u32 kind;
	__u32 round;
	__u64 file;
	__u64 size;
};

/* As struct inotify_event. The name follows, padded with zeros to eight bytes. */
struct dpc_event {
	__u64 file;
	__u32 cookie;
	/* Of IN_ bits. */
	__u32 mask;
	/* Of the name, which is empty if the event is about the inode itself. */
	__u64 len;
};

#endif
