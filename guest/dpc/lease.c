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

/* After a lease was refused or mostly unused, so many pages are written before the next try. */
#define PAUSE		DPC_MAX_BATCH

/* Reserved frames cannot be reclaimed, so they may take only this part of the node's RAM. */
#define RAM_SHARE	16

static atomic_long_t nr_reserved;

static u64 *word_of(struct inode *inode)
{
	return &DPC_I(inode)->cells.lease;
}

/*
 * Sets the lease's word to @to if it is @from. The server changes it from another
 * host CPU, so this takes a locked instruction even in a kernel with one CPU.
 */
static bool change_word(struct inode *inode, u64 from, u64 to)
{
	return READ_ONCE(*word_of(inode)) == from && sync_cmpxchg(word_of(inode), from, to) == from;
}

/* Has the server end the lease, unless it has done that already. */
static void revoke(struct inode *inode)
{
	if (READ_ONCE(*word_of(inode)) & DPC_LEASE_OPEN)
		dpc_call(inode, DPC_OP_END_LEASE, .class = DPC_URGENT);
}

/*
 * Ends this node's side of the lease, and frees the frames that were not written.
 * The server must first let go of those. If there are none, it need not be told:
 * it ends its own side at the file's next request.
 */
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

/*
 * Ends the lease when its file is closed. The server is always told, since no
 * further request may come, and it has room for only so many leases.
 */
void dpc_lease_close(struct inode *inode)
{
	revoke(inode);
	dpc_lease_end(inode);
}

/*
 * Allocates up to @count frames, and asks for them to be reserved for the pages
 * from @index on. Returns how many are. The others have been freed again.
 */
static unsigned int ask(struct inode *inode, pgoff_t index, u32 *frames, unsigned int count)
{
	struct dpc_lease_in arg = { .index = index };
	u32 taken = 0;

	count = dpc_alloc_frames(inode, index, frames, count);
	/* A stream whose leases have grown to full length has its earlier pages written. */
	if (dpc_uses(DPC_SWEEPING) && DPC_I(inode)->lease.next_count > DPC_MAX_BATCH)
		arg.behind = dpc_stream_take_dirty(inode, index);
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

/*
 * Finds the reserved frames for the pages from @pos on, and returns how many. There
 * are none unless the lease is open, has come exactly to @pos, and this write has
 * locked it.
 */
unsigned int dpc_lease_frames(struct inode *inode, loff_t pos, const u32 **frames)
{
	struct dpc_lease *lease = &DPC_I(inode)->lease;

	if (!lease->frames || READ_ONCE(*word_of(inode)) != (HELD | pos))
		return 0;
	*frames = lease->frames + lease->used;
	return lease->count - lease->used;
}

/* Locks the size with no request, if the lease is open and has come exactly to @pos. */
bool dpc_lease_lock(struct inode *inode, loff_t pos)
{
	return change_word(inode, DPC_LEASE_OPEN | pos, HELD | pos);
}

/*
 * Raises i_size to @size. It must never be lowered, and the server may raise it at
 * the same time: a peer's merge grows the file even while we have the size locked.
 */
static void grow(struct inode *inode, loff_t size)
{
	loff_t seen = i_size_read(inode);

	while (seen < size && sync_cmpxchg(&inode->i_size, seen, size) != seen)
		seen = i_size_read(inode);
}

/*
 * Makes the bytes from @from to @to, which are in the reserved frames, part of the
 * file. Returns false, with nothing done, if the lease has ended or is not at @from.
 */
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

/*
 * Unlocks the size with no request. Returns false if there is no open lease: the
 * lock is then in the directory, and the caller must send EXTEND to drop it.
 */
bool dpc_lease_unlock(struct inode *inode)
{
	u64 pos = READ_ONCE(*word_of(inode)) & ~HELD;

	return change_word(inode, HELD | pos, DPC_LEASE_OPEN | pos);
}
