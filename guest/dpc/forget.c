// SPDX-License-Identifier: GPL-2.0
/*
 * Telling the server of inodes that have gone. That is done in batches, and soon,
 * since they hold space in the store and a round may be waiting for one.
 */
#include <linux/workqueue.h>

#include "dpc.h"

#define BATCH	(DPC_MAX_DETACH + 1)

static DEFINE_MUTEX(lock);

static struct fuse_forget_one forgotten[BATCH];
static unsigned int nr_forgotten;

/* Those of them that were attached. The server writes to their memory until it has heard. */
static struct dpc_inode *attached[BATCH];
static u64 attached_ids[BATCH];
static unsigned int nr_attached;
static bool has_writer;

static void send_detach(void)
{
	/* Dirty pages must be known before their writer has left. */
	if (has_writer)
		dpc_report_removed();
	has_writer = false;
	dpc_send(&(struct dpc_request){
		.opcode = DPC_OP_DETACH,
		.nodeid = attached_ids[0],
		.in = { { attached_ids + 1, (nr_attached - 1) * sizeof(u64) } },
		.class = DPC_URGENT,
	});
	/* A server that has not answered may still write to them, so they are never freed. */
	for (; nr_attached; nr_attached--) {
		if (!dpc_is_cut_off())
			dpc_put_memory(attached[nr_attached - 1]);
	}
}

static void send_batch(void)
{
	struct fuse_batch_forget_in arg = { .count = nr_forgotten };
	struct dpc_request request = {
		.opcode = FUSE_BATCH_FORGET,
		.in = { DPC_ARG(arg), { forgotten, nr_forgotten * sizeof(*forgotten) } },
		.class = DPC_WRITE_OUT,
	};

	lockdep_assert_held(&lock);
	if (nr_attached)
		send_detach();
	if (nr_forgotten)
		dpc_send(&request);
	nr_forgotten = 0;
}

static void send_soon(struct work_struct *work)
{
	guard(mutex)(&lock);
	send_batch();
}

static DECLARE_DELAYED_WORK(send_work, send_soon);

static void add(u64 nodeid, u64 lookups)
{
	forgotten[nr_forgotten++] = (struct fuse_forget_one){ nodeid, lookups };
	if (nr_forgotten == BATCH)
		send_batch();
	else
		queue_delayed_work(system_dfl_wq, &send_work, 1);
}

/* Gives back references that no inode has taken over. */
void dpc_forget(u64 nodeid, u64 lookups)
{
	guard(mutex)(&lock);
	add(nodeid, lookups);
}

void dpc_forget_inode(struct dpc_inode *di)
{
	guard(mutex)(&lock);
	if (di->attached) {
		refcount_inc(&di->memory_users);
		has_writer |= di->writer;
		attached_ids[nr_attached] = di->nodeid;
		attached[nr_attached++] = di;
	}
	add(di->nodeid, atomic64_read(&di->lookups));
}

/* A file's new inode must not be attached before its old one is detached. */
void dpc_finish_detach(u64 nodeid)
{
	guard(mutex)(&lock);
	for (unsigned int i = 0; i < nr_attached; i++) {
		if (attached_ids[i] == nodeid)
			send_detach();
	}
}
