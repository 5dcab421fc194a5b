// SPDX-License-Identifier: GPL-2.0
/* Inodes and their attributes, which are cached until the change clock says otherwise. */
#include <linux/io.h>
#include <linux/slab.h>

#include "dpc.h"

/* Takes on attributes that were asked for at @time, unless it has newer ones. */
static void apply(struct inode *inode, const struct fuse_attr *attr, u64 time)
{
	struct dpc_inode *di = DPC_I(inode);

	guard(mutex)(&di->lock);
	if (time < di->attr_time)
		return;

	inode->i_ino = attr->ino;
	inode->i_mode = attr->mode;
	if (is_sxid(attr->mode))
		inode->i_flags &= ~S_NOSEC;
	i_uid_write(inode, attr->uid);
	i_gid_write(inode, attr->gid);
	set_nlink(inode, attr->nlink);
	inode->i_blocks = attr->blocks;
	if (!di->attached)
		i_size_write(inode, attr->size);
	inode_set_atime(inode, attr->atime, attr->atimensec);
	/* The store's times are those of the last write-back. */
	if (!dpc_is_unwritten(inode)) {
		inode_set_mtime(inode, attr->mtime, attr->mtimensec);
		inode_set_ctime(inode, attr->ctime, attr->ctimensec);
	}
	/* Pairs with is_fresh(). */
	smp_store_release(&di->attr_time, time);
}

/* Shows a write in this node's view of the times. Others see it after write-back. */
void dpc_stamp(struct inode *inode)
{
	inode_set_mtime_to_ts(inode, inode_set_ctime_current(inode));
}

static __always_inline bool is_fresh(struct inode *inode)
{
	struct dpc_inode *di = DPC_I(inode);
	/* Pairs with apply(). */
	u64 time = smp_load_acquire(&di->attr_time);

	return dpc_unchanged(dpc_clock_slot(di->nodeid, NULL, 0), time);
}

static noinline int ask_for_attributes(struct inode *inode)
{
	struct fuse_getattr_in arg = {};
	struct fuse_attr_out out;
	u64 time = dpc_now();
	int ret;

	ret = dpc_call(inode, FUSE_GETATTR, .in = { DPC_ARG(arg) }, .out = DPC_ARG(out));
	if (ret < 0)
		return ret;
	apply(inode, &out.attr, time);
	return 0;
}

int dpc_refresh(struct inode *inode)
{
	return is_fresh(inode) ? 0 : ask_for_attributes(inode);
}

/* A peer may have set a set-id bit since the file was opened. Root need not clear those. */
int dpc_remove_privs(struct file *file)
{
	int err = has_capability_noaudit(current, CAP_FSETID) ? 0 : dpc_refresh(file_inode(file));

	return err ?: file_remove_privs(file);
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
	err = dpc_call(inode, DPC_OP_ATTACH, .in = { DPC_ARG(arg) });
	/* A server that has not answered may yet do so, and write to the inode. */
	if (!err || dpc_is_cut_off()) {
		smp_store_release(&di->attached, true); /* Pairs with is_attached(). */
		smp_store_release(&di->writer, writer); /* Likewise. */
	}
	return err;
}

int dpc_permission(struct mnt_idmap *idmap, struct inode *inode, int mask)
{
	if (mask & MAY_NOT_BLOCK)
		return is_fresh(inode) ? generic_permission(idmap, inode, mask) : -ECHILD;
	return dpc_refresh(inode) ?: generic_permission(idmap, inode, mask);
}

int dpc_getattr(struct mnt_idmap *idmap, const struct path *path, struct kstat *stat,
		u32 mask, unsigned int flags)
{
	struct inode *inode = d_inode(path->dentry);
	int err;

	dpc_merge(inode);
	err = flags & AT_STATX_DONT_SYNC ? 0 : dpc_refresh(inode);
	if (err)
		return err;
	generic_fillattr(idmap, mask, inode, stat);
	/* Programs size their buffers by this, and a write that grows a file is a request. */
	stat->blksize = SZ_128K;
	/* Archivers take a file without blocks for one big hole. */
	if (!stat->blocks && dpc_is_unwritten(inode))
		stat->blocks = DIV_ROUND_UP(stat->size, 512);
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

	ret = dpc_merge(inode) ?: dpc_refresh(inode) ?: setattr_prepare(idmap, dentry, attr);
	if (!ret && attr->ia_valid & ATTR_SIZE) {
		ret = dpc_attach(inode, true) ?:
		      dpc_call(inode, DPC_OP_TRUNCATE, .in = { DPC_ARG(attr->ia_size) });
		if (!ret)
			dpc_stamp(inode);
	}
	arg = encode(attr);
	if (ret || (!arg.valid && attr->ia_valid & ATTR_SIZE))
		return ret;

	/* A later write-back, by any node, would overwrite the times. */
	if (arg.valid & FATTR_MTIME && DPC_I(inode)->attached)
		ret = dpc_sync(inode, DPC_SYNC_VISIBLE);
	else
		ret = dpc_write_back(inode);
	if (ret)
		return ret;
	time = dpc_now();
	ret = dpc_call(inode, FUSE_SETATTR, .in = { DPC_ARG(arg) }, .out = DPC_ARG(out));
	if (ret < 0)
		return ret;
	apply(inode, &out.attr, time);
	return 0;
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

static const struct inode_operations dpc_file_inode_operations = {
	.permission = dpc_permission,
	.getattr = dpc_getattr,
	.setattr = dpc_setattr,
	.listxattr = dpc_listxattr,
};

static void set_up(struct inode *inode, const struct fuse_attr *attr)
{
	inode->i_flags |= S_NOATIME | S_NOCMTIME;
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
	if (inode->i_state & I_NEW) {
		set_up(inode, attr);
		unlock_new_inode(inode);
	}
	return inode;
}

struct inode *dpc_ilookup(u64 nodeid)
{
	return ilookup5(dpc_super, nodeid, has_nodeid, &nodeid);
}
