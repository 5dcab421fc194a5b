// SPDX-License-Identifier: GPL-2.0
/*
 * Frames that a stream has evicted, kept for its next misses. They stay charged
 * to their cgroup and linked into the LRU, which spares each page the allocator's
 * lock and the LRU's, both on its way out and on its way in.
 *
 * The directory frees them in an interrupt, so they wait here in a set and not in
 * a free list.
 */
#include <linux/memcontrol.h>
#include <linux/mm.h>

#include "dpc.h"

/* About what a stream evicts ahead of its need. Further frames go back to the kernel. */
#define MAX_WAITING	(2 * DPC_MAX_BATCH)

static struct dpc_frame_set wanted, waiting;
static atomic_long_t nr_waiting;

/* Only the root cgroup's frames may wait, since another's reclaim would not get them back. */
static bool is_root(struct mem_cgroup *memcg)
{
	return !memcg || !parent_mem_cgroup(memcg);
}

/* A stream is evicting this folio. */
void dpc_recycle_want(struct folio *folio)
{
	guard(rcu)();
	if (dpc_uses(DPC_FREE_LISTS) && is_root(folio_memcg(folio)))
		dpc_frame_set_add(&wanted, dpc_folio_frame(folio));
}

/* Takes over the reference to a frame that has held a page. */
void dpc_recycle_put(u32 frame)
{
	if (dpc_recycle_count() >= MAX_WAITING) {
		folio_put(dpc_frame_folio(frame));
		return;
	}
	atomic_long_inc(&nr_waiting);
	dpc_frame_set_add(&waiting, frame);
}

/* The directory has freed these. Those that no stream wants go back to the kernel. */
void dpc_recycle_freed(const u32 *frames, unsigned int count)
{
	unsigned int unwanted = 0;

	for (unsigned int i = 0; i < count; i++) {
		if (!dpc_frame_set_take(&wanted, frames[i]))
			continue;
		dpc_free_frames(frames + unwanted, i - unwanted);
		dpc_recycle_put(frames[i]);
		unwanted = i + 1;
	}
	dpc_free_frames(frames + unwanted, count - unwanted);
}

unsigned long dpc_recycle_count(void)
{
	return atomic_long_read(&nr_waiting);
}

static bool take_next(u32 *frame)
{
	if (!dpc_recycle_count() || !dpc_frame_set_next(&waiting, frame))
		return false;
	atomic_long_dec(&nr_waiting);
	return true;
}

/* A reader may still be copying from the old page, and only the kernel can move a charge. */
static bool is_reusable(struct folio *folio, struct mem_cgroup *memcg)
{
	guard(rcu)();
	return folio_ref_count(folio) == 1 && folio_memcg(folio) == memcg &&
	       !folio_test_active(folio) && !folio_test_unevictable(folio) &&
	       !folio_test_dirty(folio) && !folio_test_mlocked(folio);
}

/* Returns how many it got, each with a reference. */
unsigned int dpc_recycle_take(u32 *frames, unsigned int count)
{
	struct mem_cgroup *memcg;
	unsigned int got = 0;

	if (!dpc_recycle_count())
		return 0;
	memcg = get_mem_cgroup_from_mm(current->mm);
	for (u32 frame = 0; got < count && take_next(&frame); frame++) {
		struct folio *folio = dpc_frame_folio(frame);

		if (is_reusable(folio, memcg)) {
			folio_clear_referenced(folio);
			frames[got++] = frame;
		} else {
			folio_put(folio);
		}
	}
	mem_cgroup_put(memcg);
	dpc_count(recycled_pages, got);
	return got;
}

/* Gives all back to the kernel, and returns how many. */
unsigned long dpc_recycle_drain(void)
{
	unsigned long freed = 0;

	for (u32 frame = 0; take_next(&frame); frame++, freed++)
		folio_put(dpc_frame_folio(frame));
	return freed;
}

int dpc_recycle_init(void)
{
	u32 count = dpc_config.frames_per_node, first = dpc_config.node * count;

	return dpc_frame_set_init(&wanted, first, count) ?:
	       dpc_frame_set_init(&waiting, first, count);
}
