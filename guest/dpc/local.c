// SPDX-License-Identifier: GPL-2.0
/*
 * The policy that dirty pages stay local. A page must be claimed before it is
 * stored to: it is then in a frame of ours that no peer maps. A peer that wants
 * it has the directory recall it, and reads it from the store.
 *
 * A page that moves to another owner is recalled in the same way.
 */
#include <linux/mm.h>

#include "dpc.h"

/* Keeps a held frame from being freed, and protects the epoch. */
static DEFINE_SPINLOCK(lock);

/* Moves when frames are freed, since an answer may then be about a frame's former page. */
static u64 epoch;

static struct dpc_frame_set held, claimed, recalled;

static bool has_recalls(void)
{
	return dpc_is_dirty_local() || dpc_is_sampling();
}

void dpc_local_adopted(u32 frame, bool is_claimed)
{
	if (!has_recalls())
		return;
	dpc_frame_set_add(&held, frame);
	if (is_claimed)
		dpc_frame_set_add(&claimed, frame);
}

void dpc_local_freed(const u32 *frames, unsigned int count)
{
	if (!has_recalls())
		return;
	scoped_guard(spinlock_irqsave, &lock) {
		WRITE_ONCE(epoch, epoch + 1);
		for (unsigned int i = 0; i < count; i++) {
			dpc_frame_set_take(&held, frames[i]);
			dpc_frame_set_take(&claimed, frames[i]);
		}
	}
}

u64 dpc_local_epoch(void)
{
	return READ_ONCE(epoch);
}

/* Takes in the answer to a claim that was made at epoch @asked_at. */
void dpc_local_claimed(const u32 *frames, unsigned int count, u64 asked_at)
{
	scoped_guard(spinlock_irqsave, &lock) {
		for (unsigned int i = 0; i < count && epoch == asked_at; i++) {
			if (dpc_frame_set_has(&held, frames[i]))
				dpc_frame_set_add(&claimed, frames[i]);
		}
	}
}

/* Whether a cached folio may be stored to. Once it may, it may for as long as it is cached. */
bool dpc_may_dirty(struct folio *folio)
{
	if (!dpc_is_dirty_local())
		return true;
	return !folio_is_zone_device(folio) && dpc_frame_set_has(&claimed, dpc_folio_frame(folio));
}

/* Returns whether this has begun the frame's eviction. */
static bool give_up(u32 frame)
{
	struct folio *folio = dpc_frame_folio(frame);
	bool removed;

	scoped_guard(spinlock_irqsave, &lock) {
		if (!dpc_frame_set_has(&held, frame))
			return false;
		folio_get(folio);
	}
	removed = dpc_try_remove(folio);
	folio_put(folio);
	return removed;
}

static void answer_recalls(struct work_struct *work)
{
	static u32 busy[DPC_MAX_BATCH];
	unsigned int count = 0;

	dpc_owner_plug();
	for (u32 frame = 0; dpc_frame_set_next(&recalled, &frame); frame++) {
		if (!give_up(frame))
			busy[count++] = frame;
		if (count == ARRAY_SIZE(busy)) {
			dpc_send_batch(DPC_OP_BUSY, busy, count);
			count = 0;
		}
		cond_resched();
	}
	dpc_owner_unplug();
	if (count)
		dpc_drain_batches();
	dpc_send_batch(DPC_OP_BUSY, busy, count);
}

static DECLARE_DELAYED_WORK(recall_work, answer_recalls);

/* After a tick, so that whoever has just claimed a page gets to use it. */
void dpc_local_recall(const u32 *frames, unsigned int count)
{
	for (unsigned int i = 0; i < count; i++)
		dpc_frame_set_add(&recalled, frames[i]);
	queue_delayed_work(dpc_workqueue, &recall_work, 1);
}

/* Waits for the pages that are being given up to leave the cache. */
void dpc_local_flush(void)
{
	flush_work(&recall_work.work);
}

int dpc_local_init(void)
{
	u32 count = dpc_config.frames_per_node, first = dpc_config.node * count;

	if (!has_recalls())
		return 0;
	return dpc_frame_set_init(&held, first, count) ?:
	       dpc_frame_set_init(&claimed, first, count) ?:
	       dpc_frame_set_init(&recalled, first, count);
}
