// SPDX-License-Identifier: GPL-2.0
/*
 * POSIX ACLs. The kernel checks and inherits them, and the store keeps their bytes.
 * They are not cached, since getxattr() would use the cache without asking us.
 */
#include <linux/fs.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <linux/slab.h>

#include "dpc.h"

/* Room for 32 entries, which nearly every ACL stays below. */
#define USUAL_SIZE	260

static struct posix_acl *load_acl(struct inode *inode, int type, size_t size)
{
	void *value __free(kvfree) = kvmalloc(size, GFP_KERNEL);
	int len = value ? dpc_getxattr(inode, posix_acl_xattr_name(type), value, size) : -ENOMEM;

	if (len == -ENODATA)
		return NULL;
	return len < 0 ? ERR_PTR(len) : posix_acl_from_xattr(&init_user_ns, value, len);
}

struct posix_acl *dpc_get_acl(struct inode *inode, int type, bool rcu)
{
	struct posix_acl *acl;

	/* Only a path walk cannot wait, and dpc_permission() has just checked the flags. */
	if (rcu)
		return READ_ONCE(DPC_I(inode)->attr_flags) & DPC_ATTR_PRIVILEGED ?
		       ERR_PTR(-ECHILD) : NULL;
	acl = load_acl(inode, type, USUAL_SIZE);
	return acl == ERR_PTR(-ERANGE) ? load_acl(inode, type, XATTR_SIZE_MAX) : acl;
}

/* Leaves the mode alone. */
int dpc_store_acl(struct inode *inode, struct posix_acl *acl, int type)
{
	void *value __free(kvfree) = NULL;
	size_t size = 0;
	int err;

	value = acl ? dpc_acl_to_xattr(acl, &size) : NULL;
	if (acl && !value)
		return -ENOMEM;
	err = dpc_setxattr(inode, posix_acl_xattr_name(type), value, size, 0);
	return err == -ENODATA ? 0 : err;
}

int dpc_set_acl(struct mnt_idmap *idmap, struct dentry *dentry, struct posix_acl *acl, int type)
{
	struct fuse_setattr_in arg = { .valid = FATTR_MODE };
	struct inode *inode = d_inode(dentry);
	int ret = dpc_refresh_permissions(inode);
	umode_t old_mode = inode->i_mode, mode = old_mode;
	struct fuse_attr_out out;

	if (!ret && type == ACL_TYPE_ACCESS && acl)
		ret = posix_acl_update_mode(idmap, inode, &mode, &acl);
	ret = ret ?: dpc_store_acl(inode, acl, type);
	arg.mode = mode;
	if (!ret && mode != old_mode)
		ret = dpc_call(inode, FUSE_SETATTR, .in = { DPC_ARG(arg) }, .out = DPC_ARG(out));
	return min(ret, 0);
}
