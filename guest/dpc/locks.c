// SPDX-License-Identifier: GPL-2.0
/*
 * flock(), POSIX and open-file-description locks. The server decides. The kernel
 * keeps a copy of what this node holds, which is how it knows to unlock on close.
 */
#include <linux/filelock.h>
#include <linux/pid_namespace.h>

#include "dpc.h"

static DECLARE_WAIT_QUEUE_HEAD(waiters);
static atomic_t changes;

void dpc_locks_changed(void)
{
	atomic_inc(&changes);
	wake_up_all(&waiters);
}

static struct dpc_lock encode(struct file_lock *fl)
{
	unsigned int flags = fl->c.flc_flags;

	return (struct dpc_lock){
		.owner = (unsigned long)fl->c.flc_owner,
		.first = fl->fl_start,
		.last = fl->fl_end,
		.kind = fl->c.flc_type,
		.flags = (flags & FL_FLOCK ? DPC_LOCK_FLOCK : 0) |
			 (flags & FL_OFDLCK ? DPC_LOCK_OFD : 0) |
			 (flags & FL_SLEEP ? DPC_LOCK_WAIT : 0),
		.pid = flags & FL_OFDLCK ? -1 : fl->c.flc_pid,
	};
}

static int test_lock(struct inode *inode, struct file_lock *fl)
{
	struct dpc_lock lock = encode(fl);
	int ret = dpc_call(inode, DPC_OP_TEST_LOCK, .in = { DPC_ARG(lock) }, .out = DPC_ARG(lock));

	if (ret < 0)
		return ret;
	fl->c.flc_type = lock.kind;
	if (lock.kind != F_UNLCK) {
		fl->fl_start = lock.first;
		fl->fl_end = lock.last;
		/* The kernel passes on a number that is not positive as another machine's. */
		fl->c.flc_pid = lock.node == dpc_config.node || (s32)lock.pid < 0 ? lock.pid : 0;
		fl->c.flc_flags &= ~FL_OFDLCK;
	}
	return 0;
}

/* Urgent, because an unlock on close has no way to fail. */
static int ask(struct inode *inode, struct dpc_lock lock)
{
	return dpc_call(inode, DPC_OP_SET_LOCK, .in = { DPC_ARG(lock) }, .class = DPC_URGENT);
}

static int unlock(struct inode *inode, struct file_lock *fl)
{
	return locks_lock_inode_wait(inode, fl) ?: ask(inode, encode(fl));
}

/* flock() gives up the old lock while it waits, or two upgrades would wait for each other. */
static int drop_flock(struct inode *inode, struct file_lock *fl)
{
	unsigned char type = fl->c.flc_type;
	int err;

	fl->c.flc_type = F_UNLCK;
	err = unlock(inode, fl);
	fl->c.flc_type = type;
	return err;
}

static int set_lock(struct inode *inode, struct file_lock *fl)
{
	bool may_hold_flock = fl->c.flc_flags & FL_FLOCK;
	int err;

	for (;;) {
		int seen = atomic_read(&changes);

		err = ask(inode, encode(fl));
		if (err != -EAGAIN || !(fl->c.flc_flags & FL_SLEEP))
			break;
		err = may_hold_flock ? drop_flock(inode, fl) : 0;
		may_hold_flock = false;
		err = err ?: wait_event_interruptible(waiters, atomic_read(&changes) != seen);
		if (err) {
			struct dpc_lock wish = encode(fl);

			wish.flags |= DPC_LOCK_CANCEL;
			ask(inode, wish);
			return err;
		}
	}
	if (err)
		return err;

	/* A local holder that has just downgraded may not have updated the copy yet. */
	fl->c.flc_flags |= FL_SLEEP;
	err = locks_lock_inode_wait(inode, fl);
	if (err) {
		fl->c.flc_type = F_UNLCK;
		unlock(inode, fl);
	}
	return err;
}

int dpc_lock(struct file *file, int cmd, struct file_lock *fl)
{
	struct inode *inode = file_inode(file);

	if (IS_GETLK(cmd))
		return test_lock(inode, fl);
	/* The next holder must find what was written under the lock. */
	dpc_merge(inode);
	return lock_is_unlock(fl) ? unlock(inode, fl) : set_lock(inode, fl);
}
