// SPDX-License-Identifier: GPL-2.0
/* Inodes and their attributes, which are cached until the change clock says otherwise. */
#include <linux/fs.h>
#include <linux/io.h>
#include <linux/posix_acl.h>
#include <linux/ptrace.h>
#include <linux/sched/task_stack.h>
#include <linux/slab.h>
#include <asm/syscall.h>

#include "dpc.h"

static void apply_permissions(struct inode *inode, const struct fuse_attr *attr)
{
	inode->i_mode = attr->mode;
	i_uid_write(inode, attr->uid);
	i_gid_write(inode, attr->gid);
	WRITE_ONCE(DPC_I(inode)->attr_flags, attr->flags);
	if (is_sxid(attr->mode) || attr->flags & DPC_ATTR_PRIVILEGED)
		inode->i_flags &= ~S_NOSEC;
}

/* Takes on attributes that were asked for at @time, unless it has newer ones. */
static void apply(struct inode *inode, const struct fuse_attr *attr, u64 time)
{
	struct dpc_inode *di = DPC_I(inode);

	guard(mutex)(&di->lock);
	if (time < di->attr_time)
		return;

	inode->i_ino = attr->ino;
	apply_permissions(inode, attr);
	set_nlink(inode, attr->nlink);
	inode->i_blocks = attr->blocks;
	di->attr_size = attr->size;
	if (!di->attached)
		i_size_write(inode, attr->size);
	inode_set_atime(inode, attr->atime, attr->atimensec);
	inode_set_mtime(inode, attr->mtime, attr->mtimensec);
	inode_set_ctime(inode, attr->ctime, attr->ctimensec);
	dpc_show_own_times(inode);
	/* Pairs with is_fresh(). */
	smp_store_release(&di->attr_time, time);
	/* A folder that is known already may have moved. */
	if (!S_ISDIR(attr->mode) || inode_state_read_once(inode) & I_NEW)
		smp_store_release(&di->permissions_time, time); /* Pairs with may_trust(). */
}

static __always_inline bool is_fresh(struct inode *inode)
{
	struct dpc_inode *di = DPC_I(inode);
	/* Pairs with apply(). */
	u64 time = smp_load_acquire(&di->attr_time);

	return dpc_unchanged(dpc_clock_slot(di->nodeid, NULL, 0), time);
}

/* Whether its permissions hold, and if it is a folder, its place. */
static __always_inline bool may_trust(struct inode *inode)
{
	struct dpc_inode *di = DPC_I(inode);
	/* Pairs with apply() and dpc_permission(). */
	u64 time = smp_load_acquire(&di->permissions_time);

	return dpc_unchanged(dpc_permissions_slot(di->nodeid), time);
}

static noinline int ask_for_attributes(struct inode *inode)
{
	u64 written_at = READ_ONCE(DPC_I(inode)->cells.written_at), time = dpc_now();
	struct fuse_getattr_in arg = {};
	struct fuse_attr_out out;
	int ret;

	ret = dpc_call(inode, FUSE_GETATTR, .in = { DPC_ARG(arg) }, .out = DPC_ARG(out));
	if (ret < 0)
		return ret;
	apply(inode, &out.attr, time);
	WRITE_ONCE(DPC_I(inode)->attr_written_at, written_at);
	return 0;
}

int dpc_refresh(struct inode *inode)
{
	return is_fresh(inode) ? 0 : ask_for_attributes(inode);
}

/* Writes and new names leave the owner, the mode and the ACLs as they are. */
int dpc_refresh_permissions(struct inode *inode)
{
	struct dpc_inode *di = DPC_I(inode);
	/* Pairs with apply(). */
	u64 time = smp_load_acquire(&di->attr_time);

	if (dpc_unchanged(dpc_permissions_slot(di->nodeid), time))
		return 0;
	return ask_for_attributes(inode);
}

/* A peer may have set a set-id bit, or a capability, since the file was opened. */
int dpc_remove_privs(struct file *file)
{
	return dpc_refresh_permissions(file_inode(file)) ?: file_remove_privs(file);
}

static bool is_attached(struct dpc_inode *di, bool writer)
{
	/* Pairs with dpc_attach(). The server has written the size by then. */
	return writer ? smp_load_acquire(&di->writer) : smp_load_acquire(&di->attached);
}

/* Enters a regular file in the directory, where it stays until its inode goes. */
int dpc_attach(struct inode *inode, bool writer)
{
	struct dpc_inode *di = DPC_I(inode);
	struct dpc_attach_in arg = { virt_to_phys(&inode->i_size), writer,
				     virt_to_phys(&di->cells) };
	int err;

	if (is_attached(di, writer))
		return 0;
	guard(mutex)(&di->lock);
	if (is_attached(di, writer))
		return 0;
	dpc_finish_detach(di->nodeid);
	err = dpc_call(inode, DPC_OP_ATTACH, .in = { DPC_ARG(arg) });
	/* A server that has not answered may yet do so, and write to the inode. */
	if (!err || dpc_is_cut_off()) {
		smp_store_release(&di->attached, true); /* Pairs with is_attached(). */
		smp_store_release(&di->writer, writer); /* Likewise. */
	}
	return err;
}

/* A walk through a folder, as opposed to a change in it, comes with no lock held. */
static noinline int renew_trust(struct inode *inode, bool is_walk)
{
	u64 time = dpc_now();
	int err = dpc_refresh_permissions(inode);

	if (!err && is_walk && S_ISDIR(inode->i_mode)) {
		dpc_follow_move(inode);
		/* Pairs with may_trust(). */
		smp_store_release(&DPC_I(inode)->permissions_time, time);
	}
	return err;
}

int dpc_permission(struct mnt_idmap *idmap, struct inode *inode, int mask)
{
	int err = 0;

	if (!may_trust(inode))
		err = mask & MAY_NOT_BLOCK ? -ECHILD : renew_trust(inode, mask == MAY_EXEC);
	err = err ?: generic_permission(idmap, inode, mask);
	/* This check is all that a file system sees of a new watch. */
	if (!err && mask == MAY_READ &&
	    syscall_get_nr(current, current_pt_regs()) == __NR_inotify_add_watch)
		err = dpc_watch(inode);
	return err;
}

/* Whether this node has written since it asked, and perhaps to pages that had no blocks. */
static bool may_have_new_blocks(struct inode *inode)
{
	struct dpc_inode *di = DPC_I(inode);
	loff_t size = i_size_read(inode);

	return READ_ONCE(di->cells.written_at) != READ_ONCE(di->attr_written_at) &&
	       (PFN_UP(size) != PFN_UP(di->attr_size) || di->attr_flags & DPC_ATTR_SPARSE);
}

static int refresh_blocks(struct inode *inode)
{
	int err = may_have_new_blocks(inode) ? ask_for_attributes(inode) : dpc_refresh(inode);

	if (err || !(READ_ONCE(DPC_I(inode)->attr_flags) & DPC_ATTR_BLOCKS_UNKNOWN))
		return err;
	/* Only the store knows of holes. If it refuses the pages, fsync() will say so. */
	if (!dpc_attach(inode, false))
		dpc_sync(inode, DPC_SYNC_VISIBLE);
	return ask_for_attributes(inode);
}

int dpc_getattr(struct mnt_idmap *idmap, const struct path *path, struct kstat *stat,
		u32 mask, unsigned int flags)
{
	struct inode *inode = d_inode(path->dentry);
	int err = 0;

	dpc_merge(inode);
	if (!(flags & AT_STATX_DONT_SYNC))
		err = mask & STATX_BLOCKS ? refresh_blocks(inode) : dpc_refresh(inode);
	if (err)
		return err;
	generic_fillattr(idmap, mask, inode, stat);
	/* Programs size their buffers by this, and a write that grows a file is a request. */
	stat->blksize = SZ_128K;
	return 0;
}

static struct fuse_setattr_in encode(const struct iattr *attr)
{
	unsigned int valid = attr->ia_valid;
	struct fuse_setattr_in arg = {};

	if (valid & ATTR_MODE) {
		arg.valid |= FATTR_MODE;
		arg.mode = attr->ia_mode;
	}
	if (valid & ATTR_UID) {
		arg.valid |= FATTR_UID;
		arg.uid = from_kuid(&init_user_ns, attr->ia_uid);
	}
	if (valid & ATTR_GID) {
		arg.valid |= FATTR_GID;
		arg.gid = from_kgid(&init_user_ns, attr->ia_gid);
	}
	if (valid & ATTR_ATIME) {
		arg.valid |= valid & ATTR_ATIME_SET ? FATTR_ATIME : FATTR_ATIME_NOW;
		arg.atime = attr->ia_atime.tv_sec;
		arg.atimensec = attr->ia_atime.tv_nsec;
	}
	/* A truncation has set the time already. */
	if (valid & ATTR_MTIME && !(valid & ATTR_SIZE)) {
		arg.valid |= valid & ATTR_MTIME_SET ? FATTR_MTIME : FATTR_MTIME_NOW;
		arg.mtime = attr->ia_mtime.tv_sec;
		arg.mtimensec = attr->ia_mtime.tv_nsec;
	}
	return arg;
}

int dpc_setattr(struct mnt_idmap *idmap, struct dentry *dentry, struct iattr *attr)
{
	struct inode *inode = d_inode(dentry);
	struct fuse_setattr_in arg;
	struct fuse_attr_out out;
	u64 time;
	int ret;

	ret = dpc_merge(inode) ?: dpc_refresh_permissions(inode) ?:
	      setattr_prepare(idmap, dentry, attr);
	if (!ret && attr->ia_valid & ATTR_SIZE)
		ret = dpc_attach(inode, true) ?:
		      dpc_call(inode, DPC_OP_TRUNCATE, .in = { DPC_ARG(attr->ia_size) });
	arg = encode(attr);
	if (ret || (!arg.valid && attr->ia_valid & ATTR_SIZE))
		return ret;

	time = dpc_now();
	ret = dpc_call(inode, FUSE_SETATTR, .in = { DPC_ARG(arg) }, .out = DPC_ARG(out));
	if (ret < 0)
		return ret;
	apply(inode, &out.attr, max(time, out.attr_valid));
	return attr->ia_valid & ATTR_MODE ? posix_acl_chmod(idmap, dentry, attr->ia_mode) : 0;
}

/* A target never changes, so the kernel finds it in i_link from then on. */
static const char *dpc_get_link(struct dentry *dentry, struct inode *inode,
				struct delayed_call *done)
{
	char *buffer __free(kfree) = NULL;
	char *target;
	int len;

	if (!dentry)
		return ERR_PTR(-ECHILD);
	buffer = kmalloc(PATH_MAX, GFP_KERNEL);
	if (!buffer)
		return ERR_PTR(-ENOMEM);
	len = dpc_call(inode, FUSE_READLINK, .out = { buffer, PATH_MAX });
	if (len < 0)
		return ERR_PTR(len);
	target = kmemdup_nul(buffer, len, GFP_KERNEL);
	if (!target)
		return ERR_PTR(-ENOMEM);
	if (cmpxchg_release(&inode->i_link, NULL, target))
		kfree(target);
	return inode->i_link;
}

static const struct inode_operations dpc_symlink_inode_operations = {
	.get_link = dpc_get_link,
	.getattr = dpc_getattr,
	.setattr = dpc_setattr,
	.listxattr = dpc_listxattr,
};

/* The kernel has decided that a read moves the access time. */
static int dpc_update_time(struct inode *inode, UPDATE_TIME_REST)
{
	dpc_note_read(inode);
	return 0;
}

static const struct inode_operations dpc_file_inode_operations = {
	.permission = dpc_permission,
	.getattr = dpc_getattr,
	.setattr = dpc_setattr,
	.update_time = dpc_update_time,
	.listxattr = dpc_listxattr,
	.get_inode_acl = dpc_get_acl,
	.set_acl = dpc_set_acl,
};

static void set_up(struct inode *inode, const struct fuse_attr *attr)
{
	/* Only a regular file has cells for an access time. */
	inode->i_flags |= S_NOCMTIME | (S_ISREG(attr->mode) ? 0 : S_NOATIME);
	inode->i_acl = ACL_DONT_CACHE;
	inode->i_default_acl = ACL_DONT_CACHE;
	inode->i_op = &dpc_file_inode_operations;
	if (S_ISREG(attr->mode)) {
		inode->i_fop = &dpc_file_operations;
		inode->i_mapping->a_ops = &dpc_aops;
		/* Its frames cannot move, and each must be seen on its way out. */
		mapping_set_gfp_mask(inode->i_mapping, GFP_HIGHUSER);
		mapping_set_release_always(inode->i_mapping);
	} else if (S_ISDIR(attr->mode)) {
		inode->i_op = &dpc_dir_inode_operations;
		inode->i_fop = &dpc_dir_operations;
	} else if (S_ISLNK(attr->mode)) {
		inode->i_op = &dpc_symlink_inode_operations;
	} else {
		init_special_inode(inode, attr->mode, new_decode_dev(attr->rdev));
	}
}

static int has_nodeid(struct inode *inode, void *nodeid)
{
	return DPC_I(inode)->nodeid == *(u64 *)nodeid;
}

static int set_nodeid(struct inode *inode, void *nodeid)
{
	DPC_I(inode)->nodeid = *(u64 *)nodeid;
	return 0;
}

/* The inode for an answer that was asked for at @time. Takes over its lookup. */
struct inode *dpc_iget(struct super_block *sb, u64 nodeid, const struct fuse_attr *attr,
		       u64 time)
{
	struct inode *inode = iget5_locked(sb, nodeid, has_nodeid, set_nodeid, &nodeid);

	if (!inode) {
		dpc_forget(nodeid, 1);
		return ERR_PTR(-ENOMEM);
	}
	atomic64_inc(&DPC_I(inode)->lookups);
	apply(inode, attr, time);
	if (inode_state_read_once(inode) & I_NEW) {
		set_up(inode, attr);
		unlock_new_inode(inode);
	}
	return inode;
}

struct inode *dpc_ilookup(u64 nodeid)
{
	return ilookup5(dpc_super, nodeid, has_nodeid, &nodeid);
}
