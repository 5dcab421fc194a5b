// SPDX-License-Identifier: GPL-2.0
/* Open files: reading, mapping and syncing them. */
#include <linux/mm.h>
#include <linux/fadvise.h>
#include <linux/falloc.h>
#include <linux/fsnotify_backend.h>
#include <linux/splice.h>

#include "dpc.h"

/* What a fault reads from the store when it is not part of a scan. */
#define FAULT_WINDOW	16

static int dpc_open(struct inode *inode, struct file *file)
{
	struct dpc_inode *di = DPC_I(inode);
	int err;

	/* O_DIRECT takes the cached path, which is the coherent one. */
	file->f_mode |= FMODE_CAN_ODIRECT | FMODE_NOWAIT;
	dpc_merge(inode);
	/* A peer gets no lease from now on. Asking for the attributes, or attaching, ends one. */
	xadd(&di->cells.users, 1);
	virt_mb(); /* Pairs with the fence in the server, also if this node has one CPU. */
	err = dpc_refresh(inode) ?: generic_file_open(inode, file);
	err = err ?: dpc_attach(inode, file->f_mode & FMODE_WRITE);
	if (err)
		xadd(&di->cells.users, -1);
	return err;
}

/* So that the host has the data, and the program hears if it cannot. */
static int dpc_flush(struct file *file, fl_owner_t id)
{
	if (!(file->f_mode & FMODE_WRITE))
		return 0;
	dpc_clean(file_inode(file));
	return file_write_and_wait(file);
}

/* A mapping outlives the last close. */
static int dpc_release(struct inode *inode, struct file *file)
{
	struct dpc_inode *di = DPC_I(inode);

	if (file->f_mode & FMODE_WRITE) {
		if (READ_ONCE(di->lease.frames)) {
			inode_lock(inode);
			dpc_lease_close(inode);
			inode_unlock(inode);
		}
		dpc_clean(inode);
		dpc_touch(inode, FS_CLOSE_WRITE);
	}
	if (xadd(&di->cells.users, -1) == 1 && READ_ONCE(di->spares.count))
		dpc_free_list_close(&di->spares);
	return 0;
}

/*
 * Reclaim marks a dirty folio with the bit that also asks for readahead, and
 * filemap_read() refuses such a folio unless it may start I/O.
 */
static void clear_readahead_mark(struct inode *inode, pgoff_t index)
{
	struct folio *folio = filemap_get_folio(inode->i_mapping, index);

	if (IS_ERR(folio))
		return;
	folio_clear_readahead(folio);
	folio_put(folio);
}

static ssize_t dpc_read_iter(struct kiocb *iocb, struct iov_iter *to)
{
	struct inode *inode = file_inode(iocb->ki_filp);
	int flags = iocb->ki_flags;
	ssize_t done = 0, ret;
	bool missed = false;

	if (flags & IOCB_NOWAIT && !xa_empty(&DPC_I(inode)->patches))
		return -EAGAIN;
	dpc_merge(inode);
	iocb->ki_flags |= IOCB_NOIO;
	do {
		pgoff_t index = iocb->ki_pos >> PAGE_SHIFT;
		size_t wanted = offset_in_page(iocb->ki_pos) + iov_iter_count(to);

		ret = filemap_read(iocb, to, 0);
		if (ret > 0) {
			done += ret;
			if (!missed)
				dpc_count(hits, PFN_UP(iocb->ki_pos) - index);
			dpc_read_ahead(iocb->ki_filp, iocb->ki_pos >> PAGE_SHIFT);
		} else if (ret == -EAGAIN && !(flags & IOCB_NOWAIT)) {
			missed = true;
			clear_readahead_mark(inode, index);
			ret = dpc_fetch_ahead(iocb->ki_filp, index, PFN_UP(wanted));
		}
	} while (ret >= 0 && iov_iter_count(to) && iocb->ki_pos < i_size_read(inode));
	iocb->ki_flags = flags;

	dpc_touch_after_read(inode);
	dpc_sample_call(inode, iocb->ki_pos - done, done, false);
	return done ?: ret;
}

static vm_fault_t dpc_fault(struct vm_fault *vmf)
{
	bool dirties = vmf->flags & FAULT_FLAG_WRITE && vmf->vma->vm_flags & VM_SHARED;
	unsigned int window = vmf->vma->vm_flags & VM_RAND_READ ? 1 : FAULT_WINDOW;
	struct file *file = vmf->vma->vm_file;
	vm_fault_t major = 0;
	struct folio *folio;
	int err;

	/* No write to a shared mapping comes by dpc_map_pages(). */
	if (dirties)
		dpc_read_ahead(file, vmf->pgoff);
	for (;;) {
		folio = filemap_lock_folio(file->f_mapping, vmf->pgoff);
		err = vmf->pgoff < PFN_UP(i_size_read(file_inode(file))) ? 0 : -ENXIO;
		if (!IS_ERR(folio)) {
			if (!err && folio_test_uptodate(folio) &&
			    (!dirties || dpc_may_dirty(folio)))
				break;
			folio_unlock(folio);
			folio_put(folio);
		}

		if (dirties && dpc_is_dirty_local())
			err = err ?: dpc_claim(file_inode(file), vmf->pgoff, 1);
		else
			err = err ?: dpc_fetch_ahead(file, vmf->pgoff, window);
		if (err)
			return vmf_error(err);
		major = VM_FAULT_MAJOR;
	}
	vmf->page = &folio->page;
	return VM_FAULT_LOCKED | major;
}

static vm_fault_t dpc_map_pages(struct vm_fault *vmf, pgoff_t first, pgoff_t last)
{
	dpc_read_ahead(vmf->vma->vm_file, vmf->pgoff);
	return filemap_map_pages(vmf, first, dpc_map_ahead(vmf, last));
}

static vm_fault_t dpc_page_mkwrite(struct vm_fault *vmf)
{
	struct address_space *mapping = vmf->vma->vm_file->f_mapping;
	struct folio *folio = page_folio(vmf->page);
	int err;

	/* Our caller's reference would stand in the way of a claim, so dpc_fault() makes it. */
	if (!dpc_may_dirty(folio)) {
		unmap_mapping_pages(mapping, vmf->pgoff, 1, false);
		return VM_FAULT_NOPAGE;
	}
	err = dpc_check_space(mapping->host);
	if (err)
		return vmf_error(err);
	folio_lock(folio);
	if (folio->mapping != mapping) {
		folio_unlock(folio);
		return VM_FAULT_NOPAGE;
	}
	folio_mark_dirty(folio);
	dpc_note_write(mapping->host);
	dpc_touch(mapping->host, 0);
	return VM_FAULT_LOCKED;
}

static const struct vm_operations_struct private_operations = {
	.fault = dpc_fault,
	.map_pages = dpc_map_pages,
};

static const struct vm_operations_struct shared_operations = {
	.open = dpc_futex_mapped,
	.close = dpc_futex_unmapped,
	.fault = dpc_fault,
	.map_pages = dpc_map_pages,
	.page_mkwrite = dpc_page_mkwrite,
};

static int dpc_mmap(struct file *file, struct vm_area_struct *vma)
{
	struct inode *inode = file_inode(file);
	int err = dpc_stop_patching(inode);

	if (err)
		return err;
	vma->vm_ops = vma->vm_flags & VM_MAYSHARE ? &shared_operations : &private_operations;
	if (vma->vm_ops->open)
		vma->vm_ops->open(vma);
	dpc_sample_mapping(inode);
	file_accessed(file);
	dpc_touch_after_read(inode);
	return 0;
}

static int dpc_fsync(struct file *file, loff_t start, loff_t end, int data_only)
{
	int err = dpc_sync(file_inode(file), data_only ? DPC_SYNC_DATA : DPC_SYNC_ALL);

	return file_check_and_advance_wb_err(file) ?: err;
}

static loff_t dpc_llseek(struct file *file, loff_t offset, int whence)
{
	struct inode *inode = file_inode(file);
	struct fuse_lseek_in arg = { .offset = offset, .whence = whence };
	struct fuse_lseek_out found;
	int ret;

	if (whence != SEEK_SET && whence != SEEK_CUR)
		dpc_merge(inode);
	if (whence != SEEK_DATA && whence != SEEK_HOLE)
		return generic_file_llseek(file, offset, whence);
	if (offset < 0 || offset >= i_size_read(inode))
		return -ENXIO;
	/* Only the store knows of holes. */
	ret = dpc_sync(inode, DPC_SYNC_VISIBLE) ?:
	      dpc_call(inode, FUSE_LSEEK, .in = { DPC_ARG(arg) }, .out = DPC_ARG(found));
	return ret < 0 ? ret : vfs_setpos(file, found.offset, inode->i_sb->s_maxbytes);
}

static long dpc_fallocate(struct file *file, int mode, loff_t offset, loff_t len)
{
	struct dpc_allocate_in arg = { .offset = offset, .len = len, .mode = mode };
	struct inode *inode = file_inode(file);
	int err;

	inode_lock(inode);
	err = dpc_merge(inode);
	if (!err && !(mode & (FALLOC_FL_KEEP_SIZE | FALLOC_FL_COLLAPSE_RANGE)))
		err = inode_newsize_ok(inode, offset + len);
	err = err ?: dpc_remove_privs(file);
	/* Dirty pages would fill the hole again, with zeros. */
	if (!err && mode & FALLOC_FL_PUNCH_HOLE)
		err = dpc_sync(inode, DPC_SYNC_VISIBLE);
	err = err ?: dpc_call(inode, DPC_OP_ALLOCATE, .in = { DPC_ARG(arg) });
	inode_unlock(inode);
	return err;
}

/* Does the bulk of POSIX_FADV_DONTNEED. The kernel then sees to dirty pages and to the edges. */
static void drop_range(struct inode *inode, loff_t start, loff_t end)
{
	dpc_dirty_bits_write(inode);
	if (PFN_UP(start) < PFN_DOWN(end))
		dpc_drop_unused(inode->i_mapping, PFN_UP(start), PFN_DOWN(end) - 1);
}

/* The kernel's readahead would cache empty folios. As it does, we read one window at most. */
static int dpc_fadvise(struct file *file, loff_t offset, loff_t len, int advice)
{
	loff_t size = i_size_read(file_inode(file));
	pgoff_t index = offset >> PAGE_SHIFT;

	if (advice == POSIX_FADV_DONTNEED && offset >= 0 && offset < size && len >= 0)
		drop_range(file_inode(file), offset, offset + min_not_zero(len, size - offset));
	if (advice != POSIX_FADV_WILLNEED)
		return generic_fadvise(file, offset, len, advice);
	if (len < 0)
		return -EINVAL;
	if (offset < 0 || offset >= size)
		return 0;
	len = min_not_zero(len, size - offset);
	dpc_fetch(file_inode(file), index, min(PFN_UP(offset + len) - index, DPC_MAX_FILL));
	return 0;
}

const struct file_operations dpc_file_operations = {
	.owner = THIS_MODULE,
	.open = dpc_open,
	.flush = dpc_flush,
	.release = dpc_release,
	.llseek = dpc_llseek,
	.read_iter = dpc_read_iter,
	.write_iter = dpc_write_iter,
	.mmap = dpc_mmap,
	.fsync = dpc_fsync,
	.fallocate = dpc_fallocate,
	.fadvise = dpc_fadvise,
	.splice_read = dpc_splice_read,
	.splice_write = iter_file_splice_write,
	.lock = dpc_lock,
	.flock = dpc_lock,
	.setlease = NO_LEASES,
};
