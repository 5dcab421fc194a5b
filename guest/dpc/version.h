/* SPDX-License-Identifier: GPL-2.0 */
/*
 * All that differs between the versions of Linux from 6.12 on. The other files
 * use the newest names, or one of ours where the arguments have changed.
 */
#ifndef DPC_VERSION_H
#define DPC_VERSION_H

#include <linux/fs.h>
#include <linux/namei.h>
#include <linux/posix_acl_xattr.h>
#include <linux/slab.h>
#include <linux/version.h>

#define SINCE(major, minor) \
	((major) * 256 + (minor) <= LINUX_VERSION_MAJOR * 256 + LINUX_VERSION_PATCHLEVEL)

#if SINCE(6, 14)
#define REVALIDATE_FIRST	struct inode *expected_dir, const struct qstr *expected_name,
#else
#define REVALIDATE_FIRST
#endif

#if SINCE(6, 15)
#define dpc_pgmap(folio)	((folio)->pgmap)
#define MKDIR_TYPE		struct dentry *
#define mkdir_result(err)	ERR_PTR(err)
#else
#define dpc_pgmap(folio)	((folio)->page.pgmap)
#define MKDIR_TYPE		int
#define mkdir_result(err)	(err)
#endif

#if SINCE(6, 16)
#define dpc_look_up(name, dir, len)	lookup_noperm_positive_unlocked(&QSTR_LEN(name, len), dir)
#else
#define dpc_look_up			lookup_positive_unlocked
#define copy_folio_from_iter_atomic(folio, ...) \
	copy_page_from_iter_atomic(folio_page(folio, 0), __VA_ARGS__)
#endif

#if !SINCE(6, 17)
#define set_default_d_op(sb, operations)	((sb)->s_d_op = (operations))
#define system_dfl_wq				system_unbound_wq
#endif

#if !SINCE(6, 19)
#define inode_state_read_once(inode)	READ_ONCE((inode)->i_state)
#define lruvec_stat_mod_folio		__lruvec_stat_mod_folio
#endif

#if SINCE(7, 0)
#define UPDATE_TIME_REST	enum fs_update_time type, unsigned int flags
#define NO_LEASES		NULL
#define dpc_acl_to_xattr(acl, size)	posix_acl_to_xattr(&init_user_ns, acl, size, GFP_KERNEL)
#else
#define UPDATE_TIME_REST	int flags
#define NO_LEASES		simple_nosetlease

static inline void *dpc_acl_to_xattr(const struct posix_acl *acl, size_t *size)
{
	void *value;

	*size = posix_acl_xattr_size(acl->a_count);
	value = kvmalloc(*size, GFP_KERNEL);
	if (value)
		posix_acl_to_xattr(&init_user_ns, acl, value, *size);
	return value;
}
#endif

#if SINCE(7, 1)
#include <linux/folio_batch.h>
#else
#include <linux/pagevec.h>
#endif

#if SINCE(7, 2)
#define dpc_robust_list(task)			((task)->futex.robust_list)
#define dpc_alloc_parallel(dir, name, waiters)	((void)(waiters), d_alloc_parallel(dir, name))
#else
#define dpc_robust_list(task)			((task)->robust_list)
#define dpc_alloc_parallel			d_alloc_parallel
#endif

#if SINCE(7, 3)
#define CREATE_REST	umode_t mode
#else
#define CREATE_REST	umode_t mode, bool exclusive
#endif

#endif
