// SPDX-License-Identifier: GPL-2.0
/*
 * Free frames for misses. A stream first takes those that eviction has left it,
 * and then goes to two levels of free lists: its file's, which has what earlier
 * requests left unused, and each CPU's. Those are filled with adjacent frames,
 * which cost the kernel and the server one step together. If all are empty, the
 * kernel's allocator is asked page by page.
 */
#include <linux/mm.h>
#include <linux/shrinker.h>

#include "dpc.h"

/* A smaller request is no stream's. */
#define MIN_REQUEST	16

#define REFILL_ORDER	6

/* The most frames in one list, and the part of the node's RAM that all may have. */
#define MAX_FRAMES	DPC_MAX_FILL
#define RAM_SHARE	64

static DEFINE_PER_CPU(struct dpc_free_list, cpu_lists);
static atomic_long_t nr_listed;

/* The lists that may have frames. The lock comes before any list's. */
static LIST_HEAD(lists);
static DEFINE_SPINLOCK(lists_lock);

void dpc_free_list_set_up(struct dpc_free_list *list)
{
	spin_lock_init(&list->lock);
	INIT_LIST_HEAD(&list->frames);
	INIT_LIST_HEAD(&list->link);
}

static unsigned int take(struct dpc_free_list *list, u32 *frames, unsigned int count)
{
	if (!count || !READ_ONCE(list->count))
		return 0;
	spin_lock(&list->lock);
	count = min(count, list->count);
	for (unsigned int i = 0; i < count; i++) {
		struct folio *folio = list_first_entry(&list->frames, struct folio, lru);

		list_del(&folio->lru);
		frames[i] = dpc_folio_frame(folio);
	}
	list->count -= count;
	atomic_long_sub(count, &nr_listed);
	spin_unlock(&list->lock);
	return count;
}

/* Returns how many of the first frames it had room for. */
static unsigned int give(struct dpc_free_list *list, const u32 *frames, unsigned int count)
{
	if (!count || atomic_long_read(&nr_listed) > dpc_ram_pages() / RAM_SHARE)
		return 0;
	spin_lock(&lists_lock);
	if (list_empty(&list->link))
		list_add_tail(&list->link, &lists);
	spin_lock(&list->lock);
	count = min(count, MAX_FRAMES - list->count);
	for (unsigned int i = 0; i < count; i++)
		list_add_tail(&dpc_frame_folio(frames[i])->lru, &list->frames);
	list->count += count;
	atomic_long_add(count, &nr_listed);
	spin_unlock(&list->lock);
	spin_unlock(&lists_lock);
	return count;
}

/* Frees a list's frames, and returns how many. */
static unsigned int drain(struct dpc_free_list *list)
{
	unsigned int count, total = 0;
	u32 frames[32];

	lockdep_assert_held(&lists_lock);
	list_del_init(&list->link);
	while ((count = take(list, frames, ARRAY_SIZE(frames)))) {
		dpc_free_frames(frames, count);
		total += count;
	}
	return total;
}

/* Also waits for the shrinker to be done with it. */
void dpc_free_list_close(struct dpc_free_list *list)
{
	spin_lock(&lists_lock);
	drain(list);
	spin_unlock(&lists_lock);
}

static void give_to_cpu(const u32 *frames, unsigned int count)
{
	unsigned int given = give(raw_cpu_ptr(&cpu_lists), frames, count);

	dpc_free_frames(frames + given, count - given);
}

/* Gets a block of frames if that takes no reclaim. What is left of it goes to this CPU's list. */
static unsigned int refill(u32 *frames, unsigned int count)
{
	gfp_t gfp = (GFP_HIGHUSER & ~__GFP_RECLAIM) | __GFP_NOWARN | __GFP_NOMEMALLOC;
	u32 block[1 << REFILL_ORDER], first;
	struct page *page = NULL;

	if (dpc_spare_pages() >= (long)ARRAY_SIZE(block))
		page = alloc_pages(gfp, REFILL_ORDER);
	if (!page)
		return 0;
	split_page(page, REFILL_ORDER);
	first = dpc_folio_frame(page_folio(page));
	for (unsigned int i = 0; i < ARRAY_SIZE(block); i++)
		block[i] = first + i;
	count = min_t(unsigned int, count, ARRAY_SIZE(block));
	memcpy(frames, block, count * sizeof(u32));
	give_to_cpu(block + count, ARRAY_SIZE(block) - count);
	return count;
}

static unsigned int take_listed(struct inode *inode, u32 *frames, unsigned int count)
{
	unsigned int got = dpc_recycle_take(frames, count), more, cpu;

	got += take(&DPC_I(inode)->spares, frames + got, count - got);
	got += take(raw_cpu_ptr(&cpu_lists), frames + got, count - got);
	while (got < count && (more = refill(frames + got, count - got)))
		got += more;
	for_each_online_cpu(cpu)
		got += take(per_cpu_ptr(&cpu_lists, cpu), frames + got, count - got);
	dpc_count(free_list_hits, got);
	dpc_count(free_list_misses, count - got);
	return got;
}

/* For a file's pages from @index on. Tries hard for the first only. Returns how many it got. */
unsigned int dpc_alloc_frames(struct inode *inode, pgoff_t index, u32 *frames, unsigned int count)
{
	gfp_t gfp = mapping_gfp_mask(inode->i_mapping);
	unsigned int got = 0;

	if (count >= MIN_REQUEST) {
		dpc_make_room(inode, index, count);
		got = dpc_uses(DPC_FREE_LISTS) ? take_listed(inode, frames, count) : 0;
	}
	for (; got < count; got++) {
		gfp_t effort = got ? __GFP_NORETRY | __GFP_NOWARN : 0;
		struct folio *folio = folio_alloc(gfp | effort, 0);

		if (!folio)
			break;
		frames[got] = dpc_folio_frame(folio);
	}
	return got;
}

/* Takes back what the directory has not taken. One that has not answered may yet take it. */
void dpc_free_offered(struct inode *inode, const u32 *frames, unsigned int count)
{
	unsigned int given;

	if (dpc_is_cut_off())
		return;
	/* Recycled frames come first, and cannot be linked into a list. */
	for (; count && dpc_is_recycled(*frames); count--)
		dpc_recycle_put(*frames++);
	if (count < MIN_REQUEST || !dpc_uses(DPC_FREE_LISTS)) {
		dpc_free_frames(frames, count);
		return;
	}
	given = give(&DPC_I(inode)->spares, frames, count);
	give_to_cpu(frames + given, count - given);
}

static unsigned long count_listed(struct shrinker *shrinker, struct shrink_control *control)
{
	return (atomic_long_read(&nr_listed) + dpc_recycle_count()) ?: SHRINK_EMPTY;
}

static unsigned long free_listed(struct shrinker *shrinker, struct shrink_control *control)
{
	unsigned long freed = dpc_recycle_drain();

	spin_lock(&lists_lock);
	while (freed < control->nr_to_scan && !list_empty(&lists))
		freed += drain(list_first_entry(&lists, struct dpc_free_list, link));
	spin_unlock(&lists_lock);
	return freed ?: SHRINK_STOP;
}

int dpc_free_list_init(void)
{
	struct shrinker *shrinker = shrinker_alloc(0, "dpc-free-lists");
	unsigned int cpu;

	if (!shrinker)
		return -ENOMEM;
	for_each_possible_cpu(cpu)
		dpc_free_list_set_up(per_cpu_ptr(&cpu_lists, cpu));
	shrinker->count_objects = count_listed;
	shrinker->scan_objects = free_listed;
	/* They cost nothing to get again, so they go before any cached page. */
	shrinker->seeks = 0;
	shrinker->batch = MIN_REQUEST;
	shrinker_register(shrinker);
	return 0;
}
