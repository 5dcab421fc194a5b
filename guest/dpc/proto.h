/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The wire format between a node and the directory.
 *
 * A request and its reply have FUSE's headers, and names and attributes use
 * FUSE's own opcodes. Those below add pages, sizes and locks. The header's
 * nodeid is the file.
 *
 * A frame is a 32-bit number for a page of some node's RAM: the node times
 * frames_per_node, plus the page's offset in that RAM. A batch is an array of
 * frames that ends a message.
 */
#ifndef DPC_PROTO_H
#define DPC_PROTO_H

#include <linux/types.h>

#define DPC_VIRTIO_ID		63
#define DPC_VERSION		1
#define DPC_MAX_NODES		32
#define DPC_MAX_BATCH		1024
#define DPC_NOTICE_BATCH	1000
#define DPC_MAX_PATCHES		256
#define DPC_MAX_SAMPLES		1024

/* In a batch that gives frames up: the sender has stored to this one. */
#define DPC_FRAME_DIRTY		0x80000000U

/* Writes that miss stay in the node until it sends them in a MERGE. */
#define DPC_POLICY_RELAXED	1
/* A node stores only to pages that it has claimed, or made by WRITE or MERGE. */
#define DPC_POLICY_DIRTY_LOCAL	2
/* A node may spin for its replies, since the host has a core for each vCPU. */
#define DPC_POLICY_POLL		4
/* A node tracks sequential streams, and takes leases for them. */
#define DPC_POLICY_STREAMS	8
/* A node reports the pages that it uses. */
#define DPC_POLICY_SAMPLE	16

/* The device's configuration. */
struct dpc_config {
	__u32 version;
	__u32 node;
	__u32 nodes;
	__u32 frames_per_node;
	__u64 policy;
	/* A node's own RAM stops at the first and goes on at the second. */
	__u64 low_ram_end;
	__u64 high_ram_start;
	/* Where this node sees each peer's RAM. */
	__u64 windows[DPC_MAX_NODES];
};

/*
 * The change clock, in the node's RAM. Only the server writes it. A name or an
 * inode that was learnt at some value of "now" is still true while neither its
 * slot nor the floor is later. The slot is the FNV-1a hash of the nodeid, taken
 * as one word, and the name's bytes, modulo the number of slots.
 */
#define DPC_CLOCK_SLOTS		16382
#define DPC_HASH_BASIS		0xcbf29ce484222325ULL
#define DPC_HASH_PRIME		0x100000001b3ULL

struct dpc_clock_header {
	__u64 now;
	__u64 floor;
};

struct dpc_clock {
	struct dpc_clock_header header;
	__u64 slots[DPC_CLOCK_SLOTS];
};

/* What one CPU of a node has done. The server adds those of all CPUs. */
#define DPC_MAX_CPUS		64

struct dpc_counters {
	/* Pages that reads found in the node's cache. */
	__u64 hits;
	/* Streams made, less those ended. */
	__u64 streams;
	__u64 written_runs;
	__u64 written_pages;
	__u64 evicted_runs;
	__u64 evicted_pages;
	/* Frames for streams that came from a pool, and those that did not. */
	__u64 pool_hits;
	__u64 pool_misses;
};

/*
 * A lease lets the only user of a file write on from a position with no request.
 * The node puts the bytes in frames that the directory has reserved, and moves
 * the position in the lease's word. All below it is part of the file, and dirty.
 *
 * The server may clear OPEN at any time, which ends the lease and frees the
 * frames that it has not reached. The node sets BUSY for each write, and keeps
 * its own size meanwhile. If the lease ends then, the node has locked the size.
 */
#define DPC_LEASE_OPEN		0x8000000000000000ULL
#define DPC_LEASE_BUSY		0x4000000000000000ULL

/* What the server can see of a file in a node. */
struct dpc_cells {
	/* How often it is open. Whoever raises this then checks the change clock. */
	__u64 users;
	__u64 lease;
};

/*
 * The server may hold back READ, CLAIM, WRITE, LOCK_SIZE, TRUNCATE, ALLOCATE and
 * SYNC until other nodes have acted. The first three fail with EAGAIN instead
 * during a truncation or a reload, whose handler needs a lock that their sender
 * holds, and when a page stays out of reach.
 */
enum dpc_opcode {
	/* struct dpc_mount_in. */
	DPC_OP_MOUNT = 8192,
	/* struct dpc_attach_in. Comes before any other request for a file. */
	DPC_OP_ATTACH,
	DPC_OP_DETACH,
	/*
	 * struct dpc_run, and free frames of the sender's. The reply has a
	 * frame for each page of a run. Pages that nobody had are read into the
	 * offered frames, in order, and the run ends when those are used up.
	 */
	DPC_OP_READ,
	/*
	 * struct dpc_write_in, and frames with new data, padded with zeros. The
	 * reply is a __u32: how many became the file's pages. The file grows
	 * over them. The run ends at a page that is cached anywhere, or of
	 * which the file has more than was sent.
	 */
	DPC_OP_WRITE,
	/* Makes the sender the only node that may change the size. */
	DPC_OP_LOCK_SIZE,
	/* struct dpc_extend_in, from the node that has locked the size. */
	DPC_OP_EXTEND,
	/* __u64: the new size. Answered once all nodes have dropped the rest. */
	DPC_OP_TRUNCATE,
	/* struct fuse_fallocate_in. */
	DPC_OP_ALLOCATE,
	/* __u32: enum dpc_sync. First all other writers write back. */
	DPC_OP_SYNC,
	/* Dirty frames, whoever owns them. Answered once the store has them. */
	DPC_OP_WRITE_BACK,
	/* Frames that the sender owns and wants back. Each gets FREED or KEPT. */
	DPC_OP_EVICT,
	/* Peers' frames of which the sender has no mapping and uses no grant. */
	DPC_OP_RELEASE,
	/* Frames that the sender cannot release, or was to evict and cannot, for now. */
	DPC_OP_BUSY,
	/* struct dpc_ack_in. */
	DPC_OP_ACK,
	/* struct dpc_lock. After EAGAIN, an UNLOCKED notice will come. */
	DPC_OP_SET_LOCK,
	/* struct dpc_lock. The reply is one that is in its way, or F_UNLCK. */
	DPC_OP_TEST_LOCK,
	/* As READ, for a run of pages in the sender's frames that no peer maps. */
	DPC_OP_CLAIM,
	/*
	 * Up to DPC_MAX_PATCHES of struct dpc_patch, which are applied in order
	 * up to one that would have to wait. The reply has a __u32 for each of
	 * those: whether its frame has become the page. The directory has it as dirty.
	 */
	DPC_OP_MERGE,
	/*
	 * struct dpc_lease_in, and free frames for the pages from there on. The
	 * reply is a __u32: how many are reserved. Unless that is none, a lease
	 * has begun, BUSY, and it takes the place of the sender's size lock.
	 */
	DPC_OP_LEASE,
	DPC_OP_END_LEASE,
	/* struct dpc_run. Its dirty pages are written soon, and errors come later. */
	DPC_OP_WRITE_BEHIND,
	/* struct dpc_run. The reply has a bit for each page: whether a peer maps it. */
	DPC_OP_SHARED,
	/* Up to DPC_MAX_SAMPLES of struct dpc_sample, sorted: pages used since the last report. */
	DPC_OP_USED,
	/* Pages of an INHERIT notice. Those that the sender has not read stay with their owner. */
	DPC_OP_DECLINE,
};

enum dpc_sync {
	DPC_SYNC_VISIBLE,	/* The store has the data, but need not keep it. */
	DPC_SYNC_DATA,
	DPC_SYNC_ALL,
};

/* Physical addresses: of a struct dpc_clock, and of DPC_MAX_CPUS of struct dpc_counters. */
struct dpc_mount_in {
	__u64 clock;
	__u64 counters;
};

struct dpc_attach_in {
	/* Until DETACH, the server keeps the file's size in this __u64. */
	__u64 size_address;
	/* The sender may store to the file's pages. */
	__u64 writer;
	/* Of the file's struct dpc_cells. */
	__u64 cells_address;
};

struct dpc_run {
	__u32 index;
	__u32 count;
};

struct dpc_lease_in {
	/* The first page, which does not begin past the end of the file. */
	__u32 index;
	/* As for WRITE_BEHIND. */
	__u32 behind_index;
	__u32 behind_count;
};

struct dpc_sample {
	__u64 file;
	__u32 index;
	__u16 count;
	__u16 written;
};

struct dpc_write_in {
	__u32 index;
	__u32 len;
	/* Unlock the size, if all frames are taken. */
	__u32 unlock;
};

/* New bytes for a page, at their own offsets in a free frame of the sender's. */
struct dpc_patch {
	__u32 index;
	__u32 frame;
	__u16 start;
	__u16 end;
};

struct dpc_extend_in {
	__u64 size;
	__u64 unlock;
};

struct dpc_ack_in {
	__u32 round;
	__u32 failed;
};

/* Who owns a lock: an open file, through flock() or fcntl(), or else a process. */
#define DPC_LOCK_FLOCK		1
#define DPC_LOCK_OFD		2
/* After EAGAIN the sender will wait. A process gets EDEADLK if that is futile. */
#define DPC_LOCK_WAIT		4
/* The sender no longer waits for this very lock. Nothing is set. */
#define DPC_LOCK_CANCEL		8

struct dpc_lock {
	__u64 owner;
	__u64 first;
	__u64 last;
	__u32 kind;	/* F_RDLCK, F_WRLCK or F_UNLCK */
	__u32 flags;
	__u32 node;	/* Only in a reply. */
	__u32 pid;
};

enum dpc_notice_kind {
	/* Peers' frames: answer RELEASE or BUSY for each. */
	DPC_NOTICE_REVOKE = 1,
	/* Evicted frames that are their owner's again. */
	DPC_NOTICE_FREED,
	/* Evicted frames that still hold their pages. */
	DPC_NOTICE_KEPT,
	/* Drop the file's pages that lie wholly past the size, and ACK. */
	DPC_NOTICE_TRUNCATE,
	/* Write back the file's dirty pages, and ACK. */
	DPC_NOTICE_SYNC,
	/* The file has lost its last name. */
	DPC_NOTICE_DELETED,
	/* A lock that was refused may be free now. */
	DPC_NOTICE_UNLOCKED,
	/*
	 * The host has changed the file. Give up all its pages, and then ACK, as
	 * failed if any was dirty. The new size comes after the last ACK.
	 */
	DPC_NOTICE_RELOAD,
	/* Frames of the node's own that a peer wants: answer EVICT or BUSY for each. */
	DPC_NOTICE_RECALL,
	/*
	 * The batch has pages of the file, in order, that move to this node as soon
	 * as it offers frames for them in a READ. Do that, and then send DECLINE,
	 * before which no other of these comes.
	 */
	DPC_NOTICE_INHERIT,
};

/* A batch follows in the kinds that are about frames. */
struct dpc_notice {
	__u32 kind;
	__u32 round;
	__u64 file;
	__u64 size;
};

#endif
