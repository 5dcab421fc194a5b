// SPDX-License-Identifier: GPL-2.0
/*
 * Extended attributes, which are never cached. The kernel asks for a capability
 * before every exec, so the inode says whether it has any such attribute at all.
 */
#include <linux/capability.h>
#include <linux/xattr.h>

#include "dpc.h"

/* A caller that has no room asks how much it would need. */
static int get_value(struct inode *inode, u32 opcode, const char *name, void *value, size_t size)
{
	/* The padding says whether a list may have the "trusted." names. */
	struct fuse_getxattr_in arg = { size, ns_capable_noaudit(&init_user_ns, CAP_SYS_ADMIN) };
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

int dpc_getxattr(struct inode *inode, const char *name, void *value, size_t size)
{
	int err = dpc_refresh_permissions(inode);

	if (!err && !str_has_prefix(name, XATTR_USER_PREFIX) &&
	    !(READ_ONCE(DPC_I(inode)->attr_flags) & DPC_ATTR_PRIVILEGED))
		err = -ENODATA;
	return err ?: get_value(inode, FUSE_GETXATTR, name, value, size);
}

/* With no value, removes the attribute. */
int dpc_setxattr(struct inode *inode, const char *name, const void *value, size_t size, int flags)
{
	struct fuse_setxattr_in arg = { .size = size, .flags = flags };

	if (!value)
		return dpc_call(inode, FUSE_REMOVEXATTR, .in = { DPC_STRING(name, strlen(name)) });
	return dpc_call(inode, FUSE_SETXATTR, .in = {
		{ &arg, FUSE_COMPAT_SETXATTR_IN_SIZE },
		DPC_STRING(name, strlen(name)),
		{ (void *)value, size },
	});
}

static int dpc_xattr_get(const struct xattr_handler *handler, struct dentry *dentry,
			 struct inode *inode, const char *suffix, void *value, size_t size)
{
	return dpc_getxattr(inode, xattr_full_name(handler, suffix), value, size);
}

static int dpc_xattr_set(const struct xattr_handler *handler, struct mnt_idmap *idmap,
			 struct dentry *dentry, struct inode *inode, const char *suffix,
			 const void *value, size_t size, int flags)
{
	return dpc_setxattr(inode, xattr_full_name(handler, suffix), value, size, flags);
}

#define HANDLER(start) (&(const struct xattr_handler){ \
	.prefix = start, .get = dpc_xattr_get, .set = dpc_xattr_set })

const struct xattr_handler *const dpc_xattr_handlers[] = {
	HANDLER(XATTR_USER_PREFIX),
	HANDLER(XATTR_TRUSTED_PREFIX),
	HANDLER(XATTR_SECURITY_PREFIX),
	NULL
};
