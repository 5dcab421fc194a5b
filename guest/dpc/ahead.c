// SPDX-License-Identifier: GPL-2.0
/*
 * Reading ahead. A reader that misses in order gets an ever larger window. Once
 * it is a stream, workers fetch the next two, so that the server has one to fill
 * while this node caches and copies the other.
 *
 * An open file's f_ra has the first page that was not asked for, and the window.
 * Its prev_pos and async_size have the end and the length of what a fault last mapped.
 */
#include <linux/memcontrol.h>
#include <linux/mm.h>
#include <linux/sched/mm.h>

#include "dpc.h"

/* What a reader that may be sequential is given to start with. */
#define FIRST_WINDOW	16

/* Mapping this many of a peer's pages takes about as long as one request. */
#define PAGES_PER_REQUEST	256

/* The most that has been asked for in front of a reader. */
#define MAX_LEAD	((DPC_WINDOWS_AHEAD + 1) * DPC_MAX_FILL)

static void fetch_window(struct work_struct *work)
{
	struct dpc_ahead *ahead = container_of(work, struct dpc_ahead, work);
	pgoff_t index = ahead->index, end = index + atomic_read(&ahead->count);
	struct mem_cgroup *own = set_active_memcg(ahead->memcg);
	struct inode *inode = ahead->inode;

	/* Where it stops, the reader will miss, and hear of any error. */
	while (index < end && index < PFN_UP(i_size_read(inode))) {
		int granted = dpc_fetch(inode, index, end - index);

		if (granted <= 0)
			break;
		index += granted;
	}
	mem_cgroup_put(set_active_memcg(own));
	atomic_set_release(&ahead->count, 0);
	iput(inode);
}

void dpc_ahead_set_up(struct inode *inode)
{
	for (int i = 0; i < DPC_WINDOWS_AHEAD; i++) {
		INIT_WORK(&DPC_I(inode)->ahead[i].work, fetch_window);
		DPC_I(inode)->ahead[i].inode = inode;
	}
}

/* A reader has come as far as @index. This never sleeps. */
void dpc_read_ahead(struct file *file, pgoff_t index)
{
	struct inode *inode = file_inode(file);
	struct dpc_inode *di = DPC_I(inode);
	struct file_ra_state *ra = &file->f_ra;
	pgoff_t start = READ_ONCE(ra->start);
	/* A grant of peers' pages goes past its window, so a second request would repeat it. */
	unsigned int windows = READ_ONCE(di->peers_have_it) ? 1 : DPC_WINDOWS_AHEAD;
	struct dpc_ahead *ahead = &di->ahead[start / DPC_MAX_FILL % windows];

	if (ra->size < DPC_MAX_FILL || start - index > windows * DPC_MAX_FILL ||
	    !dpc_uses(DPC_TRACKING) || start >= PFN_UP(i_size_read(inode)) ||
	    atomic_cmpxchg(&ahead->count, 0, DPC_MAX_FILL))
		return;
	ahead->index = start;
	ahead->memcg = get_mem_cgroup_from_mm(current->mm);
	WRITE_ONCE(ra->start, start + DPC_MAX_FILL);
	ihold(inode);
	queue_work(dpc_stream_workqueue, &ahead->work);
}

/*
 * The last page that a fault should map, where the kernel would stop at @last. Each
 * fault that goes on from the one before gets more, up to the end of its page table.
 */
pgoff_t dpc_map_ahead(struct vm_fault *vmf, pgoff_t last)
{
	struct vm_area_struct *vma = vmf->vma;
	struct file_ra_state *ra = &vma->vm_file->f_ra;
	unsigned long room = PFN_DOWN(pmd_addr_end(vmf->address, vma->vm_end) - vmf->address);
	unsigned int length = READ_ONCE(ra->async_size);

	/* Sampling would take each of those pages for used. */
	if (!dpc_uses(DPC_TRACKING) || dpc_is_sampling() || vma->vm_flags & VM_RAND_READ)
		return last;
	if (PFN_DOWN(READ_ONCE(ra->prev_pos)) - vmf->pgoff < length) {
		length = min(4 * length, PTRS_PER_PTE);
		last = max(last, vmf->pgoff + min(length, room) - 1);
	} else {
		length = FIRST_WINDOW;
	}
	WRITE_ONCE(ra->prev_pos, PFN_PHYS(last + 1));
	WRITE_ONCE(ra->async_size, length);
	return last;
}

/* Waits for a worker that is fetching the page. Returns whether it has brought it. */
static bool await_window(struct inode *inode, pgoff_t index)
{
	for (int i = 0; i < DPC_WINDOWS_AHEAD; i++) {
		struct dpc_ahead *ahead = &DPC_I(inode)->ahead[i];

		if (index - READ_ONCE(ahead->index) < atomic_read(&ahead->count)) {
			flush_work(&ahead->work);
			if (dpc_is_cached(inode, index))
				return true;
		}
	}
	return false;
}

/*
 * How many of its peers' pages a reader that is not in order should map. It gets
 * few until its requests have cost as much as mapping the whole file would, and
 * so pays at most twice what it would if it knew how often it will come back.
 */
static unsigned int scattered_limit(struct inode *inode, unsigned int window)
{
	unsigned int misses = READ_ONCE(DPC_I(inode)->nr_scattered);

	if (misses >= PFN_UP(i_size_read(inode)) / PAGES_PER_REQUEST)
		return DPC_MAX_BATCH;
	WRITE_ONCE(DPC_I(inode)->nr_scattered, misses + 1);
	return max(window, FIRST_WINDOW);
}

/* The first of the uncached pages that lead up to @index, within its batch of the file. */
static pgoff_t start_of_gap(struct inode *inode, pgoff_t index)
{
	pgoff_t start = round_down(index, DPC_MAX_BATCH), cached;
	void *folio;

	xa_for_each_range(&inode->i_mapping->i_pages, cached, folio, start, index)
		start = cached + 1;
	return min(start, index);
}

/* A reader with a grown window may pass over a few pages, which a detour has brought. */
static bool is_in_order(const struct file_ra_state *ra, pgoff_t index)
{
	return !index || index - ra->start <= (ra->size > FIRST_WINDOW ? FIRST_WINDOW : 0) ||
	       (ra->size == DPC_MAX_FILL && ra->start - index <= MAX_LEAD);
}

/*
 * Whether a reader that has left its order may come straight back, as memcpy() does
 * after a look at the end of its source. If it goes on from here, it has not.
 */
static bool is_detour(struct file *file, pgoff_t index)
{
	return file->f_ra.size > FIRST_WINDOW && index - file->f_ra.start < DPC_MAX_BATCH &&
	       !dpc_is_cached(file_inode(file), index - 1);
}

/* A miss by a reader that wants @wanted pages. It must look for them again. */
int dpc_fetch_ahead(struct file *file, pgoff_t index, unsigned long wanted)
{
	struct inode *inode = file_inode(file);
	struct file_ra_state *ra = &file->f_ra;
	unsigned int window = min(wanted, DPC_MAX_FILL), most = DPC_MAX_BATCH;
	bool detour = false;
	pgoff_t first = index;
	int granted;

	if (await_window(inode, index))
		return 0;
	if (!(file->f_mode & FMODE_RANDOM) && is_in_order(ra, index)) {
		window = clamp(4 * max(ra->size, window), FIRST_WINDOW, DPC_MAX_FILL);
	} else {
		detour = window <= FIRST_WINDOW && is_detour(file, index);
		most = scattered_limit(inode, window);
		/* A grant only goes forward, and would leave a gap for further requests. */
		if (most == DPC_MAX_BATCH && READ_ONCE(DPC_I(inode)->peers_have_all))
			first = start_of_gap(inode, index);
	}
	granted = dpc_fetch_at_most(inode, first, window, most);
	if (granted > 0 && !detour) {
		ra->start = first + granted;
		ra->size = window;
	}
	/* An error of another page is not the reader's, which will now ask for its own. */
	return first == index || granted == -EINTR ? min(granted, 0) : 0;
}
