// SPDX-License-Identifier: GPL-2.0
/*
 * Frames of this node's RAM that hold a page for the pod.
 *
 * Such a frame is an ordinary folio in the page cache. Whatever removes it from
 * there, we keep a reference and ask the directory for the frame back, because
 * peers may still map it. If one of them cannot let go, the frame is "kept": a
 * later miss puts it back in the cache, or else we ask again.
 */
#include <linux/mm.h>
#include <linux/swap.h>

#include "dpc.h"

/*
 * A batch leaves when it is full, or after a tick. It is small if a program is
 * waiting for the memory, and else large, since each costs a round trip.
 */
#define HURRIED_BATCH		32
#define CALM_BATCH		256
#define EVICT_AGAIN_AFTER	HZ

/* Reclaim waits once this many batches are on their way back, but not for ever. */
#define MAX_BATCHES		4
#define MAX_RECLAIM_WAIT	(HZ / 5)

static struct dpc_frame_set to_evict, dirty, kept;
static atomic_t nr_unsent, nr_evicting;
/* How many callers are removing a run, which should leave in one batch. */
static atomic_t plugs;

static DECLARE_WAIT_QUEUE_HEAD(answers);
/* A wait has timed out, and there has been no answer since. */
static bool stalled;

static void send_evictions(struct work_struct *work)
{
	static u32 batch[DPC_MAX_BATCH];
	unsigned int count = 0;

	atomic_set(&nr_unsent, 0);
	for (u32 frame = 0; dpc_frame_set_next(&to_evict, &frame); frame++) {
		batch[count++] = frame | (dpc_frame_set_take(&dirty, frame) ? DPC_FRAME_DIRTY : 0);
		if (count == ARRAY_SIZE(batch)) {
			dpc_send_batch(DPC_OP_EVICT, batch, count);
			count = 0;
		}
	}
	dpc_send_batch(DPC_OP_EVICT, batch, count);
}

static DECLARE_DELAYED_WORK(evict_work, send_evictions);

static int batch_size(void)
{
	return current->flags & PF_MEMALLOC && !current_is_kswapd() ? HURRIED_BATCH : CALM_BATCH;
}

/* Takes over a reference to the frame's folio. */
static void evict(u32 frame)
{
	atomic_inc(&nr_evicting);
	dpc_frame_set_add(&to_evict, frame);
	if (atomic_inc_return(&nr_unsent) % batch_size() == 0 && !atomic_read(&plugs))
		mod_delayed_work(dpc_workqueue, &evict_work, 0);
	else if (!delayed_work_pending(&evict_work)) /* The atomic above orders this. */
		queue_delayed_work(dpc_workqueue, &evict_work, 1);
}

void dpc_owner_plug(void)
{
	atomic_inc(&plugs);
}

void dpc_owner_unplug(void)
{
	atomic_dec(&plugs);
	mod_delayed_work(dpc_workqueue, &evict_work, 0);
}

/* How many frames are on their way back. */
unsigned int dpc_owner_evicting(void)
{
	return atomic_read(&nr_evicting);
}

/* Waits until no more than so many are, but not for ever. */
void dpc_owner_await(unsigned int evicting)
{
	if (!READ_ONCE(stalled) &&
	    !wait_event_timeout(answers, dpc_owner_evicting() <= evicting, MAX_RECLAIM_WAIT))
		WRITE_ONCE(stalled, true);
}

static void evict_kept(struct work_struct *work)
{
	for (u32 frame = 0; dpc_frame_set_next(&kept, &frame); frame++)
		evict(frame);
}

static DECLARE_DELAYED_WORK(kept_work, evict_kept);

/* Returns once the directory has heard of every frame that has left the cache. */
void dpc_owner_flush(void)
{
	flush_delayed_work(&evict_work);
}

/* As filemap_add_folio(), for a folio that is charged and on the LRU already. */
static int add_recycled(struct address_space *mapping, pgoff_t index, u32 frame)
{
	struct folio *folio = dpc_frame_folio(frame);
	int added;

	folio_lock(folio);
	folio_get(folio);
	added = dpc_insert(mapping, index, &frame, 1);
	if (added == 1)
		return 0;
	folio_unlock(folio);
	folio_put(folio);
	return added ?: -EEXIST;
}

/*
 * Caches a frame that the directory has just accepted as a page. Takes over the
 * caller's reference, also when it fails.
 */
int dpc_owner_adopt(struct inode *inode, pgoff_t index, u32 frame, enum dpc_origin origin)
{
	bool is_dirty = origin == DPC_WRITTEN || origin == DPC_STREAMED;
	struct address_space *mapping = inode->i_mapping;
	struct folio *folio = dpc_frame_folio(frame);
	int err;

	/* Without PG_private, so it holds no reference. See dpc_owner_revive(). */
	folio->private = (void *)DPC_I(inode)->nodeid;
	dpc_local_adopted(frame, origin != DPC_READ);
	if (dpc_is_recycled(frame)) {
		err = add_recycled(mapping, index, frame);
	} else {
		folio_mark_uptodate(folio);
		err = filemap_add_folio(mapping, folio, index, mapping_gfp_mask(mapping));
	}
	if (err) {
		folio->index = index;
		if (is_dirty)
			dpc_owner_note_dirty(folio);
		evict(frame);
		return err;
	}
	if (origin == DPC_WRITTEN)
		folio_mark_dirty(folio);
	else if (origin == DPC_STREAMED)
		dpc_owner_note_dirty(folio);
	folio_unlock(folio);
	folio_put(folio);
	return 0;
}

/*
 * The directory says that a page is in a frame of ours. Caches it again if it
 * is kept. Otherwise it is on its way into the cache or out of it.
 */
bool dpc_owner_revive(struct inode *inode, pgoff_t index, u32 frame)
{
	struct folio *folio = dpc_frame_folio(frame);

	if (!dpc_frame_set_take(&kept, frame))
		return false;
	/* Since the directory answered, the frame may have got another page. */
	if (folio->private == (void *)DPC_I(inode)->nodeid && folio->index == index &&
	    dpc_insert(inode->i_mapping, index, &frame, 1) == 1)
		return true;
	evict(frame);
	return false;
}

/* Sets a frame's dirty bit, which goes to the directory if the frame is evicted. */
void dpc_owner_note_dirty(struct folio *folio)
{
	dpc_frame_set_add(&dirty, dpc_folio_frame(folio));
}

bool dpc_owner_has_dirty(struct folio *folio)
{
	return dpc_is_owned(folio) && dpc_frame_set_has(&dirty, dpc_folio_frame(folio));
}

/* Returns whether a locked, cached folio's bit was set. The caller then has it written. */
bool dpc_owner_take_dirty(struct folio *folio)
{
	return dpc_frame_set_take(&dirty, dpc_folio_frame(folio));
}

/* Turns the bit of a locked, cached folio into a tag. Returns whether it had one. */
bool dpc_owner_tag_dirty(struct folio *folio)
{
	if (!dpc_owner_has_dirty(folio))
		return false;
	/* In this order, write-back always finds one of the two. */
	folio_mark_dirty(folio);
	dpc_frame_set_take(&dirty, dpc_folio_frame(folio));
	return true;
}

void dpc_owner_removed(struct folio *folio)
{
	folio_get(folio);
	evict(dpc_folio_frame(folio));
}

/*
 * A folio that reclaim wanted has left the cache, and is freed when the directory
 * answers.
 *
 * Reclaim takes a refusal for no progress and would go on to queue the whole
 * cache, so it is told of the page, and held back while many are under way.
 */
void dpc_owner_reclaimed(gfp_t gfp)
{
	mm_account_reclaimed_pages(1);

	if (gfpflags_allow_blocking(gfp) && (gfp & __GFP_FS))
		dpc_owner_await(MAX_BATCHES * batch_size() - 1);
}

static void answered(unsigned int count)
{
	atomic_sub(count, &nr_evicting);
	WRITE_ONCE(stalled, false);
	wake_up_all(&answers);
}

void dpc_owner_freed(const u32 *frames, unsigned int count)
{
	dpc_local_freed(frames, count);
	dpc_recycle_freed(frames, count);
	answered(count);
}

void dpc_owner_kept(const u32 *frames, unsigned int count)
{
	for (unsigned int i = 0; i < count; i++)
		dpc_frame_set_add(&kept, frames[i]);
	queue_delayed_work(dpc_workqueue, &kept_work, EVICT_AGAIN_AFTER);
	answered(count);
}

int dpc_owner_init(void)
{
	u32 count = dpc_config.frames_per_node, first = dpc_config.node * count;

	return dpc_frame_set_init(&to_evict, first, count) ?:
	       dpc_frame_set_init(&dirty, first, count) ?:
	       dpc_frame_set_init(&kept, first, count);
}
