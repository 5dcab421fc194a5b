// SPDX-License-Identifier: GPL-2.0
/*
 * Folders that a peer has moved. For ".." and getcwd() the kernel follows its own
 * dentries, and asks no file system. Looking the new path up moves the dentry.
 */
#include <linux/namei.h>
#include <linux/slab.h>

#include "dpc.h"

/* The kernel will not move a dentry while a rename or its old folder is busy. */
#define MAX_TRIES	HZ

struct move {
	struct work_struct work;
	struct inode *dir;
};

static bool is_in_place(struct inode *dir)
{
	struct dentry *dentry = d_find_any_alias(dir);
	bool holds = !dentry || IS_ROOT(dentry) || dpc_name_holds(dentry);

	dput(dentry);
	return holds;
}

/* @names follow one another, each with its zero. */
static int walk(const char *names, size_t len)
{
	struct dentry *dentry = dget(dpc_super->s_root);

	for (const char *name = names; name < names + len && *name; name += strlen(name) + 1) {
		struct dentry *parent = dentry;

		dentry = ERR_PTR(-ENOTDIR);
		if (d_can_lookup(parent))
			dentry = dpc_look_up(name, parent, strlen(name));
		dput(parent);
		if (IS_ERR(dentry))
			return PTR_ERR(dentry);
	}
	dput(dentry);
	return 0;
}

/* A folder that has been deleted has no path, and stays where it was. */
static void follow(struct work_struct *work)
{
	char *names __free(kfree) = kmalloc(PATH_MAX, GFP_KERNEL);
	struct inode *dir = container_of(work, struct move, work)->dir;

	for (int tries = 0; names && tries < MAX_TRIES; tries++) {
		int len = dpc_call(dir, DPC_OP_PATH, .out = { names, PATH_MAX });

		if (len < 0 || walk(names, len) != -ESTALE)
			return;
		schedule_timeout_uninterruptible(1);
	}
}

/* The caller holds no lock of any folder. A worker walks, since the caller may lack the right. */
void dpc_follow_move(struct inode *dir)
{
	struct work_struct *running = current_work();
	struct move move = { .dir = dir };

	if ((running && running->func == follow) || is_in_place(dir))
		return;
	INIT_WORK_ONSTACK(&move.work, follow);
	queue_work(system_dfl_wq, &move.work);
	flush_work(&move.work);
	destroy_work_on_stack(&move.work);
}
