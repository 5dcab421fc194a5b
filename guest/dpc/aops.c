// SPDX-License-Identifier: GPL-2.0
/* What the kernel asks of a file's page cache: write-back, and letting pages go. */
#include <linux/mm.h>
#include <linux/slab.h>
#include <linux/writeback.h>

#include "dpc.h"

/*
 * Our own paths never come here, but read_cache_folio() can. It has cached an
 * empty folio, which makes way for the real one.
 */
static int dpc_read_folio(struct file *file, struct folio *folio)
{
	struct inode *inode = folio->mapping->host;
	pgoff_t index = folio->index;
	int ret;

	generic_error_remove_folio(folio->mapping, folio);
	folio_unlock(folio);
	ret = dpc_fetch(inode, index, 1);
	return ret < 0 ? ret : AOP_TRUNCATED_PAGE;
}

static bool has_untagged(struct inode *inode)
{
	return READ_ONCE(DPC_I(inode)->untagged) != READ_ONCE(DPC_I(inode)->confirmed);
}

/* The file has dirty pages that the kernel has no tags for. The directory knows them. */
void dpc_note_untagged(struct inode *inode)
{
	xadd(&DPC_I(inode)->untagged, 1);
	/* So that write-back comes by. */
	__mark_inode_dirty(inode, I_DIRTY_PAGES);
}

/* A full store may have refused this part of the node's RAM before every writer asks first. */
#define REFUSED_SHARE	16

/* Pages that a full store has refused since it last had room. */
static atomic_long_t nr_refused;
static bool must_check_space;

static void note_refused(unsigned int count)
{
	if (atomic_long_add_return(count, &nr_refused) > dpc_ram_pages() / REFUSED_SHARE)
		WRITE_ONCE(must_check_space, true);
}

/*
 * Comes before a store to a cached page. That needs no request, and so would go
 * on until the RAM was full of pages that can be neither written nor evicted.
 */
int dpc_check_space(struct inode *inode)
{
	int err;

	if (!READ_ONCE(must_check_space))
		return 0;
	err = dpc_call(inode, DPC_OP_CHECK_SPACE);
	if (!err) {
		atomic_long_set(&nr_refused, 0);
		WRITE_ONCE(must_check_space, false);
	}
	return err;
}

/* Has the server write these frames, and the file's untagged pages with them. */
int dpc_write_frames(struct address_space *mapping, const u32 *frames, unsigned int count)
{
	struct dpc_inode *di = DPC_I(mapping->host);
	unsigned long untagged = READ_ONCE(di->untagged);
	int err;

	if (has_untagged(mapping->host))
		dpc_report_removed();
	else if (!count)
		return 0;
	err = dpc_call(mapping->host, DPC_OP_WRITE_BACK,
		       .in = { DPC_BATCH((u32 *)frames, count) }, .class = DPC_WRITE_OUT);
	if (err == -ENOSPC || err == -EDQUOT)
		note_refused(count);
	/* The directory now knows that they are dirty, and keeps them until they are written. */
	mapping_set_error(mapping, err);
	WRITE_ONCE(di->confirmed, untagged);
	return err;
}

static int write_tagged(struct address_space *mapping, const u32 *frames, unsigned int count)
{
	int err = dpc_write_frames(mapping, frames, count);

	while (count--)
		folio_end_writeback(dpc_frame_folio(*frames++));
	return err;
}

/* Only frame numbers travel. The server takes the data from wherever it lives. */
static int dpc_writepages(struct address_space *mapping, struct writeback_control *wbc)
{
	u32 *frames = kmalloc_array(DPC_MAX_BATCH, sizeof(u32), GFP_NOFS | __GFP_NOFAIL);
	struct folio *folio = NULL;
	unsigned int count = 0;
	int err = 0, last;

	dpc_merge(mapping->host);
	if (wbc->range_cyclic || wbc->range_end == LLONG_MAX)
		dpc_stream_clean(mapping->host);
	while ((folio = writeback_iter(mapping, wbc, folio, &err))) {
		folio_start_writeback(folio);
		frames[count++] = dpc_folio_frame(folio);
		folio_unlock(folio);
		if (count == DPC_MAX_BATCH) {
			err = write_tagged(mapping, frames, count);
			count = 0;
		}
	}
	last = write_tagged(mapping, frames, count);
	kfree(frames);
	return err ?: last;
}

/* Pages leave the cache dirty when they are revoked, or their inode goes. */
static void dpc_invalidate_folio(struct folio *folio, size_t offset, size_t len)
{
	if (len != PAGE_SIZE || !folio_test_dirty(folio))
		return;
	if (folio_is_zone_device(folio))
		dpc_remote_note_dirty(folio);
	else
		dpc_owner_note_dirty(folio);
}

/* The kernel would remove the folio with its count frozen, and we could take no reference. */
static bool dpc_release_folio(struct folio *folio, gfp_t gfp)
{
	if (dpc_owner_tag_dirty(folio))
		dpc_dirty_bits_hurry();
	/* One reference is the cache's, and one the caller's. */
	if (folio_ref_count(folio) == 2 && !folio_test_dirty(folio) &&
	    !generic_error_remove_folio(folio->mapping, folio) && !folio_is_zone_device(folio))
		dpc_owner_reclaimed(gfp);
	return false;
}

static void dpc_free_folio(struct folio *folio)
{
	if (folio_is_zone_device(folio))
		dpc_remote_removed(folio);
	else if (dpc_is_owned(folio))
		dpc_owner_removed(folio);
}

/* Peers know a page by its address. */
static int dpc_migrate_folio(struct address_space *mapping, struct folio *to,
			     struct folio *from, enum migrate_mode mode)
{
	return -EBUSY;
}

const struct address_space_operations dpc_aops = {
	.read_folio = dpc_read_folio,
	.writepages = dpc_writepages,
	.dirty_folio = filemap_dirty_folio,
	.invalidate_folio = dpc_invalidate_folio,
	.release_folio = dpc_release_folio,
	.free_folio = dpc_free_folio,
	.migrate_folio = dpc_migrate_folio,
};

bool dpc_is_unwritten(struct inode *inode)
{
	return mapping_tagged(inode->i_mapping, PAGECACHE_TAG_DIRTY) ||
	       mapping_tagged(inode->i_mapping, PAGECACHE_TAG_WRITEBACK) || has_untagged(inode) ||
	       dpc_has_dirty_bits(inode);
}

/* Tells the directory now of the pages that have left the cache, some of them dirty. */
void dpc_report_removed(void)
{
	dpc_local_flush();
	dpc_owner_flush();
	dpc_remote_flush();
}

/*
 * Writes back the cached pages, also those for which the kernel has no tags. Errors
 * go to the mapping, and the directory keeps such pages as dirty.
 */
void dpc_clean(struct inode *inode)
{
	u64 written_at;

	dpc_merge(inode);
	/* Pairs with dpc_note_write(), which comes after the pages are dirty. */
	written_at = smp_load_acquire(&DPC_I(inode)->cells.written_at);
	dpc_dirty_bits_write(inode);
	filemap_fdatawrite(inode->i_mapping);
	if (has_untagged(inode)) {
		dpc_stream_clean(inode);
		dpc_write_frames(inode->i_mapping, NULL, 0);
	}
	filemap_fdatawait_keep_errors(inode->i_mapping);
	WRITE_ONCE(DPC_I(inode)->cells.clean_at, written_at);
}

/* Hands the directory all that this node has written to a file. */
int dpc_write_back(struct inode *inode)
{
	int err;

	dpc_clean(inode);
	err = filemap_write_and_wait(inode->i_mapping);
	dpc_report_removed();
	return err;
}

/* Gets what any node has written to a file into the store. */
int dpc_sync(struct inode *inode, u32 level)
{
	return dpc_write_back(inode) ?: dpc_call(inode, DPC_OP_SYNC, .in = { DPC_ARG(level) });
}
