// SPDX-License-Identifier: GPL-2.0
/*
 * Frames of the peers' RAM, seen through the CXL windows.
 *
 * Each has a ZONE_DEVICE folio, which enters the page cache like any other:
 *
 *   IDLE       Its one reference is ours.
 *   CACHED     We have handed that reference to the cache.
 *   REMOVED    We have taken it back, but others may still have theirs.
 *   RELEASING  Ours is the only one again, and the directory is being told.
 *
 * So the count never falls to zero, of which Linux does not tell the owner of such
 * memory since 6.15. We look for the others to go instead. Once a folio is out of
 * the cache and of the page tables, nobody can get a reference that lasts.
 *
 * A grant can cross the release that cancels it. So a frame is stamped with an
 * epoch when its release has been answered, and a grant counts only if it was
 * asked for after that. A frame that is not described has no word to stamp, so its
 * release voids every grant that is under way.
 */
#include <linux/bitfield.h>
#include <linux/mm.h>

#include "dpc.h"

/* A frame's word, which lives in its struct page. */
#define PHASE	GENMASK(1, 0)
#define DIRTY	BIT(2)
#define EPOCH	GENMASK(63, 3)

enum { IDLE, CACHED, REMOVED, RELEASING };

/* A folio that is active and referenced already is never offered to the LRU. */
#define CACHED_FLAGS	(BIT(PG_uptodate) | BIT(PG_active) | BIT(PG_referenced))

/* A revoked frame that is still in use after one to two of these is BUSY. */
#define REVOKE_WAIT	(HZ / 10)

/* Protects every frame's word, and the epochs. */
static DEFINE_SPINLOCK(lock);
static u64 epoch;

/* The stamp of all frames that are not described. It is U64_MAX while any is being released. */
static u64 undescribed_epoch;

/* Revoked frames move from the first set to the second as time passes. */
static struct dpc_frame_set revoked, overdue;
static struct dpc_frame_set removed, to_release;

static void answer_directory(struct work_struct *work);
static DECLARE_DELAYED_WORK(answer_work, answer_directory);

static void look_again(struct work_struct *work)
{
	mod_delayed_work(dpc_workqueue, &answer_work, 0);
}

/* Pending while a removed frame is pinned. */
static DECLARE_DELAYED_WORK(pinned_work, look_again);

static unsigned long *word_of(struct folio *folio)
{
	return (unsigned long *)&folio->page.zone_device_data;
}

static unsigned long phase_of(struct folio *folio)
{
	return READ_ONCE(*word_of(folio)) & PHASE;
}

static void set_phase(struct folio *folio, unsigned long phase)
{
	lockdep_assert_held(&lock);
	/* Whoever pinned it may have written to it after its removal. */
	if (phase_of(folio) == REMOVED && folio_test_clear_dirty(folio))
		*word_of(folio) |= DIRTY;
	*word_of(folio) = (*word_of(folio) & ~PHASE) | phase;
	if (phase == REMOVED)
		dpc_frame_set_add(&removed, dpc_folio_frame(folio));
	else if (phase == RELEASING)
		dpc_frame_set_add(&to_release, dpc_folio_frame(folio));
}

/* Takes over the reference of a frame that is not in the cache. */
static void take_back(struct folio *folio)
{
	scoped_guard(spinlock_irqsave, &lock) {
		set_phase(folio, REMOVED);
	}
	queue_delayed_work(dpc_workqueue, &answer_work, 1);
}

void dpc_remote_removed(struct folio *folio)
{
	folio_get(folio);
	take_back(folio);
}

/* Begins to release a removed frame that nobody else holds. */
static void release_if_unused(struct folio *folio)
{
	scoped_guard(spinlock_irqsave, &lock) {
		if (phase_of(folio) == REMOVED && folio_ref_count(folio) == 1) {
			smp_rmb(); /* The last holder may have dirtied it before it let go. */
			/* munlock() passes over device pages. */
			if (folio_test_clear_mlocked(folio))
				zone_stat_sub_folio(folio, NR_MLOCK);
			set_phase(folio, RELEASING);
		}
	}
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

/* Gives the caller our reference to a granted frame, unless the grant is void. */
static bool get_granted(u32 frame, u64 asked_at)
{
	struct folio *folio;

	if (undescribed_epoch > asked_at || !dpc_is_described(frame))
		return false;
	folio = dpc_frame_folio(frame);
	/* Waiting for the pin on a removed frame to go would deadlock a reader that holds it. */
	if (FIELD_GET(EPOCH, *word_of(folio)) > asked_at ||
	    (phase_of(folio) != IDLE && phase_of(folio) != REMOVED))
		return false;
	set_phase(folio, CACHED);
	set_mask_bits(folio_flags(folio, 0), 0, CACHED_FLAGS);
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
		while (got < count && get_granted(frames[got], asked_at))
			got++;
	}
	ret = dpc_insert(inode->i_mapping, index, frames, got);
	for (unsigned int i = max(ret, 0); i < got; i++)
		take_back(dpc_frame_folio(frames[i]));
	return ret;
}

/* Takes a revoked frame out of the cache if it can. Returns whether it is still in use. */
static bool withdraw(struct folio *folio)
{
	scoped_guard(spinlock_irqsave, &lock) {
		/* Its grant may be on the way, and must be voided. */
		if (phase_of(folio) == IDLE)
			set_phase(folio, RELEASING);
	}
	if (phase_of(folio) == CACHED) {
		folio_get(folio);
		dpc_try_remove(folio);
		folio_put(folio);
	}
	release_if_unused(folio);
	return phase_of(folio) != RELEASING;
}

/* Only the one worker fills these. */
struct batch {
	u32 opcode;
	unsigned int count;
	u32 frames[DPC_MAX_BATCH];
};

static struct batch busy = { DPC_OP_BUSY }, released = { DPC_OP_RELEASE };
static struct batch undescribed = { DPC_OP_RELEASE };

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

static void send_undescribed(void)
{
	if (!undescribed.count)
		return;
	send(&undescribed);
	scoped_guard(spinlock_irqsave, &lock) {
		WRITE_ONCE(epoch, epoch + 1);
		undescribed_epoch = epoch;
	}
}

/* Such a frame cannot be in use. Returns whether this is one. */
static bool release_if_undescribed(u32 frame)
{
	/* Under the lock, or it could be described and cached before its grant is void. */
	scoped_guard(spinlock_irqsave, &lock) {
		if (dpc_is_described(frame))
			return false;
		undescribed_epoch = U64_MAX;
	}
	undescribed.frames[undescribed.count++] = frame;
	if (undescribed.count == ARRAY_SIZE(undescribed.frames))
		send_undescribed();
	return true;
}

/* Goes through a set, and moves what is still in use to @later, or else calls it BUSY. */
static bool withdraw_all(struct dpc_frame_set *set, struct dpc_frame_set *later)
{
	bool any_left = false;

	for (u32 frame = 0; dpc_frame_set_next(set, &frame); frame++) {
		struct folio *folio;

		if (!dpc_is_described(frame) && release_if_undescribed(frame))
			continue;
		folio = dpc_frame_folio(frame);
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

/* Returns whether any is left, because it is pinned. */
static bool release_removed(void)
{
	bool any_left = false;

	for (u32 frame = 0; dpc_frame_set_next(&removed, &frame); frame++) {
		release_if_unused(dpc_frame_folio(frame));
		if (phase_of(dpc_frame_folio(frame)) == REMOVED) {
			dpc_frame_set_add(&removed, frame);
			any_left = true;
		}
	}
	return any_left;
}

static void answer_directory(struct work_struct *work)
{
	static unsigned long next_round = INITIAL_JIFFIES;
	bool round = time_after_eq(jiffies, next_round), any_left, any_pinned;

	any_left = withdraw_all(&overdue, round ? NULL : &overdue);
	any_left |= withdraw_all(&revoked, round ? &overdue : &revoked);
	if (round)
		next_round = jiffies + REVOKE_WAIT;
	send(&busy);
	send_undescribed();

	any_pinned = release_removed();
	for (u32 frame = 0; dpc_frame_set_next(&to_release, &frame); frame++)
		add(&released, frame);
	send(&released);

	if (any_left || any_pinned)
		dpc_drain_batches();
	if (any_left)
		queue_delayed_work(dpc_workqueue, &answer_work, 1);
	if (any_pinned)
		queue_delayed_work(dpc_workqueue, &pinned_work, REVOKE_WAIT);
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
	/* A pin may have gone since the worker looked. */
	flush_delayed_work(&pinned_work);
	flush_delayed_work(&answer_work);
}

int dpc_remote_init(void)
{
	u32 count = dpc_config.nodes * dpc_config.frames_per_node;

	return dpc_frame_set_init(&revoked, 0, count) ?:
	       dpc_frame_set_init(&overdue, 0, count) ?:
	       dpc_frame_set_init(&removed, 0, count) ?:
	       dpc_frame_set_init(&to_release, 0, count);
}
