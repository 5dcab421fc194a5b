// SPDX-License-Identifier: GPL-2.0
/*
 * Reading ahead. A reader that misses in order gets an ever larger window. Once
 * it is a stream, a worker fetches the next window while it copies this one.
 *
 * An open file's f_ra has the first page that was not asked for, and the window.
 */
#include <linux/memcontrol.h>
#include <linux/mm.h>
#include <linux/sched/mm.h>

#include "dpc.h"

/* What a reader that may be sequential is given to start with. */
#define FIRST_WINDOW	16

static void fetch_window(struct work_struct *work)
{
	struct dpc_inode *di = container_of(work, struct dpc_inode, ahead.work);
	struct mem_cgroup *own = set_active_memcg(di->ahead.memcg);
	pgoff_t index = di->ahead.index, end = index + atomic_read(&di->ahead.count);

	/* Where it stops, the reader will miss, and hear of any error. */
	while (index < end && index < PFN_UP(i_size_read(&di->vfs))) {
		int granted = dpc_fetch(&di->vfs, index, end - index);

		if (granted <= 0)
			break;
		index += granted;
	}
	mem_cgroup_put(set_active_memcg(own));
	atomic_set_release(&di->ahead.count, 0);
	iput(&di->vfs);
}

void dpc_ahead_set_up(struct dpc_ahead *ahead)
{
	INIT_WORK(&ahead->work, fetch_window);
}

/* A reader has come as far as @index. This never sleeps. */
void dpc_read_ahead(struct file *file, pgoff_t index)
{
	struct inode *inode = file_inode(file);
	struct dpc_ahead *ahead = &DPC_I(inode)->ahead;
	struct file_ra_state *ra = &file->f_ra;
	pgoff_t start = READ_ONCE(ra->start);

	if (ra->size < DPC_MAX_FILL || start - index > DPC_MAX_FILL || !dpc_uses(DPC_TRACKING) ||
	    start >= PFN_UP(i_size_read(inode)) || atomic_cmpxchg(&ahead->count, 0, DPC_MAX_FILL))
		return;
	ahead->index = start;
	ahead->memcg = get_mem_cgroup_from_mm(current->mm);
	WRITE_ONCE(ra->start, start + DPC_MAX_FILL);
	ihold(inode);
	queue_work(dpc_stream_workqueue, &ahead->work);
}

/* A miss by a reader that wants @wanted pages. It must look for them again. */
int dpc_fetch_ahead(struct file *file, pgoff_t index, unsigned long wanted)
{
	struct inode *inode = file_inode(file);
	struct dpc_ahead *ahead = &DPC_I(inode)->ahead;
	struct file_ra_state *ra = &file->f_ra;
	unsigned int window = min(wanted, DPC_MAX_FILL);
	bool in_order = !index || index == ra->start ||
			(ra->size == DPC_MAX_FILL && ra->start - index <= 2 * DPC_MAX_FILL);
	int granted;

	if (index - READ_ONCE(ahead->index) < atomic_read(&ahead->count)) {
		flush_work(&ahead->work);
		if (dpc_is_cached(inode, index))
			return 0;
	}
	if (!(file->f_mode & FMODE_RANDOM) && in_order)
		window = clamp(4 * max(ra->size, window), FIRST_WINDOW, DPC_MAX_FILL);
	granted = dpc_fetch(inode, index, window);
	if (granted > 0) {
		ra->start = index + granted;
		ra->size = window;
	}
	return min(granted, 0);
}
