// SPDX-License-Identifier: GPL-2.0
/*
 * inotify across nodes. The kernel reports this node's own changes. For an inode
 * that has a watch, the server sends those of the peers and the host.
 */
#include <linux/fsnotify.h>
#include <linux/slab.h>
#include <linux/workqueue.h>

#include "dpc.h"

/* A watch is added just after dpc_watch(), so for this long it is taken to be there. */
#define ADDING_WATCH	(10 * HZ)

#define MAX_COPIED	SZ_4M

/* The batch of a notice, copied out of its buffer. */
struct events {
	struct work_struct work;
	size_t count;
	u32 words[];
};

static struct workqueue_struct *event_workqueue;
static atomic_t copied_bytes;

static int ask_for_events(struct inode *inode, u32 wanted)
{
	return dpc_call(inode, DPC_OP_WATCH, .in = { DPC_ARG(wanted) }, .class = DPC_URGENT);
}

/* The inode is about to get a watch. */
int dpc_watch(struct inode *inode)
{
	struct dpc_inode *di = DPC_I(inode);
	int err;

	guard(mutex)(&di->lock);
	err = di->watched_at ? 0 : ask_for_events(inode, true);
	if (!err)
		WRITE_ONCE(di->watched_at, jiffies ?: 1);
	return err;
}

void dpc_unwatch(struct inode *inode)
{
	if (DPC_I(inode)->watched_at)
		ask_for_events(inode, false);
	WRITE_ONCE(DPC_I(inode)->watched_at, 0);
}

/* No file system hears that a watch has gone. Until we notice, peers pay for each write. */
static void unwatch_if_unused(struct inode *inode)
{
	struct dpc_inode *di = DPC_I(inode);

	guard(mutex)(&di->lock);
	if (!READ_ONCE(inode->i_fsnotify_mask) &&
	    time_after(jiffies, di->watched_at + ADDING_WATCH))
		dpc_unwatch(inode);
}

/* The kernel reports a deletion when the last user has gone, which may be long ago. */
static void report_deletion(struct inode *inode)
{
	struct dentry *alias;

	dpc_drop_deleted(inode);
	alias = d_find_any_alias(inode);
	/* Names that were once looked for in a folder would keep it in use. */
	if (alias)
		shrink_dcache_parent(alias);
	else
		fsnotify_inoderemove(inode);
	dput(alias);
}

/* The kernel wants the child's inode, which this node may not have, only for its watches. */
static void report_child(struct inode *dir, const struct qstr *name, u32 mask)
{
	static struct inode unwatched;

	fsnotify(mask | FS_EVENT_ON_CHILD, dir, FSNOTIFY_EVENT_INODE, dir, name, &unwatched, 0);
}

static void report(struct inode *inode, const struct dpc_event *event)
{
	struct qstr name = QSTR_INIT((const char *)(event + 1), event->len);
	u32 mask = event->mask;

	if (mask & FS_MOVE_SELF && S_ISDIR(inode->i_mode))
		dpc_follow_move(inode);
	if (mask & (FS_CREATE | FS_DELETE | FS_MOVE) && name.len)
		fsnotify_name(mask, inode, FSNOTIFY_EVENT_INODE, inode, &name, event->cookie);
	else if (name.len)
		report_child(inode, &name, mask);
	else if (mask & FS_DELETE_SELF)
		report_deletion(inode);
	else
		fsnotify_inode(inode, mask);
	unwatch_if_unused(inode);
}

void dpc_report_events(const void *events, size_t len)
{
	const struct dpc_event *event;

	for (size_t at = 0; at < len; at += sizeof(*event) + ALIGN(event->len + 1, 8)) {
		struct inode *inode;

		event = events + at;
		if (event->mask & FS_Q_OVERFLOW) {
			pr_warn("dpc: too many changes came at once, and inotify has lost some\n");
			continue;
		}
		inode = dpc_ilookup(event->file);
		if (inode)
			report(inode, event);
		iput(inode);
	}
}

static void report_copy(struct work_struct *work)
{
	struct events *copy = container_of(work, struct events, work);

	dpc_report_events(copy->words, flex_array_size(copy, words, copy->count));
	atomic_sub(struct_size(copy, words, copy->count), &copied_bytes);
	kfree(copy);
}

/*
 * The worker may wait for a program that waits for a later notice, so it gets a
 * copy. Once it is far behind, notices keep their buffers and hold the server back.
 */
void dpc_queue_events(struct dpc_notice_buffer *buffer)
{
	struct events *copy = NULL;
	size_t size = struct_size(copy, words, buffer->count);

	if (atomic_read(&copied_bytes) < MAX_COPIED)
		copy = kmalloc(size, GFP_NOWAIT | __GFP_NOWARN);
	if (!copy) {
		queue_work(event_workqueue, &buffer->work);
		return;
	}
	atomic_add(size, &copied_bytes);
	copy->count = buffer->count;
	memcpy(copy->words, buffer->frames, flex_array_size(copy, words, copy->count));
	INIT_WORK(&copy->work, report_copy);
	queue_work(event_workqueue, &copy->work);
	dpc_listen(buffer);
}

int dpc_events_init(void)
{
	event_workqueue = alloc_ordered_workqueue("dpc-events", 0);
	return event_workqueue ? 0 : -ENOMEM;
}
