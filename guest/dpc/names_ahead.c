// SPDX-License-Identifier: GPL-2.0
/*
 * Looking names up ahead. A program that has found several files in a small folder
 * mostly wants the others too, so a worker gets them with one request.
 */
#include <linux/slab.h>

#include "dpc.h"

#define LOOKUPS_BEFORE	3
#define SMALL_FOLDER	SZ_4K

struct names_ahead {
	struct work_struct work;
	struct dentry *parent;
};

/* Caches an entry that was asked for at @time, unless its name is cached or has changed. */
static void add_name(struct dentry *parent, const struct fuse_direntplus *plus, u64 time)
{
	struct qstr name = QSTR_INIT(plus->dirent.name, plus->dirent.namelen);
	const struct fuse_entry_out *entry = &plus->entry_out;
	struct inode *dir = d_inode(parent), *inode;
	DECLARE_WAIT_QUEUE_HEAD_ONSTACK(waiters);
	struct dentry *dentry;

	/* A folder's dentry could be elsewhere, and would be moved. */
	if (S_ISDIR(entry->attr.mode) || IS_DEADDIR(dir) ||
	    !dpc_unchanged(dpc_clock_slot(DPC_I(dir)->nodeid, name.name, name.len), time)) {
		dpc_forget(entry->nodeid, 1);
		return;
	}
	inode = dpc_iget(dir->i_sb, entry->nodeid, &entry->attr, time);
	if (IS_ERR(inode))
		return;
	name.hash = full_name_hash(parent, name.name, name.len);
	dentry = dpc_alloc_parallel(parent, &name, &waiters);
	if (!IS_ERR(dentry) && d_in_lookup(dentry)) {
		dpc_date(dentry, dir, &name, time);
		d_add(dentry, inode);
	} else {
		iput(inode);
	}
	if (!IS_ERR(dentry))
		dput(dentry);
}

static void look_ahead(struct work_struct *work)
{
	struct names_ahead *ahead = container_of(work, struct names_ahead, work);
	struct fuse_read_in arg = { .size = DPC_LISTING_SIZE, .flags = O_NOATIME };
	void *listing = kvmalloc(DPC_LISTING_SIZE, GFP_KERNEL);
	struct inode *dir = d_inode(ahead->parent);
	const struct fuse_direntplus *plus;
	u64 time = dpc_now();
	int len = 0;

	if (listing)
		len = dpc_call(dir, FUSE_READDIRPLUS, .in = { DPC_ARG(arg) },
			       .out = { listing, DPC_LISTING_SIZE });
	inode_lock_shared(dir);
	for (int at = 0; len - at > (int)sizeof(*plus); at += FUSE_DIRENTPLUS_SIZE(plus)) {
		plus = listing + at;
		if (plus->entry_out.nodeid)
			add_name(ahead->parent, plus, time);
	}
	inode_unlock_shared(dir);
	kvfree(listing);
	dput(ahead->parent);
	kfree(ahead);
}

/* The lookup of @dentry has found a regular file. */
void dpc_note_found(struct inode *dir, struct dentry *dentry)
{
	struct names_ahead *ahead;

	if (xadd(&DPC_I(dir)->files_found, 1) != LOOKUPS_BEFORE - 1 ||
	    i_size_read(dir) > SMALL_FOLDER)
		return;
	ahead = kmalloc(sizeof(*ahead), GFP_KERNEL);
	if (!ahead)
		return;
	ahead->parent = dget_parent(dentry);
	INIT_WORK(&ahead->work, look_ahead);
	queue_work(system_dfl_wq, &ahead->work);
}
