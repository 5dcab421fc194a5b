// SPDX-License-Identifier: GPL-2.0
/*
 * Notices from the server. Those about frames only change bits, and are handled
 * in the interrupt. Those about a file may block, and get a worker each. They
 * give their buffer back first, so that other notices can come meanwhile.
 */
#include <linux/mm.h>
#include <linux/slab.h>

#include "dpc.h"

/* No node waits for a deletion, so they share a few workers. */
#define MAX_DELETING	4

static struct workqueue_struct *deleted_workqueue;

/* A round or some deletions, copied out of their buffer. */
struct file_notice {
	struct work_struct work;
	struct dpc_notice notice;
	unsigned int nr_deleted;
	u64 deleted[];
};

/*
 * Whole pages only. The last one is shared, and zeroing its tail here could
 * erase what another node has written since.
 */
static void truncate_pages(struct inode *inode, loff_t size)
{
	filemap_invalidate_lock(inode->i_mapping);
	mutex_lock(&DPC_I(inode)->dirty_bits.lock);
	truncate_pagecache(inode, round_up(size, PAGE_SIZE));
	dpc_stream_truncate(inode, PFN_UP(size));
	mutex_unlock(&DPC_I(inode)->dirty_bits.lock);
	filemap_invalidate_unlock(inode->i_mapping);
}

/* Returns whether any page was dirty. Those are written on their way out. */
static bool drop_outdated(struct inode *inode)
{
	struct dpc_dirty_bits *bits = &DPC_I(inode)->dirty_bits;
	unsigned long sequence;
	bool dirty;

	filemap_invalidate_lock(inode->i_mapping);
	mutex_lock(&bits->lock);
	sequence = READ_ONCE(bits->sequence);
	dirty = dpc_is_unwritten(inode);
	dpc_stream_truncate(inode, 0);
	truncate_inode_pages(inode->i_mapping, 0);
	dpc_dirty_bits_done(inode, sequence);
	mutex_unlock(&bits->lock);
	filemap_invalidate_unlock(inode->i_mapping);
	dpc_report_removed();
	return dirty;
}

/* Lets the inode go as soon as nothing has it open. */
void dpc_drop_deleted(struct inode *inode)
{
	scoped_guard(mutex, &DPC_I(inode)->lock)
		clear_nlink(inode);
	d_prune_aliases(inode);
}

static void answer_round(struct inode *inode, const struct dpc_notice *notice)
{
	struct dpc_ack_in ack = { .round = notice->round };

	if (notice->kind == DPC_NOTICE_TRUNCATE)
		truncate_pages(inode, notice->size);
	else if (notice->kind == DPC_NOTICE_RELOAD)
		ack.failed = drop_outdated(inode);
	else
		ack.failed = !!dpc_write_back(inode);
	dpc_call(inode, DPC_OP_ACK, .in = { DPC_ARG(ack) }, .class = DPC_URGENT);
}

static void round_work(struct work_struct *work)
{
	struct file_notice *copy = container_of(work, struct file_notice, work);
	struct inode *inode = dpc_ilookup(copy->notice.file);

	/* An inode that has gone is being detached, which answers any round. */
	if (inode)
		answer_round(inode, &copy->notice);
	iput(inode);
	kfree(copy);
}

static void deleted_work(struct work_struct *work)
{
	struct file_notice *copy = container_of(work, struct file_notice, work);

	for (unsigned int i = 0; i < copy->nr_deleted; i++) {
		struct inode *inode = dpc_ilookup(copy->deleted[i]);

		/* A watch must first hear of what came before, so that is left to the events. */
		if (inode && !READ_ONCE(DPC_I(inode)->watched_at))
			dpc_drop_deleted(inode);
		iput(inode);
		cond_resched();
	}
	kfree(copy);
}

/* Starts a worker on a copy of the notice. Returns false if there is no memory for that. */
static bool queue_copy(const struct dpc_notice_buffer *buffer, gfp_t gfp)
{
	bool is_round = buffer->notice.kind != DPC_NOTICE_DELETED;
	struct file_notice *copy = kmalloc(struct_size(copy, deleted, buffer->count / 2), gfp);

	if (!copy)
		return false;
	copy->notice = buffer->notice;
	copy->nr_deleted = buffer->count / 2;
	memcpy(copy->deleted, buffer->frames, flex_array_size(copy, deleted, copy->nr_deleted));
	INIT_WORK(&copy->work, is_round ? round_work : deleted_work);
	queue_work(is_round ? system_dfl_wq : deleted_workqueue, &copy->work);
	return true;
}

/* Only one move is under way at a time, so it may keep its buffer. */
static void answer_move(struct dpc_notice_buffer *buffer)
{
	struct inode *inode = dpc_ilookup(buffer->notice.file);

	if (inode)
		dpc_move_in(inode, buffer->frames, buffer->count);
	iput(inode);
	dpc_send(&(struct dpc_request){
		.opcode = DPC_OP_DECLINE,
		.nodeid = buffer->notice.file,
		.in = { DPC_BATCH(buffer->frames, buffer->count) },
		.class = DPC_URGENT,
	});
}

/* Does what dpc_notify() could not do in the interrupt. */
void dpc_notice_work(struct work_struct *work)
{
	struct dpc_notice_buffer *buffer = container_of(work, typeof(*buffer), work);

	if (buffer->notice.kind == DPC_NOTICE_MOVE)
		answer_move(buffer);
	else if (buffer->notice.kind == DPC_NOTICE_EVENTS)
		dpc_report_events(buffer->frames, buffer->count * sizeof(u32));
	else
		queue_copy(buffer, GFP_NOFS | __GFP_NOFAIL);
	dpc_listen(buffer);
}

void dpc_notify(struct dpc_notice_buffer *buffer)
{
	switch (buffer->notice.kind) {
	case DPC_NOTICE_REVOKE:
		dpc_remote_revoke(buffer->frames, buffer->count);
		break;
	case DPC_NOTICE_FREED:
		dpc_owner_freed(buffer->frames, buffer->count);
		break;
	case DPC_NOTICE_KEPT:
		dpc_owner_kept(buffer->frames, buffer->count);
		break;
	case DPC_NOTICE_RECALL:
		dpc_local_recall(buffer->frames, buffer->count);
		break;
	case DPC_NOTICE_UNLOCKED:
		dpc_locks_changed();
		break;
	case DPC_NOTICE_EVENTS:
		dpc_queue_events(buffer);
		return;
	case DPC_NOTICE_TRUNCATE:
	case DPC_NOTICE_SYNC:
	case DPC_NOTICE_RELOAD:
	case DPC_NOTICE_DELETED:
		if (queue_copy(buffer, GFP_NOWAIT | __GFP_NOWARN))
			break;
		fallthrough;
	case DPC_NOTICE_MOVE:
		queue_work(system_dfl_wq, &buffer->work);
		return;
	}
	dpc_listen(buffer);
}

int dpc_notify_init(void)
{
	deleted_workqueue = alloc_workqueue("dpc-deleted", WQ_UNBOUND, MAX_DELETING);
	return deleted_workqueue ? 0 : -ENOMEM;
}
