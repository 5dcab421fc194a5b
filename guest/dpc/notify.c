// SPDX-License-Identifier: GPL-2.0
/*
 * Notices from the directory. Those about frames only change bits, and are
 * handled in the interrupt. Those about a file may block, and get a worker each.
 */
#include <linux/mm.h>

#include "dpc.h"

/*
 * Whole pages only. The last one is shared, and zeroing its tail here could
 * erase what another node has written since.
 */
static void truncate_pages(struct inode *inode, loff_t size)
{
	filemap_invalidate_lock(inode->i_mapping);
	truncate_pagecache(inode, round_up(size, PAGE_SIZE));
	dpc_stream_truncate(inode, PFN_UP(size));
	filemap_invalidate_unlock(inode->i_mapping);
}

/* Returns whether any page was dirty. Those are written on their way out. */
static bool drop_outdated(struct inode *inode)
{
	bool dirty;

	filemap_invalidate_lock(inode->i_mapping);
	dirty = dpc_is_unwritten(inode);
	truncate_inode_pages(inode->i_mapping, 0);
	dpc_stream_truncate(inode, 0);
	filemap_invalidate_unlock(inode->i_mapping);
	dpc_report_removed();
	return dirty;
}

/* Lets the inode go as soon as nothing has it open. */
static void drop_deleted(struct inode *inode)
{
	scoped_guard(mutex, &DPC_I(inode)->lock)
		clear_nlink(inode);
	d_prune_aliases(inode);
}

void dpc_notice_work(struct work_struct *work)
{
	struct dpc_notice_buffer *buffer = container_of(work, typeof(*buffer), work);
	struct dpc_notice notice = buffer->notice;
	struct dpc_ack_in ack = { .round = notice.round };
	struct inode *inode;

	/* An inode that has gone was detached, which answers any round. */
	inode = dpc_ilookup(notice.file);
	if (inode) {
		if (notice.kind == DPC_NOTICE_DELETED) {
			drop_deleted(inode);
		} else if (notice.kind == DPC_NOTICE_INHERIT) {
			dpc_inherit(inode, buffer->frames, buffer->count);
		} else {
			if (notice.kind == DPC_NOTICE_TRUNCATE)
				truncate_pages(inode, notice.size);
			else if (notice.kind == DPC_NOTICE_RELOAD)
				ack.failed = drop_outdated(inode);
			else
				ack.failed = !!dpc_write_back(inode);
			dpc_call(inode, DPC_OP_ACK, .in = { DPC_ARG(ack) }, .urgent = true);
		}
		iput(inode);
	}
	if (notice.kind == DPC_NOTICE_INHERIT)
		dpc_send(&(struct dpc_request){
			.opcode = DPC_OP_DECLINE,
			.nodeid = notice.file,
			.in = { DPC_BATCH(buffer->frames, buffer->count) },
			.urgent = true,
		});
	dpc_listen(buffer);
}

void dpc_notify(struct dpc_notice_buffer *buffer, unsigned int len)
{
	unsigned int count = (len - sizeof(buffer->notice)) / sizeof(u32);

	/* A notice that was withdrawn leaves its buffer empty. */
	switch (len ? buffer->notice.kind : 0) {
	case DPC_NOTICE_REVOKE:
		dpc_remote_revoke(buffer->frames, count);
		break;
	case DPC_NOTICE_FREED:
		dpc_owner_freed(buffer->frames, count);
		break;
	case DPC_NOTICE_KEPT:
		dpc_owner_kept(buffer->frames, count);
		break;
	case DPC_NOTICE_RECALL:
		dpc_local_recall(buffer->frames, count);
		break;
	case DPC_NOTICE_UNLOCKED:
		dpc_locks_changed();
		break;
	case DPC_NOTICE_TRUNCATE:
	case DPC_NOTICE_SYNC:
	case DPC_NOTICE_RELOAD:
	case DPC_NOTICE_DELETED:
	case DPC_NOTICE_INHERIT:
		buffer->count = count;
		queue_work(system_unbound_wq, &buffer->work);
		return;
	}
	dpc_listen(buffer);
}
