// SPDX-License-Identifier: GPL-2.0
/*
 * write(). A page that is cached anywhere is written in place, with no request
 * unless the file grows. Whole pages that are not are written to fresh frames,
 * which one request then makes the file's. A stream has a lease for that.
 */
#include <linux/fsnotify_backend.h>
#include <linux/mm.h>
#include <linux/sched/signal.h>
#include <linux/slab.h>
#include <linux/writeback.h>

#include "dpc.h"

/* A write of this much is a stream by itself. */
#define LONG_WRITE	SZ_1M

/* In relaxed mode, a stream of writes of this much is cheaper in place than in patches. */
#define WIDE_WRITE	SZ_64K

struct write {
	struct inode *inode;
	struct iov_iter *from;
	loff_t pos;
	bool size_locked;
	/* Its misses may go into patches. */
	bool relaxed;
	/* It is long, or goes on where the last write to this open file ended. */
	bool sequential;
	/* Up to this position, it has been added to the file's streams. */
	loff_t noted;
	/* It has set dirty bits beyond that position. */
	bool has_bits;
};

/* Whether to give the next pages dirty bits in place of tags. Only a long stream gains by it. */
static bool begin_dirty_bits(struct write *w)
{
	if (!w->has_bits && w->sequential && dpc_uses(DPC_SWEEPING) &&
	    (iov_iter_count(w->from) >= LONG_WRITE || dpc_stream_is_writing(w->inode))) {
		dpc_dirty_bits_begin(w->inode);
		w->has_bits = true;
	}
	return w->has_bits;
}

/* Adds what a sequential write has done so far to the file's streams, as dirty. */
static void note_stream(struct write *w)
{
	pgoff_t start = w->noted >> PAGE_SHIFT, end = PFN_UP(w->pos);

	if (w->has_bits)
		dpc_dirty_bits_end(w->inode, start, end);
	else if (w->sequential && w->pos > w->noted)
		dpc_stream_note(w->inode, start, end, true);
	if (w->sequential)
		dpc_balance_dirty();
	w->noted = w->pos;
	w->has_bits = false;
}

static int lock_size(struct write *w)
{
	int err = dpc_call(w->inode, DPC_OP_LOCK_SIZE);

	w->size_locked = !err;
	return err;
}

/*
 * Grows the file to @size, unless that is zero, and then unlocks the size if asked
 * to. An open lease does both with no request.
 */
static int extend(struct write *w, loff_t size, bool unlock)
{
	struct dpc_extend_in arg = { .size = size, .unlock = unlock };

	w->size_locked = !unlock;
	if ((!size || dpc_lease_advance(w->inode, w->pos, size)) &&
	    (!unlock || dpc_lease_unlock(w->inode)))
		return 0;
	return dpc_call(w->inode, DPC_OP_EXTEND, .in = { DPC_ARG(arg) }, .class = DPC_URGENT);
}

/* Returns how many bytes of the user's buffer it could read. The last page is padded. */
static size_t copy_to_frames(struct iov_iter *from, const u32 *frames, size_t len)
{
	size_t done = 0;

	while (done < len) {
		struct folio *folio = dpc_frame_folio(*frames++);
		size_t part = min(len - done, PAGE_SIZE);
		size_t copied = copy_page_from_iter(&folio->page, 0, part, from);

		done += copied;
		if (copied < PAGE_SIZE) {
			folio_zero_segment(folio, copied, PAGE_SIZE);
			break;
		}
	}
	return done;
}

/* Offers filled frames as the pages at the position. Returns how many were taken. */
static int publish(struct write *w, u32 *frames, size_t len)
{
	struct dpc_write_in arg = {
		.index = w->pos >> PAGE_SHIFT,
		.len = len,
		.unlock = w->size_locked && !iov_iter_count(w->from),
	};
	enum dpc_origin origin = begin_dirty_bits(w) ? DPC_STREAMED : DPC_WRITTEN;
	unsigned int count = DIV_ROUND_UP(len, PAGE_SIZE);
	u32 taken = 0;
	int ret;

	filemap_invalidate_lock_shared(w->inode->i_mapping);
	ret = dpc_call(w->inode, DPC_OP_WRITE, .in = { DPC_ARG(arg), DPC_BATCH(frames, count) },
		       .out = DPC_ARG(taken));
	/* One that cannot be cached is evicted, so its data reaches the store all the same. */
	for (u32 i = 0; i < taken; i++)
		dpc_owner_adopt(w->inode, arg.index + i, frames[i], origin);
	filemap_invalidate_unlock_shared(w->inode->i_mapping);

	if (arg.unlock && taken == count)
		w->size_locked = false;
	return ret < 0 ? ret : taken;
}

/*
 * How many of the next @len bytes may go to fresh frames. A last page that they
 * fill only in part may not, if the file goes on: its old bytes would be lost.
 */
static size_t trim(struct write *w, size_t len)
{
	return w->pos + len < i_size_read(w->inode) ? len & PAGE_MASK : len;
}

/*
 * Writes up to @len bytes to the lease's frames, and first asks for a lease if this
 * is a stream. Returns the bytes written, which are none if there is no lease.
 */
static size_t write_leased(struct write *w, size_t len)
{
	const u32 *frames = NULL;
	unsigned int count = dpc_lease_frames(w->inode, w->pos, &frames);
	size_t copied;

	if (!count && w->sequential && w->pos <= i_size_read(w->inode)) {
		note_stream(w);
		if (!dpc_lease_take(w->inode, w->pos, PFN_UP(iov_iter_count(w->from))))
			return 0;
		w->size_locked = true;
		count = dpc_lease_frames(w->inode, w->pos, &frames);
	}
	copied = copy_to_frames(w->from, frames, min(len, count * PAGE_SIZE));
	len = trim(w, copied);
	if (len && !dpc_lease_advance(w->inode, w->pos, w->pos + len))
		len = 0;
	iov_iter_revert(w->from, copied - len);
	return len;
}

/*
 * Writes uncached pages to frames of our own, without reading them. Returns the
 * bytes written. Those are none if a peer has the first page, or if the write
 * covers too little of it: the caller must then fetch it.
 */
static ssize_t write_fresh(struct write *w)
{
	struct address_space *mapping = w->inode->i_mapping;
	size_t len = min(iov_iter_count(w->from), DPC_MAX_FILL * PAGE_SIZE), copied, written;
	unsigned long cached = w->pos >> PAGE_SHIFT;
	unsigned int count;
	u32 *frames;
	int taken;

	if (xa_find(&mapping->i_pages, &cached, (w->pos + len - 1) >> PAGE_SHIFT, XA_PRESENT))
		len = ((loff_t)cached << PAGE_SHIFT) - w->pos;
	len = trim(w, len);
	written = len ? write_leased(w, len) : 0;
	if (!len || written)
		return written;

	count = DIV_ROUND_UP(len, PAGE_SIZE);
	frames = kmalloc_array(count, sizeof(u32), GFP_KERNEL);
	if (!frames)
		return -ENOMEM;
	count = dpc_alloc_frames(w->inode, w->pos >> PAGE_SHIFT, frames, count);
	copied = copy_to_frames(w->from, frames, min(len, count * PAGE_SIZE));
	if (copied)
		taken = publish(w, frames, copied);
	else
		taken = count ? -EFAULT : -ENOMEM;

	written = min(copied, max(taken, 0) * PAGE_SIZE);
	iov_iter_revert(w->from, copied - written);
	dpc_free_offered(w->inode, frames + max(taken, 0), count - max(taken, 0));
	kfree(frames);
	return taken < 0 ? taken : written;
}

/* Writes to one cached page, and puts its folio. Returns the bytes written, which may be none. */
static ssize_t write_cached(struct write *w, struct folio *folio)
{
	size_t offset = offset_in_page(w->pos);
	size_t len = min(iov_iter_count(w->from), PAGE_SIZE - offset);
	bool must_lock_size = false;
	ssize_t ret = 0;

	folio_lock(folio);
	if (folio->mapping != w->inode->i_mapping || folio->index != w->pos >> PAGE_SHIFT ||
	    !folio_test_uptodate(folio))
		goto unlock;
	must_lock_size = !w->size_locked && w->pos + len > i_size_read(w->inode);
	if (must_lock_size)
		goto unlock;

	ret = copy_folio_from_iter_atomic(folio, offset, len, w->from);
	if (!ret)
		goto unlock;
	/* The file grows before the page is dirty, since write-back stops at the size. */
	if (w->size_locked && w->pos + ret > i_size_read(w->inode))
		ret = extend(w, w->pos + ret, !iov_iter_count(w->from)) ?: ret;
	if (ret > 0 && dpc_is_owned(folio) && !folio_test_dirty(folio) && begin_dirty_bits(w))
		dpc_owner_note_dirty(folio);
	else
		folio_mark_dirty(folio);
unlock:
	folio_unlock(folio);
	folio_put(folio);
	if (must_lock_size)
		return lock_size(w);
	/* The buffer may be a mapping of this very page, so it must not fault under the lock. */
	if (!ret && fault_in_iov_iter_readable(w->from, len) == len)
		return -EFAULT;
	return ret;
}

/*
 * Writes a long stream in relaxed mode without patches, which would only fill up
 * and be merged again and again. It takes a lease, or maps the pages that peers
 * have. If it can do neither, the stream goes back to patches.
 */
static ssize_t write_in_place(struct write *w)
{
	size_t len = min(iov_iter_count(w->from), DPC_MAX_FILL * PAGE_SIZE) & PAGE_MASK;
	ssize_t ret = dpc_merge(w->inode) ?: write_leased(w, len);

	if (ret)
		return ret;
	ret = dpc_fetch(w->inode, w->pos >> PAGE_SHIFT, 0);
	DPC_I(w->inode)->in_place = ret > 0;
	return min(ret, 0);
}

/* One step in relaxed mode. Returns -EEXIST if the bytes belong in the cached page. */
static ssize_t write_relaxed(struct write *w)
{
	struct dpc_inode *di = DPC_I(w->inode);

	di->in_place &= w->sequential && PAGE_ALIGNED(w->pos | iov_iter_count(w->from));
	if (di->in_place && !dpc_is_cached(w->inode, w->pos >> PAGE_SHIFT))
		return write_in_place(w);
	return dpc_patch(w->inode, w->pos, w->from);
}

/* Whether a peer probably has the page, since peers had all of the file's last miss. */
static bool expects_peers_page(struct write *w)
{
	struct dpc_inode *di = DPC_I(w->inode);

	return READ_ONCE(di->peers_have_it) && !dpc_is_dirty_local() && !di->lease.frames &&
	       w->pos < i_size_read(w->inode);
}

/*
 * Writes some bytes at the position, and returns how many. Zero means that it has
 * only prepared for that, as by fetching the page, and must be called again.
 */
static ssize_t write_step(struct write *w)
{
	size_t span = offset_in_page(w->pos) + iov_iter_count(w->from);
	pgoff_t index = w->pos >> PAGE_SHIFT;
	ssize_t ret = w->relaxed ? write_relaxed(w) : -EEXIST;
	struct folio *folio;

	if (ret != -EEXIST)
		return ret;
	folio = __filemap_get_folio(w->inode->i_mapping, index, FGP_ACCESSED, 0);
	if (!IS_ERR(folio)) {
		ret = dpc_check_space(w->inode);
		if (!ret && dpc_may_dirty(folio))
			return write_cached(w, folio);
		folio_put(folio);
		return ret ?: dpc_claim(w->inode, index, PFN_UP(span));
	}
	/*
	 * In relaxed mode the page was cached a moment ago, so start again. Fresh
	 * frames will not do: older patches of those pages would be merged over them.
	 */
	if (w->relaxed && dpc_may_patch(w->inode))
		return 0;

	/*
	 * Ask for a peer's page before filling fresh frames that would be refused.
	 * If there is none, the miss clears the hint, and the next step fills them.
	 */
	if (expects_peers_page(w))
		return min(dpc_fetch(w->inode, index, 0), 0);
	ret = PAGE_ALIGNED(w->pos) ? write_fresh(w) : 0;
	if (ret)
		return ret == -EAGAIN ? dpc_back_off() : ret;
	if (dpc_is_dirty_local())
		return dpc_claim(w->inode, index, 1);
	return min(dpc_fetch(w->inode, index, 1), 0);
}

static ssize_t write_locked(struct kiocb *iocb, struct write *w)
{
	ssize_t ret = dpc_is_cut_off() ? -EIO : generic_write_checks(iocb, w->from);

	if (ret <= 0)
		return ret;
	ret = dpc_remove_privs(iocb->ki_filp);
	if (ret)
		return ret;

	/* An open file's private word is where its last write ended. */
	w->sequential = dpc_uses(DPC_TRACKING) &&
			(iov_iter_count(w->from) >= LONG_WRITE ||
			 (iocb->ki_pos && iocb->ki_pos == (long)iocb->ki_filp->private_data));
	/*
	 * Wide writes try to do without patches. A try that fails costs requests, so
	 * it is made only by a write that crosses a MiB boundary.
	 */
	if (w->relaxed && iov_iter_count(w->from) >= WIDE_WRITE &&
	    (iocb->ki_pos ^ (iocb->ki_pos + iov_iter_count(w->from))) >= LONG_WRITE)
		DPC_I(w->inode)->in_place = true;
	w->noted = iocb->ki_pos;
	for (w->pos = iocb->ki_pos; iov_iter_count(w->from); w->pos += ret) {
		if (w->pos - w->noted >= LONG_WRITE)
			note_stream(w);
		ret = fatal_signal_pending(current) ? -EINTR : write_step(w);
		if (ret < 0)
			break;
		balance_dirty_pages_ratelimited(w->inode->i_mapping);
		cond_resched();
	}
	note_stream(w);
	iocb->ki_filp->private_data = (void *)(long)w->pos;
	if (w->pos == iocb->ki_pos)
		return ret;
	ret = w->pos - iocb->ki_pos;
	dpc_sample_call(w->inode, iocb->ki_pos, ret, true);
	iocb->ki_pos = w->pos;
	return ret;
}

/* Keeps the peers' writes out of the pages from @pos on, until the cell is cleared. */
static int lock_pages(struct inode *inode, loff_t pos, size_t len)
{
	struct dpc_cells *cells = &DPC_I(inode)->cells;
	u32 first = min_t(u64, pos >> PAGE_SHIFT, U32_MAX - 1);
	u32 end = clamp_t(u64, PFN_UP(pos + len), first + 1, U32_MAX);
	struct dpc_run arg = { .index = first, .count = end - first };
	u64 held;
	int err;

	xchg(&cells->writing, first | (u64)end << 32);
	held = READ_ONCE(cells->held);
	if (lower_32_bits(held) <= first && end <= upper_32_bits(held))
		return 0;

	/* A peer may have seen that word, and be waiting for us. */
	xchg(&cells->writing, 0);
	if (READ_ONCE(cells->waiters) & DPC_WAITS_FOR_PAGES)
		dpc_touch(inode, 0);
	do {
		err = dpc_call(inode, DPC_OP_LOCK_PAGES, .in = { DPC_ARG(arg) });
	} while (err == -EAGAIN && !fatal_signal_pending(current));
	return err == -EAGAIN ? -EINTR : err;
}

ssize_t dpc_write_iter(struct kiocb *iocb, struct iov_iter *from)
{
	struct write w = { .inode = file_inode(iocb->ki_filp), .from = from };
	bool appends = iocb->ki_flags & IOCB_APPEND, is_visible;
	ssize_t ret = 0;

	/* Any write may have to ask the server. */
	if (iocb->ki_flags & IOCB_NOWAIT)
		return -EAGAIN;
	inode_lock(w.inode);
	w.relaxed = dpc_may_patch(w.inode) && !(iocb->ki_flags & (IOCB_APPEND | IOCB_DIRECT));
	if (!w.relaxed)
		ret = dpc_merge(w.inode);
	/* An append has the size locked, and no other write can overtake it. */
	if (!ret && !w.relaxed && !appends)
		ret = lock_pages(w.inode, iocb->ki_pos, iov_iter_count(from));
	w.size_locked = dpc_lease_lock(w.inode, appends ? i_size_read(w.inode) : iocb->ki_pos);
	if (!ret && appends && !w.size_locked)
		ret = lock_size(&w);
	if (!ret)
		ret = write_locked(iocb, &w);
	if (w.size_locked)
		extend(&w, 0, true);

	/* Patches get their time when they are merged. */
	is_visible = ret > 0 && xa_empty(&DPC_I(w.inode)->patches);
	if (is_visible)
		dpc_note_write(w.inode);
	xchg(&DPC_I(w.inode)->cells.writing, 0);
	if (!w.relaxed || is_visible)
		dpc_touch(w.inode, is_visible ? FS_MODIFY : 0);
	inode_unlock(w.inode);

	return ret > 0 ? generic_write_sync(iocb, ret) : ret;
}
