// SPDX-License-Identifier: GPL-2.0
/* The mount, and the life of its inodes. */
#include <linux/backing-dev.h>
#include <linux/fs_context.h>
#include <linux/module.h>
#include <linux/slab.h>
#include <linux/statfs.h>

#include "dpc.h"

#define DPC_MAGIC	0x00445043	/* "DPC" */

struct super_block *dpc_super;
static struct kmem_cache *inode_cache;

static struct inode *dpc_alloc_inode(struct super_block *sb)
{
	struct dpc_inode *di = alloc_inode_sb(sb, inode_cache, GFP_KERNEL | __GFP_ZERO);

	if (!di)
		return NULL;
	inode_init_once(&di->vfs);
	refcount_set(&di->memory_users, 1);
	mutex_init(&di->lock);
	mutex_init(&di->patch_lock);
	xa_init(&di->patches);
	spin_lock_init(&di->streams.lock);
	dpc_dirty_bits_set_up(&di->vfs);
	dpc_ahead_set_up(&di->vfs);
	dpc_free_list_set_up(&di->spares);
	INIT_LIST_HEAD(&di->sampled);
	return &di->vfs;
}

void dpc_put_memory(struct dpc_inode *di)
{
	if (refcount_dec_and_test(&di->memory_users))
		kmem_cache_free(inode_cache, di);
}

static void dpc_free_inode(struct inode *inode)
{
	if (S_ISLNK(inode->i_mode))
		kfree(inode->i_link);
	dpc_put_memory(DPC_I(inode));
}

static void dpc_evict_inode(struct inode *inode)
{
	struct dpc_inode *di = DPC_I(inode);

	truncate_inode_pages_final(inode->i_mapping);
	clear_inode(inode);
	dpc_unwatch(inode);
	if (di->attached) {
		dpc_stream_truncate(inode, 0);
		dpc_dirty_bits_forget(inode);
		dpc_free_list_close(&di->spares);
		dpc_sample_forget(inode);
	}
	dpc_forget_inode(di);
}

static int dpc_statfs(struct dentry *dentry, struct kstatfs *stat)
{
	struct fuse_kstatfs host;
	int ret = dpc_call(d_inode(dentry), FUSE_STATFS, .out = DPC_ARG(host));

	if (ret < 0)
		return ret;
	stat->f_type = DPC_MAGIC;
	stat->f_bsize = host.bsize;
	stat->f_frsize = host.frsize;
	stat->f_blocks = host.blocks;
	stat->f_bfree = host.bfree;
	stat->f_bavail = host.bavail;
	stat->f_files = host.files;
	stat->f_ffree = host.ffree;
	stat->f_namelen = host.namelen;
	return 0;
}

static int dpc_sync_fs(struct super_block *sb, int wait)
{
	struct fuse_syncfs_in arg = {};

	if (!wait)
		return 0;
	dpc_dirty_bits_sync();
	dpc_sample_flush();
	dpc_report_removed();
	return dpc_call(d_inode(sb->s_root), FUSE_SYNCFS, .in = { DPC_ARG(arg) });
}

static const struct super_operations dpc_super_operations = {
	.alloc_inode = dpc_alloc_inode,
	.free_inode = dpc_free_inode,
	.evict_inode = dpc_evict_inode,
	.statfs = dpc_statfs,
	.sync_fs = dpc_sync_fs,
};

static int dpc_fill_super(struct super_block *sb, struct fs_context *fc)
{
	/* As of time zero, so the real attributes are asked for on first use. */
	struct fuse_attr root = { .mode = S_IFDIR, .nlink = 1 };
	struct inode *inode;
	int err;

	sb->s_magic = DPC_MAGIC;
	sb->s_op = &dpc_super_operations;
	set_default_d_op(sb, &dpc_dentry_operations);
	sb->s_xattr = dpc_xattr_handlers;
	sb->s_flags |= SB_NOSEC | SB_POSIXACL;
	sb->s_blocksize = PAGE_SIZE;
	sb->s_blocksize_bits = PAGE_SHIFT;
	sb->s_maxbytes = (loff_t)U32_MAX << PAGE_SHIFT;
	sb->s_time_gran = 1;

	err = super_setup_bdi_name(sb, "dpc") ?: dpc_clock_start();
	if (err)
		return err;
	sb->s_bdi->ra_pages = 0;

	inode = dpc_iget(sb, FUSE_ROOT_ID, &root, 0);
	if (IS_ERR(inode))
		return PTR_ERR(inode);
	sb->s_root = d_make_root(inode);
	if (!sb->s_root)
		return -ENOMEM;

	/* Notices can come at any time, so unmounting only hides it. */
	atomic_inc(&sb->s_active);
	dpc_super = sb;
	return 0;
}

static int dpc_get_tree(struct fs_context *fc)
{
	return get_tree_single(fc, dpc_fill_super);
}

static const struct fs_context_operations dpc_context_operations = {
	.get_tree = dpc_get_tree,
};

static int dpc_init_fs_context(struct fs_context *fc)
{
	fc->ops = &dpc_context_operations;
	return 0;
}

static struct file_system_type dpc_fs_type = {
	.owner = THIS_MODULE,
	.name = "dpc",
	.init_fs_context = dpc_init_fs_context,
	.kill_sb = kill_anon_super,
};

/* There is no exit, because peers may map this node's frames. */
static int __init dpc_init(void)
{
	int err;

	inode_cache = KMEM_CACHE(dpc_inode, SLAB_RECLAIM_ACCOUNT | SLAB_ACCOUNT);
	if (!inode_cache)
		return -ENOMEM;
	err = dpc_transport_init();
	if (err) {
		kmem_cache_destroy(inode_cache);
		return err;
	}
	dpc_pids_start();
	/* These fail only if something is badly wrong, and the device cannot be given back. */
	WARN_ON(dpc_free_list_init() ?: register_filesystem(&dpc_fs_type));
	return 0;
}
module_init(dpc_init);

MODULE_DESCRIPTION("Client of the distributed page cache over CXL");
MODULE_LICENSE("GPL");
