// SPDX-License-Identifier: GPL-2.0
/*
 * Relaxed mode. A write that would need a request goes into a patch instead: a
 * private frame with one range of new bytes for one page. Patches are merged
 * into the file before anything on this node could miss them, and at write-back.
 * Only their ranges are, so a peer's bytes in the same page survive.
 */
#include <linux/fsnotify_backend.h>
#include <linux/mm.h>
#include <linux/slab.h>

#include "dpc.h"

/* Patches cannot be reclaimed, so they may take only this part of the node's RAM. */
#define RAM_SHARE	16

static atomic_long_t nr_patches;

static struct dpc_patch describe(struct folio *folio)
{
	unsigned long range = (unsigned long)folio->private;

	return (struct dpc_patch){
		.index = folio->index,
		.frame = dpc_folio_frame(folio),
		.start = lower_16_bits(range),
		.end = upper_16_bits(range),
	};
}

struct merge {
	struct dpc_patch patches[DPC_MAX_PATCHES];
	/* For each: 1 if its frame has become the page, 0 if it was copied, or an error. */
	s32 fates[DPC_MAX_PATCHES];
};

/* Sends the first patches. After an error other than EAGAIN, some or all are lost. */
static int merge_some(struct inode *inode, struct merge *merge)
{
	struct xarray *patches = &DPC_I(inode)->patches;
	unsigned int count = 0;
	struct folio *folio;
	unsigned long index;
	int ret, err = 0;

	xa_for_each(patches, index, folio) {
		merge->patches[count++] = describe(folio);
		if (count == DPC_MAX_PATCHES)
			break;
	}
	filemap_invalidate_lock_shared(inode->i_mapping);
	ret = dpc_call(inode, DPC_OP_MERGE,
		       .in = { { merge->patches, count * sizeof(struct dpc_patch) } },
		       .out = DPC_BATCH(merge->fates, count), .class = DPC_WRITE_OUT);
	if (ret >= 0 || ret == -EAGAIN)
		count = max(ret, 0) / sizeof(u32);
	dpc_note_untagged(inode);
	for (unsigned int i = 0; i < count; i++) {
		struct dpc_patch *patch = &merge->patches[i];

		if (ret >= 0 && merge->fates[i] < 0)
			err = merge->fates[i];
		if (ret >= 0 && merge->fates[i] > 0)
			dpc_owner_adopt(inode, patch->index, patch->frame, DPC_CLAIMED);
		else
			dpc_free_offered(inode, &patch->frame, 1);
		/* Last, because a reader that finds no patches takes no lock. */
		xa_erase(patches, patch->index);
	}
	filemap_invalidate_unlock_shared(inode->i_mapping);
	atomic_long_sub(count, &nr_patches);
	return ret < 0 ? ret : err;
}

static int merge_all(struct inode *inode)
{
	struct dpc_inode *di = DPC_I(inode);
	struct merge *merge __free(kfree) = NULL;
	int first_err = 0;

	lockdep_assert_held(&di->patch_lock);
	if (xa_empty(&di->patches))
		return 0;
	while (!xa_empty(&di->patches)) {
		int err;

		merge = merge ?: kmalloc(sizeof(*merge), GFP_NOFS | __GFP_NOFAIL);
		err = merge_some(inode, merge);
		/* Not even a fatal signal ends this, for the writes have been acknowledged. */
		if (err == -EAGAIN)
			schedule_timeout_uninterruptible(1);
		else
			first_err = first_err ?: err;
		cond_resched();
	}
	mapping_set_error(inode->i_mapping, first_err);
	/* This is when the peers see the writes. */
	dpc_note_write(inode);
	dpc_touch(inode, FS_MODIFY);
	return first_err;
}

int dpc_merge_patches(struct inode *inode)
{
	guard(mutex)(&DPC_I(inode)->patch_lock);
	return merge_all(inode);
}

/* A mapping must show every write at once. */
int dpc_stop_patching(struct inode *inode)
{
	struct dpc_inode *di = DPC_I(inode);
	int err;

	if (!dpc_may_patch(inode))
		return 0;
	guard(mutex)(&di->patch_lock);
	err = merge_all(inode);
	/* Pairs with dpc_may_patch(). */
	smp_store_release(&di->mapped, true);
	return err;
}

bool dpc_may_patch(struct inode *inode)
{
	/* Pairs with dpc_stop_patching(). */
	return dpc_config.policy & DPC_POLICY_RELAXED && !smp_load_acquire(&DPC_I(inode)->mapped);
}

/* Returns how many bytes it has added to the patch, which are none if they would leave a gap. */
static size_t add_bytes(struct folio *folio, size_t offset, size_t len, struct iov_iter *from)
{
	size_t copied = copy_folio_from_iter_atomic(folio, offset, len, from);
	struct dpc_patch old = describe(folio);

	if (offset + copied < old.start) {
		iov_iter_revert(from, copied);
		return 0;
	}
	folio->private = (void *)(min_t(size_t, old.start, offset) |
				  max_t(size_t, old.end, offset + copied) << 16);
	return copied;
}

static ssize_t new_patch(struct inode *inode, loff_t pos, size_t len, struct iov_iter *from)
{
	struct xarray *patches = &DPC_I(inode)->patches;
	bool first = xa_empty(patches);
	size_t offset = offset_in_page(pos);
	struct folio *folio;
	ssize_t copied;

	if (!first && atomic_long_read(&nr_patches) > dpc_ram_pages() / RAM_SHARE) {
		DPC_I(inode)->in_place = true;
		return merge_all(inode);
	}
	folio = folio_alloc(mapping_gfp_mask(inode->i_mapping), 0);
	if (!folio)
		return -ENOMEM;
	folio->index = pos >> PAGE_SHIFT;
	folio->private = (void *)(offset | offset << 16);
	copied = add_bytes(folio, offset, len, from);
	if (copied && xa_insert(patches, folio->index, folio, GFP_KERNEL)) {
		iov_iter_revert(from, copied);
		copied = -ENOMEM;
	}
	if (copied <= 0) {
		folio_put(folio);
		return copied;
	}
	atomic_long_inc(&nr_patches);
	/* So that write-back comes by. */
	if (first)
		__mark_inode_dirty(inode, I_DIRTY_PAGES);
	return copied;
}

/*
 * Writes to one page. Returns how many bytes, which may be none, or -EEXIST if
 * they belong in the shared page.
 */
ssize_t dpc_patch(struct inode *inode, loff_t pos, struct iov_iter *from)
{
	size_t offset = offset_in_page(pos), len = min(iov_iter_count(from), PAGE_SIZE - offset);
	struct dpc_inode *di = DPC_I(inode);
	pgoff_t index = pos >> PAGE_SHIFT;
	struct folio *folio;

	/* No lock is needed: i_rwsem keeps new patches out, and a merge erases one last. */
	if (!xa_load(&di->patches, index) && pos + len <= i_size_read(inode) &&
	    dpc_is_cached(inode, index))
		return -EEXIST;
	if (fault_in_iov_iter_readable(from, len) == len)
		return -EFAULT;

	guard(mutex)(&di->patch_lock);
	folio = xa_load(&di->patches, index);
	if (folio) {
		struct dpc_patch old = describe(folio);

		if (offset > old.end || offset + len < old.start)
			return merge_all(inode);
		return add_bytes(folio, offset, len, from);
	}
	return di->mapped ? -EEXIST : new_patch(inode, pos, len, from);
}
