// SPDX-License-Identifier: GPL-2.0
/*
 * Extended attributes, which are never cached. There is no "security." name
 * space, because the kernel would ask for a capability before every exec.
 */
#include <linux/xattr.h>

#include "dpc.h"

/* A caller that has no room asks how much it would need. */
static int get_value(struct inode *inode, u32 opcode, const char *name, void *value, size_t size)
{
	struct fuse_getxattr_in arg = { .size = size };
	struct fuse_getxattr_out needed;
	struct kvec out = { value, size };
	int ret;

	ret = dpc_call(inode, opcode, .in = { DPC_ARG(arg), DPC_STRING(name, strlen(name)) },
		       .out = size ? out : (struct kvec)DPC_ARG(needed));
	return ret < 0 || size ? ret : needed.size;
}

ssize_t dpc_listxattr(struct dentry *dentry, char *list, size_t size)
{
	return get_value(d_inode(dentry), FUSE_LISTXATTR, "", list, size);
}

static int dpc_xattr_get(const struct xattr_handler *handler, struct dentry *dentry,
			 struct inode *inode, const char *name, void *value, size_t size)
{
	return get_value(inode, FUSE_GETXATTR, xattr_full_name(handler, name), value, size);
}

static int dpc_xattr_set(const struct xattr_handler *handler, struct mnt_idmap *idmap,
			 struct dentry *dentry, struct inode *inode, const char *suffix,
			 const void *value, size_t size, int flags)
{
	struct fuse_setxattr_in arg = { .size = size, .flags = flags };
	const char *name = xattr_full_name(handler, suffix);

	if (!value)
		return dpc_call(inode, FUSE_REMOVEXATTR, .in = { DPC_STRING(name, strlen(name)) });
	return dpc_call(inode, FUSE_SETXATTR, .in = {
		{ &arg, FUSE_COMPAT_SETXATTR_IN_SIZE },
		DPC_STRING(name, strlen(name)),
		{ (void *)value, size },
	});
}

static const struct xattr_handler user_handler = {
	.prefix = XATTR_USER_PREFIX,
	.get = dpc_xattr_get,
	.set = dpc_xattr_set,
};

static const struct xattr_handler trusted_handler = {
	.prefix = XATTR_TRUSTED_PREFIX,
	.get = dpc_xattr_get,
	.set = dpc_xattr_set,
};

const struct xattr_handler *const dpc_xattr_handlers[] = {
	&user_handler,
	&trusted_handler,
	NULL
};
