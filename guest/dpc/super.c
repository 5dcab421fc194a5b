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

/* References to give back. They leave in batches, soon, since they hold space in the store. */
static struct fuse_forget_one forgotten[256];
static unsigned int nr_forgotten;
static DEFINE_MUTEX(forget_lock);

static void send_forgotten(void)
{
	struct fuse_batch_forget_in arg = { .count = nr_forgotten };
	struct dpc_request request = {
		.opcode = FUSE_BATCH_FORGET,
		.in = { DPC_ARG(arg), { forgotten, nr_forgotten * sizeof(*forgotten) } },
		.class = DPC_WRITE_OUT,
	};

	lockdep_assert_held(&forget_lock);
	dpc_send(&request);
	nr_forgotten = 0;
}

static void forget_soon(struct work_struct *work)
{
	guard(mutex)(&forget_lock);
	send_forgotten();
}

static DECLARE_DELAYED_WORK(forget_work, forget_soon);

void dpc_forget(u64 nodeid, u64 lookups)
{
	guard(mutex)(&forget_lock);
	forgotten[nr_forgotten++] = (struct fuse_forget_one){ nodeid, lookups };
	if (nr_forgotten == ARRAY_SIZE(forgotten))
		send_forgotten();
	else
		queue_delayed_work(dpc_workqueue, &forget_work, 1);
}

static struct inode *dpc_alloc_inode(struct super_block *sb)
{
	struct dpc_inode *di = alloc_inode_sb(sb, inode_cache, GFP_KERNEL | __GFP_ZERO);

	if (!di)
		return NULL;
	inode_init_once(&di->vfs);
	mutex_init(&di->lock);
	mutex_init(&di->patch_lock);
	xa_init(&di->patches);
	spin_lock_init(&di->streams.lock);
	dpc_ahead_set_up(&di->vfs);
	dpc_free_list_set_up(&di->spares);
	INIT_LIST_HEAD(&di->sampled);
	return &di->vfs;
}

static void dpc_free_inode(struct inode *inode)
{
	/* The server may not have heard that it must stop writing the size. */
	if (DPC_I(inode)->attached && dpc_is_cut_off())
		return;
	if (S_ISLNK(inode->i_mode))
		kfree(inode->i_link);
	kmem_cache_free(inode_cache, DPC_I(inode));
}

static void dpc_evict_inode(struct inode *inode)
{
	struct dpc_inode *di = DPC_I(inode);

	truncate_inode_pages_final(inode->i_mapping);
	clear_inode(inode);
	dpc_unwatch(inode);
	if (di->attached) {
		dpc_stream_truncate(inode, 0);
		dpc_free_list_close(&di->spares);
		dpc_sample_forget(inode);
		if (di->writer)
			dpc_report_removed();
		/* The server must stop writing i_size before the inode is freed. */
		dpc_call(inode, DPC_OP_DETACH, .class = DPC_URGENT);
	}
	dpc_forget(di->nodeid, atomic64_read(&di->lookups));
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
	sb->s_d_op = &dpc_dentry_operations;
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
