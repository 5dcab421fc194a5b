// SPDX-License-Identifier: GPL-2.0
/*
 * Misses. The kernel's way is to cache an empty folio and then fill it, but a
 * page that a peer has needs no folio of ours. So we ask first, and cache only
 * what is ready: every folio in a DPC file is up to date, and is the pod's one
 * copy of its page.
 */
#include <linux/mm.h>
#include <linux/sched/signal.h>
#include <linux/slab.h>

#include "dpc.h"

/* The most pages that one request claims. */
#define MAX_CLAIM	64

/* Lets whatever is in the way go ahead. The caller holds no lock that it needs. */
int dpc_back_off(void)
{
	schedule_timeout_killable(1);
	return fatal_signal_pending(current) ? -EINTR : 0;
}

/* How many pages to ask for: up to one that we have, or the end of the file. */
static unsigned int missing_run(struct inode *inode, pgoff_t index, unsigned int most)
{
	pgoff_t end = DIV_ROUND_UP(i_size_read(inode), PAGE_SIZE);
	unsigned long cached = index;

	end = clamp(end, index + 1, index + most);
	if (xa_find(&inode->i_mapping->i_pages, &cached, end - 1, XA_PRESENT))
		end = cached;
	return end - index;
}

struct miss {
	struct inode *inode;
	pgoff_t index;
	bool claim;
	/* The epoch of the peers' frames before the request. */
	u64 epoch;
	unsigned int nr_offered, nr_filled, nr_granted;
	u32 *offered, *granted;
};

/* Caches what was granted. Returns 1 if that included the first page, 0 or an error if not. */
static int install(struct miss *miss)
{
	unsigned int run;
	int first = 0, ret;

	for (unsigned int i = 0; i < miss->nr_granted; i += run) {
		u32 *frames = &miss->granted[i];
		pgoff_t index = miss->index + i;

		run = 1;
		if (miss->nr_filled < miss->nr_offered &&
		    *frames == miss->offered[miss->nr_filled]) {
			miss->nr_filled++;
			ret = dpc_owner_adopt(miss->inode, index, *frames,
					      miss->claim ? DPC_CLAIMED : DPC_READ) ?: 1;
		} else if (dpc_frame_is_own(*frames)) {
			ret = dpc_owner_revive(miss->inode, index, *frames);
		} else {
			while (i + run < miss->nr_granted && !dpc_frame_is_own(frames[run]))
				run++;
			/* Only the page that was missed is worth a wait. */
			ret = i ? 0 : dpc_describe(*frames);
			ret = ret ?: dpc_remote_map(miss->inode, index, frames, run, miss->epoch);
		}
		if (!i)
			first = ret == -EEXIST ? 0 : min(ret, 1);
	}
	return first;
}

/* Returns as install() does. */
static int ask(struct miss *miss, unsigned int count)
{
	struct address_space *mapping = miss->inode->i_mapping;
	struct dpc_run arg = { .index = miss->index, .count = count };
	u64 local_epoch = dpc_local_epoch();
	int ret;

	/* A truncation must find in the cache whatever was granted before it. */
	filemap_invalidate_lock_shared(mapping);
	miss->epoch = dpc_remote_epoch();
	ret = dpc_call(miss->inode, miss->claim ? DPC_OP_CLAIM : DPC_OP_READ,
		       .in = { DPC_ARG(arg), DPC_BATCH(miss->offered, miss->nr_offered) },
		       .out = DPC_BATCH(miss->granted, count));
	if (ret >= 0) {
		miss->nr_granted = ret / sizeof(u32);
		if (miss->claim)
			dpc_local_claimed(miss->granted, miss->nr_granted, local_epoch);
		ret = install(miss);
	}
	filemap_invalidate_unlock_shared(mapping);
	return ret;
}

/* Asks for @count pages, and offers frames for @fill of them. Returns how many were granted. */
static int resolve(struct miss *miss, unsigned int count, unsigned int fill)
{
	struct inode *inode = miss->inode;
	int ret;

	cond_resched();
	if (fatal_signal_pending(current))
		return -EINTR;
	if (!count)
		return 0;
	if (dpc_is_cut_off())
		return -EIO;

	miss->granted = kmalloc_array(count + fill, sizeof(u32), GFP_KERNEL);
	if (!miss->granted)
		return -ENOMEM;
	miss->offered = miss->granted + count;
	miss->nr_offered = dpc_alloc_frames(inode, miss->index, miss->offered, fill);

	ret = fill && !miss->nr_offered ? -ENOMEM : ask(miss, count);
	dpc_free_offered(inode, miss->offered + miss->nr_filled,
			 miss->nr_offered - miss->nr_filled);
	kfree(miss->granted);
	if (miss->nr_filled > 1)
		dpc_stream_note(inode, miss->index, miss->index + miss->nr_granted, false);

	/* The page is being truncated, or its frame is changing hands. */
	if (ret == -EAGAIN || (!ret && miss->nr_granted && !dpc_is_cached(inode, miss->index)))
		return dpc_back_off();
	return ret < 0 ? ret : miss->nr_granted;
}

/*
 * Brings in up to @most pages from @index on: any that peers have, which cost no
 * memory, and up to @fill from the store. Returns how many were granted. The
 * caller must look for its page again, whatever that number is.
 */
int dpc_fetch_at_most(struct inode *inode, pgoff_t index, unsigned int fill, unsigned int most)
{
	struct dpc_inode *di = DPC_I(inode);
	struct miss miss = { .inode = inode, .index = index };
	unsigned int count = missing_run(inode, index, most);
	int ret;

	fill = READ_ONCE(di->peers_have_it) ? 0 : min3(fill, count, DPC_MAX_FILL);
	ret = resolve(&miss, count, fill);
	if (count) {
		WRITE_ONCE(di->peers_have_it, miss.nr_granted && !miss.nr_filled);
		WRITE_ONCE(di->peers_have_all, ret == count && !miss.nr_filled);
	}
	return ret;
}

/* The same for as many as one request can bring. */
int dpc_fetch(struct inode *inode, pgoff_t index, unsigned int fill)
{
	return dpc_fetch_at_most(inode, index, fill, DPC_MAX_BATCH);
}

/* Works toward dpc_may_dirty() for @count pages. The caller holds none, and must look again. */
int dpc_claim(struct inode *inode, pgoff_t index, unsigned long count)
{
	struct miss miss = { .inode = inode, .index = index, .claim = true };
	pgoff_t end = PFN_UP(i_size_read(inode));

	count = clamp(end, index + 1, index + min(count, MAX_CLAIM)) - index;
	return min(resolve(&miss, count, count), 0);
}

/* Takes over @pages, which their owners have given up for this node. */
void dpc_move_in(struct inode *inode, const u32 *pages, unsigned int count)
{
	unsigned int run;

	/* The inode that won them has gone, and this is a new one. */
	if (!READ_ONCE(DPC_I(inode)->attached))
		return;
	for (unsigned int i = 0; i < count; i += run) {
		struct miss miss = { .inode = inode, .index = pages[i] };

		for (run = 1; i + run < count && pages[i + run] == pages[i] + run; )
			run++;
		/* A program may have missed the first of them already, and so moved it. */
		run = missing_run(inode, pages[i], min(run, DPC_MAX_FILL));
		run = max(resolve(&miss, run, run), 1);
	}
}
