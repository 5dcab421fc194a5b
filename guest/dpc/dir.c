// SPDX-License-Identifier: GPL-2.0
/*
 * Names. A dentry, positive or negative, keeps the time at which it was looked
 * up in d_time, and its slot of the change clock in d_fsdata.
 */
#include <linux/namei.h>
#include <linux/slab.h>

#include "dpc.h"

#define LISTING_SIZE	(SZ_16K - 256)

static void date(struct dentry *dentry, struct inode *dir, const struct qstr *name, u64 time)
{
	unsigned long slot = dpc_clock_slot(DPC_I(dir)->nodeid, name->name, name->len);

	WRITE_ONCE(dentry->d_fsdata, (void *)slot);
	/* Pairs with dpc_revalidate(). */
	smp_store_release(&dentry->d_time, time);
}

/* Sends a request that names a file. Returns its inode. */
static struct inode *ask_entry(struct inode *dir, struct dpc_request request, u64 time)
{
	struct fuse_entry_out entry;
	int ret;

	request.nodeid = DPC_I(dir)->nodeid;
	request.out = (struct kvec)DPC_ARG(entry);
	ret = dpc_send(&request);
	return ret < 0 ? ERR_PTR(ret) : dpc_iget(dir->i_sb, entry.nodeid, &entry.attr, time);
}

/* Returns NULL if there is no such name. */
static struct inode *look_up(struct inode *dir, const struct qstr *name, u64 time)
{
	struct dpc_request request = {
		.opcode = FUSE_LOOKUP,
		.in = { dpc_name(name) },
	};
	struct inode *inode = ask_entry(dir, request, time);

	return inode == ERR_PTR(-ENOENT) ? NULL : inode;
}

static int dpc_revalidate(struct dentry *dentry, unsigned int flags)
{
	/* Pairs with date(). */
	u64 time = smp_load_acquire(&dentry->d_time);
	unsigned long slot = (unsigned long)READ_ONCE(dentry->d_fsdata);
	struct name_snapshot name;
	struct dentry *parent;
	struct inode *inode;
	int valid;

	if (!(flags & LOOKUP_REVAL) && dpc_unchanged(slot, time))
		return 1;
	if (flags & LOOKUP_RCU)
		return -ECHILD;

	time = dpc_now();
	parent = dget_parent(dentry);
	take_dentry_name_snapshot(&name, dentry);
	inode = look_up(d_inode(parent), &name.name, time);
	if (IS_ERR(inode)) {
		valid = PTR_ERR(inode) == -ENOMEM ? -ENOMEM : 0;
	} else {
		valid = inode == d_inode(dentry);
		if (valid)
			date(dentry, d_inode(parent), &name.name, time);
		iput(inode);
	}
	release_dentry_name_snapshot(&name);
	dput(parent);
	return valid;
}

/* The dentry of a deleted file would hold its pages and its space in the store. */
static int dpc_delete(const struct dentry *dentry)
{
	return d_really_is_positive(dentry) && !d_inode(dentry)->i_nlink;
}

const struct dentry_operations dpc_dentry_operations = {
	.d_revalidate = dpc_revalidate,
	.d_delete = dpc_delete,
};

static struct dentry *dpc_lookup(struct inode *dir, struct dentry *dentry, unsigned int flags)
{
	u64 time = dpc_now();
	struct inode *inode;

	if (dentry->d_name.len > NAME_MAX)
		return ERR_PTR(-ENAMETOOLONG);
	inode = look_up(dir, &dentry->d_name, time);
	date(dentry, dir, &dentry->d_name, time);
	return d_splice_alias(inode, dentry);
}

/* Sends a request that makes the name of @dentry. */
static int make(struct inode *dir, struct dentry *dentry, struct dpc_request request)
{
	struct inode *inode = ask_entry(dir, request, dpc_now());
	struct dentry *alias;

	if (IS_ERR(inode))
		return PTR_ERR(inode);
	/* A peer may have moved a new folder already, and we may have met it there. */
	d_drop(dentry);
	alias = d_splice_alias(inode, dentry);
	if (IS_ERR(alias))
		return PTR_ERR(alias);
	dput(alias);
	return 0;
}

static int dpc_mknod(struct mnt_idmap *idmap, struct inode *dir, struct dentry *dentry,
		     umode_t mode, dev_t device)
{
	struct fuse_mknod_in arg = { .mode = mode, .rdev = new_encode_dev(device) };

	return make(dir, dentry, (struct dpc_request){
		.opcode = FUSE_MKNOD, .in = { DPC_ARG(arg), dpc_name(&dentry->d_name) } });
}

static int dpc_create(struct mnt_idmap *idmap, struct inode *dir, struct dentry *dentry,
		      umode_t mode, bool exclusive)
{
	return dpc_mknod(idmap, dir, dentry, mode | S_IFREG, 0);
}

/* Without O_EXCL, losing a race with a peer to make the file means opening the peer's. */
static int dpc_atomic_open(struct inode *dir, struct dentry *dentry, struct file *file,
			   unsigned int flags, umode_t mode)
{
	bool known_absent = !d_in_lookup(dentry);
	struct dentry *alias;
	int err;

	for (;; known_absent = false) {
		alias = known_absent ? NULL : dpc_lookup(dir, dentry, 0);
		if (IS_ERR(alias))
			return PTR_ERR(alias);
		if (alias || d_really_is_positive(dentry) || !(flags & O_CREAT))
			return finish_no_open(file, alias);

		err = dpc_create(&nop_mnt_idmap, dir, dentry, mode & S_IALLUGO, true);
		if (err != -EEXIST || flags & O_EXCL)
			break;
		d_drop(dentry);
	}
	if (err)
		return err;
	file->f_mode |= FMODE_CREATED;
	return finish_no_open(file, NULL);
}

static int dpc_mkdir(struct mnt_idmap *idmap, struct inode *dir, struct dentry *dentry,
		     umode_t mode)
{
	struct fuse_mkdir_in arg = { .mode = mode };

	return make(dir, dentry, (struct dpc_request){
		.opcode = FUSE_MKDIR, .in = { DPC_ARG(arg), dpc_name(&dentry->d_name) } });
}

static int dpc_symlink(struct mnt_idmap *idmap, struct inode *dir, struct dentry *dentry,
		       const char *target)
{
	return make(dir, dentry, (struct dpc_request){
		.opcode = FUSE_SYMLINK,
		.in = { dpc_name(&dentry->d_name), DPC_STRING(target, strlen(target)) } });
}

static int dpc_link(struct dentry *old, struct inode *dir, struct dentry *dentry)
{
	struct fuse_link_in arg = { .oldnodeid = DPC_I(d_inode(old))->nodeid };

	return make(dir, dentry, (struct dpc_request){
		.opcode = FUSE_LINK, .in = { DPC_ARG(arg), dpc_name(&dentry->d_name) } });
}

/* Link counts need no care here: the clock moves, and a last link brings a notice. */
static int dpc_unlink(struct inode *dir, struct dentry *dentry)
{
	return dpc_call(dir, FUSE_UNLINK, .in = { dpc_name(&dentry->d_name) });
}

static int dpc_rmdir(struct inode *dir, struct dentry *dentry)
{
	return dpc_call(dir, FUSE_RMDIR, .in = { dpc_name(&dentry->d_name) });
}

static int dpc_rename(struct mnt_idmap *idmap, struct inode *old_dir, struct dentry *old,
		      struct inode *new_dir, struct dentry *new, unsigned int flags)
{
	struct fuse_rename2_in arg = { .newdir = DPC_I(new_dir)->nodeid, .flags = flags };

	return dpc_call(old_dir, FUSE_RENAME2,
			.in = { DPC_ARG(arg), dpc_name(&old->d_name), dpc_name(&new->d_name) });
}

const struct inode_operations dpc_dir_inode_operations = {
	.lookup = dpc_lookup,
	.atomic_open = dpc_atomic_open,
	.create = dpc_create,
	.mknod = dpc_mknod,
	.mkdir = dpc_mkdir,
	.symlink = dpc_symlink,
	.link = dpc_link,
	.unlink = dpc_unlink,
	.rmdir = dpc_rmdir,
	.rename = dpc_rename,
	.permission = dpc_permission,
	.getattr = dpc_getattr,
	.setattr = dpc_setattr,
	.listxattr = dpc_listxattr,
};

static int dpc_iterate(struct file *file, struct dir_context *ctx)
{
	struct fuse_read_in arg = { .offset = ctx->pos, .size = LISTING_SIZE };
	void *listing = kvmalloc(LISTING_SIZE, GFP_KERNEL);
	struct fuse_dirent *entry;
	int len;

	if (!listing)
		return -ENOMEM;
	len = dpc_call(file_inode(file), FUSE_READDIR, .in = { DPC_ARG(arg) },
		       .out = { listing, LISTING_SIZE });
	for (int at = 0; at < len; at += FUSE_DIRENT_SIZE(entry)) {
		entry = listing + at;
		if (!dir_emit(ctx, entry->name, entry->namelen, entry->ino, entry->type))
			break;
		ctx->pos = entry->off;
	}
	kvfree(listing);
	return min(len, 0);
}

/* Positions are the host's cookies, which may be larger than any file. */
static loff_t dpc_dir_llseek(struct file *file, loff_t offset, int whence)
{
	return generic_file_llseek_size(file, offset, whence, LLONG_MAX, LLONG_MAX);
}

static int dpc_dir_fsync(struct file *file, loff_t start, loff_t end, int data_only)
{
	struct fuse_fsync_in arg = {};

	return dpc_call(file_inode(file), FUSE_FSYNCDIR, .in = { DPC_ARG(arg) });
}

const struct file_operations dpc_dir_operations = {
	.owner = THIS_MODULE,
	.llseek = dpc_dir_llseek,
	.read = generic_read_dir,
	.iterate_shared = dpc_iterate,
	.fsync = dpc_dir_fsync,
	.lock = dpc_lock,
	.flock = dpc_lock,
	.setlease = simple_nosetlease,
};
