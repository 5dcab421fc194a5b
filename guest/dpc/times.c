// SPDX-License-Identifier: GPL-2.0
/*
 * The times of reads and writes. They go into the file's cells, where the server
 * finds them. It takes a request only if a peer has the old ones cached.
 *
 * They come from the fine clock: the nodes' ticks are not in step, so with the
 * coarse one a later write could get an earlier time.
 */
#include <linux/timekeeping.h>

#include "dpc.h"

static void set_write_time(struct inode *inode, struct timespec64 time)
{
	inode_set_mtime_to_ts(inode, inode_set_ctime_to_ts(inode, time));
}

/* The inode has just got its times from the server, which may have missed our latest. */
void dpc_show_own_times(struct inode *inode)
{
	struct timespec64 changed = inode_get_ctime(inode), written;
	struct dpc_cells *cells = &DPC_I(inode)->cells;
	u64 read_at, written_at;

	smp_mb(); /* Whoever stores to a cell after this also sets the inode after us. */
	read_at = READ_ONCE(cells->read_at);
	written_at = READ_ONCE(cells->written_at);
	written = ns_to_timespec64(written_at);
	if (written_at && timespec64_compare(&written, &changed) > 0)
		set_write_time(inode, written);
	if (read_at)
		inode_set_atime_to_ts(inode, ns_to_timespec64(read_at));
}

/* Comes after the pages are dirty, and before dpc_touch(). */
void dpc_note_write(struct inode *inode)
{
	struct timespec64 now;

	ktime_get_real_ts64(&now);
	xchg(&DPC_I(inode)->cells.written_at, timespec64_to_ns(&now));
	set_write_time(inode, now);
}

void dpc_note_read(struct inode *inode)
{
	struct timespec64 now;

	ktime_get_real_ts64(&now);
	xchg(&DPC_I(inode)->cells.read_at, timespec64_to_ns(&now));
	inode_set_atime_to_ts(inode, now);
}

/*
 * Tells the server of news in the cells if a peer waits for them, and of @event if
 * a peer may be watching. The cells were set by xchg(), which is a barrier.
 */
void dpc_touch(struct inode *inode, u32 event)
{
	struct dpc_inode *di = DPC_I(inode);
	u64 watches = READ_ONCE(dpc_clock->header.watches);
	bool may_be_watched = event && watches && watches != READ_ONCE(di->unwatched_at);
	u32 is_watched = false;

	if (!may_be_watched && !READ_ONCE(di->cells.waiters))
		return;
	dpc_call(inode, DPC_OP_TOUCH, .in = { DPC_ARG(event) }, .out = DPC_ARG(is_watched),
		 .class = DPC_URGENT);
	if (event && !is_watched)
		WRITE_ONCE(di->unwatched_at, watches);
}
