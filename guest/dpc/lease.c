// SPDX-License-Identifier: GPL-2.0
/*
 * Leases: frames that the directory has reserved ahead of a writer, so that a
 * write which misses or grows the file makes no request. proto.h has the rules
 * of the lease's word. All of this runs under i_rwsem.
 */
#include <linux/mm.h>
#include <linux/slab.h>

#include "dpc.h"

#define HELD		(DPC_LEASE_OPEN | DPC_LEASE_BUSY)

/* Each lease that is used up makes the next four times as long. */
#define FIRST_COUNT	16

/* Pages that are written without a lease after one was refused, or mostly wasted. */
#define PAUSE		DPC_MAX_BATCH

/* Reserved frames cannot be reclaimed, so they may take only this part of the node's RAM. */
#define RAM_SHARE	16

static atomic_long_t nr_reserved;

static u64 *word_of(struct inode *inode)
{
	return &DPC_I(inode)->cells.lease;
}

/* The server changes it too, from another CPU even if this node has only one. */
static bool change_word(struct inode *inode, u64 from, u64 to)
{
	return READ_ONCE(*word_of(inode)) == from && sync_cmpxchg(word_of(inode), from, to) == from;
}

static void revoke(struct inode *inode)
{
	if (READ_ONCE(*word_of(inode)) & DPC_LEASE_OPEN)
		dpc_call(inode, DPC_OP_END_LEASE, .urgent = true);
}

/* Gives back the frames that were not used. With none left, the next request ends the lease. */
void dpc_lease_end(struct inode *inode)
{
	struct dpc_lease *lease = &DPC_I(inode)->lease;
	unsigned int unused = lease->count - lease->used;

	lockdep_assert_held_write(&inode->i_rwsem);
	if (!lease->frames)
		return;
	if (unused)
		revoke(inode);
	dpc_free_offered(inode, lease->frames + lease->used, unused);
	atomic_long_sub(lease->count, &nr_reserved);
	kfree(lease->frames);
	*lease = (struct dpc_lease){ .next_count = unused ? 0 : 4 * lease->count };
}

/* No request may follow, and the pod has only so many leases. */
void dpc_lease_close(struct inode *inode)
{
	revoke(inode);
	dpc_lease_end(inode);
}

/* Returns how many of @count frames are reserved. The others have been freed. */
static unsigned int ask(struct inode *inode, pgoff_t index, u32 *frames, unsigned int count)
{
	struct dpc_lease_in arg = { .index = index };
	u32 taken = 0;

	count = dpc_alloc_frames(inode, index, frames, count);
	/* Once a stream has earned the longest lease, each has the one before it written. */
	if (dpc_uses(DPC_SWEEPING) && DPC_I(inode)->lease.next_count > DPC_MAX_BATCH) {
		struct dpc_run behind = dpc_stream_take_dirty(inode, index);

		arg.behind_index = behind.index;
		arg.behind_count = behind.count;
	}
	dpc_call(inode, DPC_OP_LEASE, .in = { DPC_ARG(arg), DPC_BATCH(frames, count) },
		 .out = DPC_ARG(taken));
	dpc_free_offered(inode, frames + taken, count - taken);
	return taken;
}

/* Asks for a lease for a write of @pages at @pos. With one, the caller has locked the size. */
bool dpc_lease_take(struct inode *inode, loff_t pos, unsigned long pages)
{
	struct dpc_lease *lease = &DPC_I(inode)->lease;
	bool was_wasted = lease->used < lease->count / 2;
	long room;
	u32 *frames;

	dpc_lease_end(inode);
	if (was_wasted)
		lease->pause = PAUSE;
	if (lease->pause) {
		lease->pause -= min_t(unsigned long, lease->pause, pages);
		return false;
	}
	room = dpc_ram_pages() / RAM_SHARE - atomic_long_read(&nr_reserved);
	if (room < FIRST_COUNT)
		return false;
	pages = clamp_t(unsigned long, lease->next_count ?: 4 * pages, FIRST_COUNT,
			min_t(long, room, DPC_MAX_BATCH));
	frames = kmalloc_array(pages, sizeof(u32), GFP_KERNEL);
	if (!frames)
		return false;

	pages = ask(inode, pos >> PAGE_SHIFT, frames, pages);
	if (!pages) {
		kfree(frames);
		*lease = (struct dpc_lease){ .pause = PAUSE };
		return false;
	}
	atomic_long_add(pages, &nr_reserved);
	*lease = (struct dpc_lease){ .frames = frames, .first = pos >> PAGE_SHIFT, .count = pages };
	return true;
}

/* The frames for the pages from @pos on, if the lease is there and is locked. */
unsigned int dpc_lease_frames(struct inode *inode, loff_t pos, const u32 **frames)
{
	struct dpc_lease *lease = &DPC_I(inode)->lease;

	if (!lease->frames || READ_ONCE(*word_of(inode)) != (HELD | pos))
		return 0;
	*frames = lease->frames + lease->used;
	return lease->count - lease->used;
}

/* Locks the size with no request, if the lease has come as far as @pos. */
bool dpc_lease_lock(struct inode *inode, loff_t pos)
{
	return change_word(inode, DPC_LEASE_OPEN | pos, HELD | pos);
}

/* A peer in relaxed mode can grow the file without the lock. */
static void grow(struct inode *inode, loff_t size)
{
	loff_t seen = i_size_read(inode);

	while (seen < size && sync_cmpxchg(&inode->i_size, seen, size) != seen)
		seen = i_size_read(inode);
}

/* Makes the bytes up to @to part of the file, unless the lease has ended or is elsewhere. */
bool dpc_lease_advance(struct inode *inode, loff_t from, loff_t to)
{
	struct dpc_lease *lease = &DPC_I(inode)->lease;
	pgoff_t end = PFN_UP(to);

	if (end > lease->first + lease->count || !change_word(inode, HELD | from, HELD | to))
		return false;
	/* No truncation can come between, since the size is locked. */
	for (; lease->first + lease->used < end; lease->used++)
		dpc_owner_adopt(inode, lease->first + lease->used, lease->frames[lease->used],
				DPC_CLAIMED);
	dpc_note_untagged(inode);
	grow(inode, to);
	return true;
}

/* Returns false if it is the directory that has the size locked. */
bool dpc_lease_unlock(struct inode *inode)
{
	u64 pos = READ_ONCE(*word_of(inode)) & ~HELD;

	return change_word(inode, HELD | pos, DPC_LEASE_OPEN | pos);
}
