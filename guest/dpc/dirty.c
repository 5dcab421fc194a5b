// SPDX-License-Identifier: GPL-2.0
/*
 * Dirty bits: how a long stream dirties this node's frames without the XArray's
 * tags, and so without its lock. The stream's dirty range says where to look,
 * and each frame's bit in owner.c whether it has been written.
 *
 * The kernel takes such a page for clean. So whoever wants to remove it first
 * turns its bit into a tag, and write-back looks at bits before it looks at tags.
 */
#include <linux/mm.h>
#include <linux/slab.h>

#include "dpc.h"

/* As long as the kernel lets a page stay dirty by default. */
#define MAX_AGE		(30 * HZ)

/* The files that have set bits since the last dpc_dirty_bits_sync(). */
static LIST_HEAD(files);
static DEFINE_SPINLOCK(files_lock);

static void write_aged(struct work_struct *work)
{
	dpc_dirty_bits_sync();
}

static DECLARE_DELAYED_WORK(age_work, write_aged);

static struct dpc_dirty_bits *bits_of(struct inode *inode)
{
	return &DPC_I(inode)->dirty_bits;
}

void dpc_dirty_bits_set_up(struct inode *inode)
{
	mutex_init(&bits_of(inode)->lock);
	INIT_LIST_HEAD(&bits_of(inode)->link);
}

/* A write, which holds i_rwsem, is about to set bits. */
void dpc_dirty_bits_begin(struct inode *inode)
{
	xadd(&bits_of(inode)->sequence, 1);
}

/* It has set them, among the pages from @start to before @end. */
void dpc_dirty_bits_end(struct inode *inode, pgoff_t start, pgoff_t end)
{
	struct dpc_dirty_bits *bits = bits_of(inode);

	dpc_stream_note_bits(inode, start, end);
	xadd(&bits->sequence, 1);
	/* Pairs with take_file(): either it finds the range, or we find the file unlisted. */
	if (!list_empty(&bits->link))
		return;
	scoped_guard(spinlock, &files_lock)
		list_add_tail(&bits->link, &files);
	queue_delayed_work(dpc_stream_workqueue, &age_work, MAX_AGE);
}

/* The bits of every write that had ended by @sequence have been seen to. */
void dpc_dirty_bits_done(struct inode *inode, unsigned long sequence)
{
	lockdep_assert_held(&bits_of(inode)->lock);
	WRITE_ONCE(bits_of(inode)->written, round_down(sequence, 2));
}

/* Frames whose bits have been taken. A reference to each keeps it cached until it is written. */
struct batch {
	struct address_space *mapping;
	unsigned int count;
	u32 *frames;
};

static void send(struct batch *batch)
{
	if (!batch->count)
		return;
	dpc_write_frames(batch->mapping, batch->frames, batch->count);
	dpc_count(written_runs, 1);
	dpc_count(written_pages, batch->count);
	dpc_free_frames(batch->frames, batch->count);
	batch->count = 0;
}

/* A folio that has left the cache needs its bit, to tell the directory that it is dirty. */
static bool take_bit(struct address_space *mapping, struct folio *folio)
{
	bool taken;

	if (!dpc_owner_has_dirty(folio))
		return false;
	folio_lock(folio);
	taken = folio->mapping == mapping && dpc_owner_take_dirty(folio);
	folio_unlock(folio);
	return taken;
}

static void add_run(struct batch *batch, struct dpc_run run)
{
	pgoff_t index = run.index, last = index + run.count - 1;
	struct folio_batch found;

	folio_batch_init(&found);
	while (run.count && filemap_get_folios(batch->mapping, &index, last, &found)) {
		for (unsigned int i = 0; i < folio_batch_count(&found); i++) {
			if (!take_bit(batch->mapping, found.folios[i]))
				continue;
			folio_get(found.folios[i]);
			batch->frames[batch->count++] = dpc_folio_frame(found.folios[i]);
			if (batch->count == DPC_MAX_BATCH)
				send(batch);
		}
		folio_batch_release(&found);
		cond_resched();
	}
}

/* Writes back the pages that finished writes have set bits for. Errors go to the mapping. */
void dpc_dirty_bits_write(struct inode *inode)
{
	struct dpc_dirty_bits *bits = bits_of(inode);
	struct batch batch = { inode->i_mapping };
	unsigned long sequence;
	struct dpc_run run;
	pgoff_t end;

	if (!dpc_has_dirty_bits(inode))
		return;
	batch.frames = kmalloc_array(DPC_MAX_BATCH, sizeof(u32), GFP_NOFS | __GFP_NOFAIL);
	mutex_lock(&bits->lock);
	/* Pairs with dpc_dirty_bits_end(), which notes the range first. */
	sequence = smp_load_acquire(&bits->sequence);
	/* One pass up to the present size, so that a steady writer cannot keep us here. */
	end = PFN_UP(i_size_read(inode));
	for (pgoff_t index = 0; index < end; index = run.index + run.count) {
		run = dpc_stream_take_next(inode, index);
		if (!run.count)
			break;
		add_run(&batch, run);
	}
	/* Last, since a range may have gone there during the pass. */
	add_run(&batch, dpc_stream_take_stray(inode));
	send(&batch);
	dpc_dirty_bits_done(inode, sequence);
	mutex_unlock(&bits->lock);
	kfree(batch.frames);
}

/* Reclaim has come to such a page. */
void dpc_dirty_bits_hurry(void)
{
	mod_delayed_work(dpc_stream_workqueue, &age_work, 0);
}

/* The caller puts the inode. */
static struct inode *take_file(struct list_head *list)
{
	struct inode *inode = NULL;

	spin_lock(&files_lock);
	while (!inode && !list_empty(list)) {
		struct dpc_inode *di = list_first_entry(list, struct dpc_inode, dirty_bits.link);

		list_del_init(&di->dirty_bits.link);
		inode = igrab(&di->vfs);
	}
	spin_unlock(&files_lock);
	smp_mb(); /* Pairs with the xadd() in dpc_dirty_bits_end(). */
	return inode;
}

/* Writes back every file that has bits, of which the kernel's own write-back knows nothing. */
void dpc_dirty_bits_sync(void)
{
	/* A second caller must wait for the files that the first has taken. */
	static DEFINE_MUTEX(lock);
	struct inode *inode;
	LIST_HEAD(taken);

	mutex_lock(&lock);
	scoped_guard(spinlock, &files_lock)
		list_splice_init(&files, &taken);
	while ((inode = take_file(&taken))) {
		dpc_clean(inode);
		iput(inode);
	}
	mutex_unlock(&lock);
}

/* The inode is going. Its last writer wrote it back when it closed it. */
void dpc_dirty_bits_forget(struct inode *inode)
{
	scoped_guard(spinlock, &files_lock)
		list_del_init(&bits_of(inode)->link);
}
