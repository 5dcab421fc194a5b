// SPDX-License-Identifier: GPL-2.0
/* Frames: their folios, sets of them, and getting them into and out of a page cache. */
#include <linux/memcontrol.h>
#include <linux/memremap.h>
#include <linux/mm.h>

#include "dpc.h"

int dpc_frame_set_init(struct dpc_frame_set *set, u32 first, u32 count)
{
	set->bits = kvcalloc(BITS_TO_LONGS(count), sizeof(long), GFP_KERNEL);
	set->first = first;
	set->count = count;
	return set->bits ? 0 : -ENOMEM;
}

/* Takes the first member that is *frame or later. */
bool dpc_frame_set_next(struct dpc_frame_set *set, u32 *frame)
{
	unsigned long bit = max(*frame, set->first) - set->first;

	for_each_set_bit_from(bit, set->bits, set->count) {
		if (test_and_clear_bit(bit, set->bits)) {
			*frame = set->first + bit;
			return true;
		}
	}
	return false;
}

bool dpc_frame_is_own(u32 frame)
{
	return frame - dpc_config.node * dpc_config.frames_per_node < dpc_config.frames_per_node;
}

struct folio *dpc_frame_folio(u32 frame)
{
	u32 node = frame / dpc_config.frames_per_node;
	u64 address = PFN_PHYS(frame % dpc_config.frames_per_node);

	if (node != dpc_config.node)
		address += dpc_config.windows[node];
	else if (address >= dpc_config.low_ram_end)
		address += dpc_config.high_ram_start - dpc_config.low_ram_end;
	return pfn_folio(PHYS_PFN(address));
}

u32 dpc_folio_frame(struct folio *folio)
{
	u64 address = PFN_PHYS(folio_pfn(folio));
	u32 node = dpc_config.node;

	if (folio_is_zone_device(folio)) {
		u64 *window = dpc_pgmap(folio)->owner;

		node = window - dpc_config.windows;
		address -= *window;
	} else if (address >= dpc_config.high_ram_start) {
		address -= dpc_config.high_ram_start - dpc_config.low_ram_end;
	}
	return node * dpc_config.frames_per_node + PHYS_PFN(address);
}

void dpc_free_frames(const u32 *frames, unsigned int count)
{
	struct folio_batch batch;

	folio_batch_init(&batch);
	while (count--) {
		if (!folio_batch_add(&batch, dpc_frame_folio(*frames++)) || !count)
			folios_put(&batch);
	}
}

/*
 * Makes frames the pages from @index on, and hands the cache the caller's
 * reference to each. Returns how many, which falls short at a page that is
 * there already, or an error if it is none for want of memory.
 *
 * filemap_add_folio() will not do. It links a folio into the LRU, which would
 * overwrite a peer frame's pgmap, and charges a cgroup for memory that is
 * another node's.
 */
int dpc_insert(struct address_space *mapping, pgoff_t index, const u32 *frames,
	       unsigned int count)
{
	XA_STATE(xas, &mapping->i_pages, index);
	unsigned int done = 0;

	do {
		xas_lock_irq(&xas);
		for (void *old = xas_load(&xas); done < count; old = xas_next(&xas)) {
			struct folio *folio = dpc_frame_folio(frames[done]);

			if (old || folio->mapping)
				break;
			folio->mapping = mapping;
			folio->index = index + done;
			xas_store(&xas, folio);
			if (xas_error(&xas)) {
				folio->mapping = NULL;
				break;
			}
			mapping->nrpages++;
			lruvec_stat_mod_folio(folio, NR_FILE_PAGES, 1);
			done++;
		}
		xas_unlock_irq(&xas);
	} while (xas_nomem(&xas, GFP_KERNEL));

	return done ?: xas_error(&xas);
}

/* The lock's holder may be in reclaim, waiting for a peer that waits for us. */
static bool try_lock_cached(struct folio *folio)
{
	if (!READ_ONCE(folio->mapping) || !folio_trylock(folio))
		return false;
	if (folio->mapping)
		return true;
	folio_unlock(folio);
	return false;
}

/* Others may rely on the mapping of a folio that they hold, as futexes do. */
static bool remove_if_unused(struct folio *folio)
{
	return folio_ref_count(folio) == 2 && !folio_test_writeback(folio) &&
	       !generic_error_remove_folio(folio->mapping, folio);
}

/*
 * Takes a folio out of its cache, unless anybody but the caller is using it. Says
 * if it did. Only for the workers that dpc_report_removed() waits for, since a
 * dirty page is for a moment neither in the cache nor on its way to the directory.
 */
bool dpc_try_remove(struct folio *folio)
{
	bool removed;

	if (!try_lock_cached(folio))
		return false;
	if (folio_mapped(folio))
		unmap_mapping_pages(folio->mapping, folio->index, 1, false);
	dpc_owner_tag_dirty(folio);
	/* So that close() and write-back still see to the page, and hear of an error. */
	if (folio_test_dirty(folio))
		dpc_note_untagged(folio->mapping->host);
	removed = remove_if_unused(folio);
	folio_unlock(folio);
	return removed;
}

/* The same for any caller, if the folio is neither dirty nor mapped. */
bool dpc_try_remove_clean(struct folio *folio)
{
	bool removed;

	if (!try_lock_cached(folio))
		return false;
	removed = !folio_mapped(folio) && !folio_test_dirty(folio) &&
		  !dpc_owner_has_dirty(folio) && remove_if_unused(folio);
	folio_unlock(folio);
	return removed;
}

static DEFINE_PER_CPU(struct work_struct, drain_work);

static void drain_this_cpu(struct work_struct *work)
{
	struct folio_batch empty;

	folio_batch_init(&empty);
	__folio_batch_release(&empty);
}

/* Has the per-CPU batches of the LRU and of mlock drop their references soon. */
void dpc_drain_batches(void)
{
	unsigned int cpu;

	for_each_online_cpu(cpu)
		schedule_work_on(cpu, per_cpu_ptr(&drain_work, cpu));
}

void dpc_frames_init(void)
{
	unsigned int cpu;

	for_each_possible_cpu(cpu)
		INIT_WORK(per_cpu_ptr(&drain_work, cpu), drain_this_cpu);
}
