// SPDX-License-Identifier: GPL-2.0
/*
 * Names. A dentry, positive or negative, keeps the time at which it was looked
 * up in d_time, and its slot of the change clock in d_fsdata.
 */
#include <linux/namei.h>
#include <linux/posix_acl.h>
#include <linux/slab.h>

#include "dpc.h"

void dpc_date(struct dentry *dentry, struct inode *dir, const struct qstr *name, u64 time)
{
	unsigned long slot = dpc_clock_slot(DPC_I(dir)->nodeid, name->name, name->len);

	WRITE_ONCE(dentry->d_fsdata, (void *)slot);
	/* Pairs with dpc_name_holds(). */
	smp_store_release(&dentry->d_time, time);
}

/*
 * Sends a request that names a file, and returns its inode. If the request itself
 * has moved the clock, the server may know a later @time at which the answer held.
 */
static struct inode *ask_entry(struct inode *dir, struct dpc_request request, u64 *time)
{
	struct fuse_entry_out entry;
	int ret;

	request.nodeid = DPC_I(dir)->nodeid;
	request.out = (struct kvec)DPC_ARG(entry);
	ret = dpc_send(&request);
	if (ret < 0)
		return ERR_PTR(ret);
	*time = max(*time, entry.attr_valid);
	return dpc_iget(dir->i_sb, entry.nodeid, &entry.attr, *time);
}

/* Returns NULL if there is no such name. */
static struct inode *look_up(struct inode *dir, const struct qstr *name, u64 time)
{
	struct dpc_request request = {
		.opcode = FUSE_LOOKUP,
		.in = { dpc_name(name) },
	};
	struct inode *inode = ask_entry(dir, request, &time);

	return inode == ERR_PTR(-ENOENT) ? NULL : inode;
}

bool dpc_name_holds(struct dentry *dentry)
{
	/* Pairs with dpc_date(). */
	u64 time = smp_load_acquire(&dentry->d_time);

	return dpc_unchanged((unsigned long)READ_ONCE(dentry->d_fsdata), time);
}

static int dpc_revalidate(REVALIDATE_FIRST struct dentry *dentry, unsigned int flags)
{
	struct name_snapshot name;
	struct dentry *parent;
	struct inode *inode;
	int valid;
	u64 time;

	if (!(flags & LOOKUP_REVAL) && dpc_name_holds(dentry))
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
			dpc_date(dentry, d_inode(parent), &name.name, time);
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
	if (!IS_ERR_OR_NULL(inode) && S_ISREG(inode->i_mode))
		dpc_note_found(dir, dentry);
	dpc_date(dentry, dir, &dentry->d_name, time);
	return d_splice_alias(inode, dentry);
}

/* Gives @dentry the @inode that has its name as of @time. */
static int instantiate(struct inode *dir, struct dentry *dentry, struct inode *inode, u64 time)
{
	struct dentry *alias;

	if (IS_ERR(inode))
		return PTR_ERR(inode);
	/* A peer may have moved a new folder already, and we may have met it there. */
	d_drop(dentry);
	dpc_date(dentry, dir, &dentry->d_name, time);
	alias = d_splice_alias(inode, dentry);
	if (IS_ERR(alias))
		return PTR_ERR(alias);
	dput(alias);
	return 0;
}

/* Sends a request that makes the name of @dentry. */
static int make(struct inode *dir, struct dentry *dentry, struct dpc_request request)
{
	u64 time = dpc_now();
	struct inode *inode = ask_entry(dir, request, &time);

	return instantiate(dir, dentry, inode, time);
}

/* Makes a file of a type that has permissions. They come from the umask, or the folder's ACL. */
static struct inode *make_inode(struct inode *dir, struct dpc_request request, umode_t mode,
				u32 *mode_arg, u64 *time)
{
	struct posix_acl *default_acl, *acl;
	struct inode *inode;
	int err;

	err = posix_acl_create(dir, &mode, &default_acl, &acl);
	if (err)
		return ERR_PTR(err);
	*mode_arg = mode;
	*time = dpc_now();
	inode = ask_entry(dir, request, time);
	/* The store has no place for the ACL of a FIFO or a socket. */
	if (!IS_ERR(inode) && acl && !S_ISFIFO(mode) && !S_ISSOCK(mode))
		err = dpc_store_acl(inode, acl, ACL_TYPE_ACCESS);
	if (!IS_ERR(inode) && default_acl)
		err = err ?: dpc_store_acl(inode, default_acl, ACL_TYPE_DEFAULT);
	posix_acl_release(default_acl);
	posix_acl_release(acl);
	if (err)
		iput(inode);
	return err ? ERR_PTR(err) : inode;
}

static int dpc_mknod(struct mnt_idmap *idmap, struct inode *dir, struct dentry *dentry,
		     umode_t mode, dev_t device)
{
	struct fuse_mknod_in arg = { .rdev = new_encode_dev(device) };
	struct dpc_request request = {
		.opcode = FUSE_MKNOD,
		.in = { DPC_ARG(arg), dpc_name(&dentry->d_name) },
	};
	u64 time = 0;
	struct inode *inode = make_inode(dir, request, mode, &arg.mode, &time);

	return instantiate(dir, dentry, inode, time);
}

static MKDIR_TYPE dpc_mkdir(struct mnt_idmap *idmap, struct inode *dir, struct dentry *dentry,
			    umode_t mode)
{
	struct fuse_mkdir_in arg = {};
	struct dpc_request request = {
		.opcode = FUSE_MKDIR,
		.in = { DPC_ARG(arg), dpc_name(&dentry->d_name) },
	};
	u64 time = 0;
	struct inode *inode = make_inode(dir, request, mode | S_IFDIR, &arg.mode, &time);

	return mkdir_result(instantiate(dir, dentry, inode, time));
}

static int dpc_create(struct mnt_idmap *idmap, struct inode *dir, struct dentry *dentry,
		      CREATE_REST)
{
	return dpc_mknod(idmap, dir, dentry, mode | S_IFREG, 0);
}

static int dpc_tmpfile(struct mnt_idmap *idmap, struct inode *dir, struct file *file, umode_t mode)
{
	struct fuse_create_in arg = { .flags = O_RDWR };
	struct dpc_request request = {
		.opcode = FUSE_TMPFILE,
		.in = { DPC_ARG(arg), dpc_name(&file->f_path.dentry->d_name) },
	};
	u64 time;
	struct inode *inode = make_inode(dir, request, mode, &arg.mode, &time);

	if (IS_ERR(inode))
		return PTR_ERR(inode);
	/* d_tmpfile() takes a link away. */
	set_nlink(inode, 1);
	d_tmpfile(file, inode);
	return finish_open_simple(file, 0);
}

/*
 * Without O_EXCL, losing a race with a peer to make the file means opening the
 * peer's. A file that is to be empty is mostly new, so it is not looked up first.
 */
static int dpc_atomic_open(struct inode *dir, struct dentry *dentry, struct file *file,
			   unsigned int flags, umode_t mode)
{
	bool may_create = flags & O_CREAT;
	bool is_guess = may_create && flags & (O_EXCL | O_TRUNC) && d_in_lookup(dentry);
	bool seems_absent = is_guess || !d_in_lookup(dentry);
	struct dentry *alias;
	int err;

	for (;; seems_absent = is_guess = false) {
		alias = seems_absent ? NULL : dpc_lookup(dir, dentry, 0);
		if (IS_ERR(alias))
			return PTR_ERR(alias);
		if (alias || d_really_is_positive(dentry) || !may_create)
			return finish_no_open(file, alias);

		err = dpc_mknod(&nop_mnt_idmap, dir, dentry, S_IFREG | (mode & S_IALLUGO), 0);
		if (!err || d_really_is_positive(dentry) ||
		    (!is_guess && (err != -EEXIST || flags & O_EXCL)))
			break;
		d_drop(dentry);
	}
	if (err)
		return err;
	file->f_mode |= FMODE_CREATED;
	return finish_no_open(file, NULL);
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

/*
 * Link counts need no care: the clock moves, and a last link brings a notice. But
 * the kernel is about to decide from the count whether a watch hears of a deletion.
 */
static int lose_name(struct dentry *dentry, int err)
{
	struct inode *inode = d_inode(dentry);

	if (!err && inode && READ_ONCE(DPC_I(inode)->watched_at))
		dpc_refresh(inode);
	return err;
}

static int dpc_unlink(struct inode *dir, struct dentry *dentry)
{
	return lose_name(dentry, dpc_call(dir, FUSE_UNLINK, .in = { dpc_name(&dentry->d_name) }));
}

static int dpc_rmdir(struct inode *dir, struct dentry *dentry)
{
	return lose_name(dentry, dpc_call(dir, FUSE_RMDIR, .in = { dpc_name(&dentry->d_name) }));
}

static int dpc_rename(struct mnt_idmap *idmap, struct inode *old_dir, struct dentry *old,
		      struct inode *new_dir, struct dentry *new, unsigned int flags)
{
	struct fuse_rename2_in arg = { .newdir = DPC_I(new_dir)->nodeid, .flags = flags };
	int err;

	err = dpc_call(old_dir, FUSE_RENAME2,
		       .in = { DPC_ARG(arg), dpc_name(&old->d_name), dpc_name(&new->d_name) });
	return lose_name(new, err);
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
	.tmpfile = dpc_tmpfile,
	.permission = dpc_permission,
	.getattr = dpc_getattr,
	.setattr = dpc_setattr,
	.listxattr = dpc_listxattr,
	.get_inode_acl = dpc_get_acl,
	.set_acl = dpc_set_acl,
};

/*
 * An entry with no name ends the listing. The open folder's private word keeps its
 * position, which spares the call that finds nothing more a request.
 */
static int dpc_iterate(struct file *file, struct dir_context *ctx)
{
	struct fuse_read_in arg = {
		.offset = ctx->pos,
		.size = DPC_LISTING_SIZE,
		.flags = O_NOATIME,
	};
	struct fuse_dirent *entry;
	void *listing;
	int len;

	if (ctx->pos && ctx->pos == (long)xchg(&file->private_data, NULL))
		return 0;
	listing = kvmalloc(DPC_LISTING_SIZE, GFP_KERNEL);
	if (!listing)
		return -ENOMEM;
	len = dpc_call(file_inode(file), FUSE_READDIR, .in = { DPC_ARG(arg) },
		       .out = { listing, DPC_LISTING_SIZE });
	for (int at = 0; at < len; at += FUSE_DIRENT_SIZE(entry)) {
		entry = listing + at;
		if (!entry->namelen)
			file->private_data = (void *)(long)ctx->pos;
		if (!entry->namelen ||
		    !dir_emit(ctx, entry->name, entry->namelen, entry->ino, entry->type))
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
	.setlease = NO_LEASES,
};
