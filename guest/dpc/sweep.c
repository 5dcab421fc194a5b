// SPDX-License-Identifier: GPL-2.0
/*
 * Write-back and eviction by stream. Both work in runs, with one message for
 * each, and begin before the kernel's own would. So a scan makes room for itself
 * out of pages that were used once, and the kernel's reclaim stays asleep.
 */
#include <linux/mm.h>
#include <linux/swap.h>

#include "dpc.h"

/* Write-back starts when streams have dirtied this part of the node's RAM. */
#define DIRTY_SHARE	10

/* Eviction starts this many pages early, since frames come back a round trip later. */
#define HEADROOM	(2 * DPC_MAX_BATCH)

/* The most runs that one request for frames looks at. */
#define MAX_RUNS	16

/* The RAM that frames come from. An expander is no part of it. */
unsigned long dpc_ram_pages(void)
{
	unsigned long pages = 0;

	for (int i = 0; i <= ZONE_NORMAL; i++)
		pages += zone_managed_pages(&NODE_DATA(0)->node_zones[i]);
	return pages;
}

static bool is_too_dirty(void)
{
	return dpc_stream_dirty_pages() > dpc_ram_pages() / DIRTY_SHARE;
}

static void write_oldest(struct work_struct *work)
{
	struct inode *inode;
	struct dpc_run run;

	while (is_too_dirty() && (inode = dpc_stream_oldest_dirty(&run))) {
		loff_t start = (loff_t)run.index << PAGE_SHIFT;

		/* Errors stay with the file, for fsync() and close(). */
		if (run.count) {
			filemap_fdatawrite_range(inode->i_mapping, start,
						 start + PFN_PHYS(run.count) - 1);
			dpc_call(inode, DPC_OP_WRITE_BEHIND, .in = { DPC_ARG(run) });
		} else {
			dpc_clean(inode);
		}
		iput(inode);
		cond_resched();
	}
}

static DECLARE_WORK(write_work, write_oldest);

void dpc_balance_dirty(void)
{
	if (dpc_uses(DPC_SWEEPING) && is_too_dirty())
		queue_work(dpc_stream_workqueue, &write_work);
}

/* How many frames can be taken before the kernel begins to reclaim. */
long dpc_spare_pages(void)
{
	long spare = 0;

	for (int i = 0; i <= ZONE_NORMAL; i++) {
		struct zone *zone = &NODE_DATA(0)->node_zones[i];

		spare += max_t(long, 0, zone_page_state(zone, NR_FREE_PAGES) -
				high_wmark_pages(zone) - zone->lowmem_reserve[ZONE_NORMAL]);
	}
	return spare;
}

static bool is_cold(struct folio *folio)
{
	return dpc_is_owned(folio) && !folio_test_active(folio) && !folio_mapped(folio);
}

/* Unmapping would end an mlock(), so a run with such a page is left as it is. */
static void unmap_run(struct address_space *mapping, struct dpc_run run)
{
	struct folio *folio;
	pgoff_t index;

	if (!run.count || !mapping_mapped(mapping))
		return;
	xa_for_each_range(&mapping->i_pages, index, folio, run.index, run.index + run.count - 1) {
		if (!xa_is_value(folio) && folio_test_mlocked(folio))
			return;
	}
	unmap_mapping_pages(mapping, run.index, run.count, false);
}

/* Evicts the pages of a run that nobody has come back to, here or on a peer. */
static void evict_run(struct inode *inode, struct dpc_run run)
{
	struct address_space *mapping = inode->i_mapping;
	DECLARE_BITMAP(shared, DPC_MAX_BATCH) = {};
	pgoff_t index = run.index, last = index + run.count - 1;
	struct folio_batch batch;
	unsigned int evicted = 0;
	int err;

	if (!run.count || !filemap_range_has_page(mapping, PFN_PHYS(index), PFN_PHYS(last)))
		return;
	err = dpc_call(inode, DPC_OP_SHARED, .in = { DPC_ARG(run) }, .out = DPC_ARG(shared));
	if (err < 0)
		return;

	folio_batch_init(&batch);
	dpc_owner_plug();
	while (filemap_get_folios(mapping, &index, last, &batch)) {
		for (unsigned int i = 0; i < folio_batch_count(&batch); i++) {
			struct folio *folio = batch.folios[i];

			if (!is_cold(folio) || test_bit(folio->index - run.index, shared))
				continue;
			dpc_recycle_want(folio);
			evicted += dpc_try_remove_clean(folio);
		}
		folio_batch_release(&batch);
		cond_resched();
	}
	dpc_owner_unplug();
	dpc_count(evicted_runs, !!evicted);
	dpc_count(evicted_pages, evicted);
}

/*
 * Evicts the clean pages from @index to @last that nobody maps. The kernel's own
 * way takes each for one that was refused, and moves it in the LRU before it goes.
 */
void dpc_drop_unused(struct address_space *mapping, pgoff_t index, pgoff_t last)
{
	struct folio_batch batch;

	folio_batch_init(&batch);
	dpc_owner_plug();
	while (filemap_get_folios(mapping, &index, last, &batch)) {
		for (unsigned int i = 0; i < folio_batch_count(&batch); i++)
			dpc_try_remove_clean(batch.folios[i]);
		folio_batch_release(&batch);
		cond_resched();
	}
	dpc_owner_unplug();
}

static bool would_fit(struct inode *inode)
{
	return PFN_UP(i_size_read(inode)) < dpc_ram_pages() / 4 * 3;
}

/* A file that would fit, and is needed again, may displace other pages as any file does. */
static bool is_reused(struct inode *inode, pgoff_t index)
{
	return index < READ_ONCE(DPC_I(inode)->streams.evicted_end) && would_fit(inode);
}

static long room(void)
{
	return dpc_spare_pages() + dpc_recycle_count();
}

/* Evicts from streams until there is room for @count pages of a file from @index on. */
void dpc_make_room(struct inode *inode, pgoff_t index, unsigned int count)
{
	struct inode *victim;
	struct dpc_run run;
	long spare;

	if (!dpc_uses(DPC_SWEEPING) || is_reused(inode, index))
		return;
	for (int runs = 0; runs < MAX_RUNS; runs++) {
		if (room() + dpc_owner_evicting() >= count + HEADROOM)
			break;
		victim = dpc_stream_oldest(inode, &run);
		if (!victim)
			break;
		/*
		 * A mapped page does not show how often it is used. So only a scan of a
		 * file that cannot fit takes any, and only that file's.
		 */
		if (victim == inode && count >= DPC_MAX_FILL && !would_fit(inode))
			unmap_run(inode->i_mapping, run);
		evict_run(victim, run);
		iput(victim);
	}
	spare = room();
	if (spare < count)
		dpc_owner_await(max(0L, dpc_owner_evicting() + spare - count));
}
