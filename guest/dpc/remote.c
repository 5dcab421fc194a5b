// SPDX-License-Identifier: GPL-2.0
/*
 * Frames of the peers' RAM, seen through the CXL windows.
 *
 * Each has a ZONE_DEVICE folio, which enters the page cache like any other:
 *
 *   IDLE       Its one reference is ours.
 *   LIVE       It is cached, or has been removed and something still pins it.
 *   RELEASING  The last reference has gone, and the directory is being told.
 *
 * A grant can cross the release that cancels it. So a frame is stamped with an
 * epoch when its release has been answered, and a grant counts only if it was
 * asked for after that.
 */
#include <linux/bitfield.h>
#include <linux/device.h>
#include <linux/memremap.h>
#include <linux/mm.h>

#include "dpc.h"

/* A frame's word, which lives in its struct page. */
#define PHASE	GENMASK(1, 0)
#define DIRTY	BIT(2)
#define EPOCH	GENMASK(63, 3)

enum { IDLE, LIVE, RELEASING };

/* A folio that is active and referenced already is never offered to the LRU. */
#define CACHED_FLAGS	(BIT(PG_uptodate) | BIT(PG_active) | BIT(PG_referenced))

/* A revoked frame that is still in use after one to two of these is BUSY. */
#define REVOKE_WAIT	(HZ / 10)

/* Protects every frame's word, and the epoch. */
static DEFINE_SPINLOCK(lock);
static u64 epoch;

/* Revoked frames move from the first set to the second as time passes. */
static struct dpc_frame_set revoked, overdue, to_release;

static void answer_directory(struct work_struct *work);
static DECLARE_DELAYED_WORK(answer_work, answer_directory);

static unsigned long *word_of(struct folio *folio)
{
	return (unsigned long *)&folio->page.zone_device_data;
}

static void begin_release(struct folio *folio)
{
	lockdep_assert_held(&lock);
	*word_of(folio) = (*word_of(folio) & ~PHASE) | RELEASING;
	dpc_frame_set_add(&to_release, dpc_folio_frame(folio));
}

/* The last reference has gone. This runs in any context, and no flag is reset for us. */
static void page_free(struct page *page)
{
	struct folio *folio = page_folio(page);

	/* munlock() passes over device pages. */
	if (folio_test_mlocked(folio)) {
		folio_clear_mlocked(folio);
		zone_stat_sub_folio(folio, NR_MLOCK);
	}
	scoped_guard(spinlock_irqsave, &lock) {
		/* Whoever pinned it may have written to it after its removal. */
		if (folio_test_clear_dirty(folio))
			*word_of(folio) |= DIRTY;
		begin_release(folio);
	}
	queue_delayed_work(dpc_workqueue, &answer_work, 1);
}

void dpc_remote_note_dirty(struct folio *folio)
{
	scoped_guard(spinlock_irqsave, &lock) {
		*word_of(folio) |= DIRTY;
	}
	/* Truncation takes even a pinned page. Treated as revoked, it is reported at once. */
	if (current_work() != &answer_work.work)
		dpc_frame_set_add(&revoked, dpc_folio_frame(folio));
}

u64 dpc_remote_epoch(void)
{
	return READ_ONCE(epoch);
}

/* Gets a reference to a granted frame, unless the grant is void. */
static bool get_granted(struct folio *folio, u64 asked_at)
{
	unsigned long *word = word_of(folio);

	if (FIELD_GET(EPOCH, *word) > asked_at)
		return false;
	if ((*word & PHASE) == IDLE) {
		*word |= LIVE;
		set_mask_bits(&folio->flags, 0, CACHED_FLAGS);
		return true;
	}
	/* Waiting for a pin to go would deadlock a reader that holds it. */
	if ((*word & PHASE) != LIVE || !folio_try_get(folio))
		return false;
	if (!folio->mapping && folio_test_clear_dirty(folio))
		*word |= DIRTY;
	return true;
}

/*
 * Caches a run of granted frames, asked for at epoch @asked_at. Returns as
 * dpc_insert() does. The directory revokes the others when it needs to.
 */
int dpc_remote_map(struct inode *inode, pgoff_t index, const u32 *frames,
		   unsigned int count, u64 asked_at)
{
	unsigned int got = 0;
	int ret;

	scoped_guard(spinlock_irqsave, &lock) {
		while (got < count && get_granted(dpc_frame_folio(frames[got]), asked_at))
			got++;
	}
	ret = dpc_insert(inode->i_mapping, index, frames, got);
	dpc_free_frames(frames + max(ret, 0), got - max(ret, 0));
	return ret;
}

/* Takes a revoked frame out of the cache if it can. Returns whether it is still LIVE. */
static bool withdraw(struct folio *folio)
{
	scoped_guard(spinlock_irqsave, &lock) {
		/* Its grant may be on the way, and must be voided. */
		if ((*word_of(folio) & PHASE) == IDLE)
			begin_release(folio);
		if ((*word_of(folio) & PHASE) == RELEASING || !folio_try_get(folio))
			return false;
	}
	dpc_try_remove(folio);
	folio_put(folio);
	return (READ_ONCE(*word_of(folio)) & PHASE) == LIVE;
}

/* Only the one worker fills these. */
struct batch {
	u32 opcode;
	unsigned int count;
	u32 frames[DPC_MAX_BATCH];
};

static struct batch busy = { DPC_OP_BUSY }, released = { DPC_OP_RELEASE };

static void make_idle(const u32 *frames, unsigned int count)
{
	scoped_guard(spinlock_irqsave, &lock) {
		WRITE_ONCE(epoch, epoch + 1);
		for (unsigned int i = 0; i < count; i++) {
			struct folio *folio = dpc_frame_folio(frames[i] & ~DPC_FRAME_DIRTY);

			*word_of(folio) = FIELD_PREP(EPOCH, epoch) | IDLE;
		}
	}
}

static void send(struct batch *batch)
{
	dpc_send_batch(batch->opcode, batch->frames, batch->count);
	if (batch == &released && batch->count)
		make_idle(batch->frames, batch->count);
	batch->count = 0;
}

static void add(struct batch *batch, u32 frame)
{
	unsigned long *word = word_of(dpc_frame_folio(frame));

	scoped_guard(spinlock_irqsave, &lock) {
		batch->frames[batch->count++] = frame | (*word & DIRTY ? DPC_FRAME_DIRTY : 0);
		*word &= ~DIRTY;
	}
	if (batch->count == ARRAY_SIZE(batch->frames))
		send(batch);
}

/* Goes through a set, and moves what is still in use to @later, or else calls it BUSY. */
static bool withdraw_all(struct dpc_frame_set *set, struct dpc_frame_set *later)
{
	bool any_left = false;

	for (u32 frame = 0; dpc_frame_set_next(set, &frame); frame++) {
		struct folio *folio = dpc_frame_folio(frame);

		if (!withdraw(folio))
			continue;
		/* A dirty page cannot wait, for an fsync would not find it. */
		if (!later || READ_ONCE(*word_of(folio)) & DIRTY) {
			add(&busy, frame);
		} else {
			dpc_frame_set_add(later, frame);
			any_left = true;
		}
		cond_resched();
	}
	return any_left;
}

static void answer_directory(struct work_struct *work)
{
	static unsigned long next_round = INITIAL_JIFFIES;
	bool round = time_after_eq(jiffies, next_round), any_left;

	any_left = withdraw_all(&overdue, round ? NULL : &overdue);
	any_left |= withdraw_all(&revoked, round ? &overdue : &revoked);
	if (round)
		next_round = jiffies + REVOKE_WAIT;
	send(&busy);

	for (u32 frame = 0; dpc_frame_set_next(&to_release, &frame); frame++) {
		/* The count is set back to one just after page_free() returns. */
		while (!folio_ref_count(dpc_frame_folio(frame)))
			cpu_relax();
		add(&released, frame);
	}
	send(&released);

	if (any_left) {
		dpc_drain_batches();
		queue_delayed_work(dpc_workqueue, &answer_work, 1);
	}
}

void dpc_remote_revoke(const u32 *frames, unsigned int count)
{
	for (unsigned int i = 0; i < count; i++)
		dpc_frame_set_add(&revoked, frames[i]);
	mod_delayed_work(dpc_workqueue, &answer_work, 0);
}

/* Returns once the directory has heard of every frame that has been let go. */
void dpc_remote_flush(void)
{
	flush_delayed_work(&answer_work);
}

static const struct dev_pagemap_ops pagemap_ops = { .page_free = page_free };

/* No altmap: the page structures must not be in the peer's RAM. */
static int map_window(struct device *device, u64 *window)
{
	u64 size = PFN_PHYS(dpc_config.frames_per_node);
	struct dev_pagemap *pagemap;

	if (!devm_request_mem_region(device, *window, size, KBUILD_MODNAME))
		return dev_err_probe(device, -EBUSY, "another driver has window %#llx\n", *window);
	pagemap = devm_kzalloc(device, sizeof(*pagemap), GFP_KERNEL);
	if (!pagemap)
		return -ENOMEM;
	pagemap->type = MEMORY_DEVICE_GENERIC;
	pagemap->ops = &pagemap_ops;
	pagemap->owner = window;
	pagemap->nr_range = 1;
	pagemap->range = (struct range){ *window, *window + size - 1 };
	return PTR_ERR_OR_ZERO(devm_memremap_pages(device, pagemap));
}

int dpc_remote_init(struct device *device)
{
	u32 count = dpc_config.nodes * dpc_config.frames_per_node;
	int err;

	err = dpc_frame_set_init(&revoked, 0, count) ?:
	      dpc_frame_set_init(&overdue, 0, count) ?:
	      dpc_frame_set_init(&to_release, 0, count);
	for (u32 node = 0; node < dpc_config.nodes && !err; node++) {
		if (node != dpc_config.node)
			err = map_window(device, &dpc_config.windows[node]);
	}
	return err;
}
