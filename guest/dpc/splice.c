// SPDX-License-Identifier: GPL-2.0
/*
 * splice() and sendfile(). A pipe or a socket keeps a page for as long as it
 * likes, so it is lent only those that no other node can be waiting for: our
 * own, unless they can be recalled. The others are copied.
 */
#include <linux/fs.h>
#include <linux/pipe_fs_i.h>
#include <linux/splice.h>

#include "dpc.h"

/* Returns the bytes lent, which are none if the page is not cached or not ours. */
static ssize_t lend_page(struct inode *inode, loff_t pos, size_t len, struct pipe_inode_info *pipe)
{
	struct folio *folio = __filemap_get_folio(inode->i_mapping, pos >> PAGE_SHIFT,
						  FGP_ACCESSED, 0);
	struct pipe_buffer buffer = { .ops = &nosteal_pipe_buf_ops, .offset = offset_in_page(pos) };
	loff_t left = i_size_read(inode) - pos;

	if (IS_ERR(folio))
		return 0;
	if (left <= 0 || !dpc_is_owned(folio)) {
		folio_put(folio);
		return 0;
	}
	buffer.page = &folio->page;
	buffer.len = min3(len, (size_t)left, PAGE_SIZE - buffer.offset);
	return add_to_pipe(pipe, &buffer);
}

ssize_t dpc_splice_read(struct file *file, loff_t *pos, struct pipe_inode_info *pipe, size_t len,
			unsigned int flags)
{
	struct inode *inode = file_inode(file);
	pgoff_t index = *pos >> PAGE_SHIFT;
	ssize_t done = 0, ret = 0;

	if (dpc_is_dirty_local() || *pos >= i_size_read(inode))
		return copy_splice_read(file, pos, pipe, len, flags);

	dpc_merge(inode);
	if (!dpc_is_cached(inode, index))
		ret = dpc_fetch_ahead(file, index, PFN_UP(offset_in_page(*pos) + len));
	while (ret >= 0 && done < len && (ret = lend_page(inode, *pos, len - done, pipe)) > 0) {
		*pos += ret;
		done += ret;
	}
	dpc_read_ahead(file, *pos >> PAGE_SHIFT);
	file_accessed(file);
	dpc_touch_after_read(inode);
	dpc_sample_call(inode, *pos - done, done, false);
	return done ?: ret ?: copy_splice_read(file, pos, pipe, len, flags);
}
