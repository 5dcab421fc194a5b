// SPDX-License-Identifier: GPL-2.0
/*
 * Streams: runs of pages that were read from the store or written in order,
 * each with at most one dirty range. The design is that of "StreamCache:
 * Revisiting Page Cache for File Scanning on Fast Storage Devices".
 *
 * They say what to write back and evict next. A dirty range is also the only way
 * to the pages that have dirty bits, so one that its stream cannot keep joins the
 * file's stray range. Apart from that a stream may go untracked, or outlast its
 * pages, and needs no range lock. The tree is a red-black one, which changes a key
 * with no allocation.
 */
#include <linux/mm.h>
#include <linux/module.h>
#include <linux/slab.h>

#include "dpc.h"

/* With this many, a file's new stream takes the place of its last. */
#define MAX_STREAMS	4096

/* Shorter streams are left to the kernel's reclaim. */
#define MIN_LENGTH	256

/* A stream evicts its own pages once it has this part of the node's RAM. */
#define RAM_SHARE	8

struct dpc_stream {
	struct rb_node node;
	struct inode *inode;
	pgoff_t start, end, dirty_start, dirty_end;
	/* Where its last request began, and when. */
	pgoff_t cursor;
	unsigned long used_at;
	struct list_head lru, dirty_lru;
};

unsigned int dpc_mechanisms;
module_param_named(streams, dpc_mechanisms, uint, 0644);
MODULE_PARM_DESC(streams, "Sum of 1 for tracking, 2 for write-back and eviction, 4 for free lists");

struct workqueue_struct *dpc_stream_workqueue;

/* Long streams and dirty streams, oldest first. The lock nests in a file's. */
static LIST_HEAD(long_streams);
static LIST_HEAD(dirty_streams);
static DEFINE_SPINLOCK(lists_lock);

static atomic_t nr_streams;
static atomic_long_t nr_dirty;

static struct dpc_streams *streams_of(struct inode *inode)
{
	return &DPC_I(inode)->streams;
}

static struct dpc_stream *stream_at(struct rb_node *node)
{
	return rb_entry_safe(node, struct dpc_stream, node);
}

static bool is_dirty(const struct dpc_stream *stream)
{
	return stream->dirty_start < stream->dirty_end;
}

/* Whether a stream is dirty somewhere that neither overlaps nor adjoins the range. */
static bool is_dirty_apart(const struct dpc_stream *stream, pgoff_t start, pgoff_t end)
{
	return start < end && is_dirty(stream) &&
	       (stream->dirty_end < start || end < stream->dirty_start);
}

static void enlist(struct list_head *link, struct list_head *list, bool belongs)
{
	if (belongs != list_empty(link))
		return;
	spin_lock(&lists_lock);
	if (belongs)
		list_add_tail(link, list);
	else
		list_del_init(link);
	spin_unlock(&lists_lock);
}

static void set_range(struct dpc_stream *stream, pgoff_t start, pgoff_t end)
{
	stream->start = start;
	stream->end = end;
	enlist(&stream->lru, &long_streams, end - start >= MIN_LENGTH);
}

static void set_dirty(struct dpc_stream *stream, pgoff_t start, pgoff_t end)
{
	end = max(start, end);
	atomic_long_add((end - start) - (stream->dirty_end - stream->dirty_start), &nr_dirty);
	stream->dirty_start = start;
	stream->dirty_end = end;
	enlist(&stream->dirty_lru, &dirty_streams, start < end);
}

static void add_dirty(struct dpc_stream *stream, pgoff_t start, pgoff_t end)
{
	if (start == end)
		return;
	if (is_dirty(stream))
		set_dirty(stream, min(start, stream->dirty_start), max(end, stream->dirty_end));
	else
		set_dirty(stream, start, end);
}

static void add_stray(struct inode *inode, pgoff_t start, pgoff_t end)
{
	struct dpc_streams *streams = streams_of(inode);

	if (start >= end || !dpc_has_dirty_bits(inode))
		return;
	streams->stray_start = streams->stray_end ? min(streams->stray_start, start) : start;
	streams->stray_end = max(streams->stray_end, end);
}

static bool starts_before(struct rb_node *one, const struct rb_node *other)
{
	return stream_at(one)->start < rb_entry(other, struct dpc_stream, node)->start;
}

static struct dpc_stream *make(struct inode *inode, pgoff_t start)
{
	struct dpc_stream *stream = kzalloc(sizeof(*stream), GFP_NOWAIT | __GFP_NOWARN);

	if (!stream)
		return NULL;
	stream->inode = inode;
	stream->start = start;
	stream->end = start;
	stream->used_at = jiffies;
	INIT_LIST_HEAD(&stream->lru);
	INIT_LIST_HEAD(&stream->dirty_lru);
	rb_add(&stream->node, &streams_of(inode)->tree, starts_before);
	atomic_inc(&nr_streams);
	dpc_count(streams, 1);
	return stream;
}

static void drop(struct dpc_stream *stream)
{
	struct dpc_streams *streams = streams_of(stream->inode);

	set_dirty(stream, 0, 0);
	set_range(stream, 0, 0);
	rb_erase(&stream->node, &streams->tree);
	if (streams->pointer == stream)
		streams->pointer = NULL;
	atomic_dec(&nr_streams);
	dpc_count(streams, -1);
	kfree(stream);
}

static bool extends_to(const struct dpc_stream *stream, pgoff_t index)
{
	return stream && stream->start <= index && index <= stream->end;
}

/* The last stream that starts at @index or before. */
static struct dpc_stream *last_up_to(struct dpc_streams *streams, pgoff_t index)
{
	struct rb_node *node = streams->tree.rb_node;
	struct dpc_stream *last = NULL;

	lockdep_assert_held(&streams->lock);
	while (node) {
		if (stream_at(node)->start <= index) {
			last = stream_at(node);
			node = node->rb_right;
		} else {
			node = node->rb_left;
		}
	}
	return last;
}

/* The stream that has @index, or ends just before it. */
static struct dpc_stream *find(struct dpc_streams *streams, pgoff_t index)
{
	struct dpc_stream *last = last_up_to(streams, index);

	return extends_to(last, index) ? last : NULL;
}

/* Cuts a stream where the later of two dirty ranges begins. Returns the part that has @start. */
static struct dpc_stream *split(struct dpc_stream *head, pgoff_t start)
{
	pgoff_t at = max(start, head->dirty_start);
	struct dpc_stream *tail = NULL;

	if (atomic_read(&nr_streams) < MAX_STREAMS)
		tail = make(head->inode, at);
	if (!tail)
		return head;
	set_range(tail, at, head->end);
	set_range(head, head->start, at);
	if (at == start)
		return tail;
	set_dirty(tail, head->dirty_start, head->dirty_end);
	set_dirty(head, 0, 0);
	return head;
}

/* Takes in the streams that this one has grown into. One whose dirty range is apart stays. */
static void merge(struct dpc_stream *stream)
{
	struct dpc_stream *next;

	while ((next = stream_at(rb_next(&stream->node))) && next->start <= stream->end) {
		pgoff_t end = max(stream->end, next->end);
		bool has_grown = end > next->end;

		if (!is_dirty_apart(stream, next->dirty_start, next->dirty_end)) {
			add_dirty(stream, next->dirty_start, next->dirty_end);
			set_range(stream, stream->start, end);
			drop(next);
			continue;
		}
		set_range(stream, stream->start, next->dirty_start);
		set_range(next, next->dirty_start, end);
		if (!has_grown)
			break;
		stream = next;
	}
}

/* A stream grows younger only here, so the requests that extend it take no global lock. */
static void point_at(struct dpc_streams *streams, struct dpc_stream *stream)
{
	struct dpc_stream *next = stream_at(rb_next(&stream->node));

	streams->pointer = stream;
	streams->upper_limit = next ? next->start : ULONG_MAX;
	spin_lock(&lists_lock);
	if (!list_empty(&stream->lru))
		list_move_tail(&stream->lru, &long_streams);
	spin_unlock(&lists_lock);
}

static void note(struct inode *inode, pgoff_t start, pgoff_t end, bool dirty)
{
	struct dpc_streams *streams = streams_of(inode);
	pgoff_t dirty_end = dirty ? end : start;
	struct dpc_stream *stream;
	bool is_hit;

	stream = streams->pointer;
	is_hit = extends_to(stream, start) && end < streams->upper_limit;
	if (!is_hit)
		stream = find(streams, start);
	if (!stream && streams->pointer && atomic_read(&nr_streams) >= MAX_STREAMS) {
		add_stray(inode, streams->pointer->dirty_start, streams->pointer->dirty_end);
		drop(streams->pointer);
	}
	stream = stream ?: make(inode, start);
	if (!stream) {
		add_stray(inode, start, dirty_end);
		return;
	}
	if (is_dirty_apart(stream, start, dirty_end)) {
		stream = split(stream, start);
		is_hit = false;
	}

	set_range(stream, stream->start, max(stream->end, end));
	add_dirty(stream, start, dirty_end);
	if (dirty)
		WRITE_ONCE(streams->dirty_length, stream->dirty_end - stream->dirty_start);
	stream->cursor = start;
	stream->used_at = jiffies;
	if (!is_hit) {
		merge(stream);
		point_at(streams, stream);
	}
}

/* Records a request for the pages from @start to before @end. */
void dpc_stream_note(struct inode *inode, pgoff_t start, pgoff_t end, bool dirty)
{
	if (!dpc_uses(DPC_TRACKING) || start >= end)
		return;
	scoped_guard(spinlock, &streams_of(inode)->lock)
		note(inode, start, end, dirty);
}

/* The same for a write that has set dirty bits, even if tracking has just been turned off. */
void dpc_stream_note_bits(struct inode *inode, pgoff_t start, pgoff_t end)
{
	if (start >= end)
		return;
	scoped_guard(spinlock, &streams_of(inode)->lock)
		note(inode, start, end, true);
}

/* Whether the file's last write added to a long dirty range. */
bool dpc_stream_is_writing(struct inode *inode)
{
	return READ_ONCE(streams_of(inode)->dirty_length) >= MIN_LENGTH;
}

/* Forgets the pages from @end on. */
void dpc_stream_truncate(struct inode *inode, pgoff_t end)
{
	struct dpc_streams *streams = streams_of(inode);
	struct dpc_stream *last;

	spin_lock(&streams->lock);
	streams->evicted_end = min(streams->evicted_end, end);
	while ((last = stream_at(rb_last(&streams->tree))) && last->start >= end)
		drop(last);
	if (last && last->end > end) {
		set_dirty(last, last->dirty_start, min(last->dirty_end, end));
		set_range(last, last->start, end);
	}
	spin_unlock(&streams->lock);
}

/* The whole file is about to be written back, except for pages with dirty bits. */
void dpc_stream_clean(struct inode *inode)
{
	struct dpc_streams *streams = streams_of(inode);

	spin_lock(&streams->lock);
	if (!dpc_has_dirty_bits(inode)) {
		for (struct rb_node *node = rb_first(&streams->tree); node; node = rb_next(node))
			set_dirty(stream_at(node), 0, 0);
	}
	spin_unlock(&streams->lock);
}

unsigned long dpc_stream_dirty_pages(void)
{
	return atomic_long_read(&nr_dirty);
}

static struct dpc_run take_dirty(struct dpc_stream *stream)
{
	struct dpc_run run = { stream->dirty_start, stream->dirty_end - stream->dirty_start };

	set_dirty(stream, 0, 0);
	return run;
}

/*
 * Calls the stream at @index clean, unless the file has dirty bits. The caller has
 * the range that was dirty written.
 */
struct dpc_run dpc_stream_take_dirty(struct inode *inode, pgoff_t index)
{
	struct dpc_streams *streams = streams_of(inode);
	struct dpc_stream *stream;
	struct dpc_run run = {};

	spin_lock(&streams->lock);
	stream = find(streams, index);
	if (stream && is_dirty(stream) && !dpc_has_dirty_bits(inode)) {
		run = take_dirty(stream);
		dpc_count(written_runs, 1);
		dpc_count(written_pages, run.count);
	}
	spin_unlock(&streams->lock);
	return run;
}

/* Takes the first dirty range that ends after @index. The caller writes back its dirty bits. */
struct dpc_run dpc_stream_take_next(struct inode *inode, pgoff_t index)
{
	struct dpc_streams *streams = streams_of(inode);
	struct dpc_stream *stream;
	struct dpc_run run = {};

	spin_lock(&streams->lock);
	stream = last_up_to(streams, index) ?: stream_at(rb_first(&streams->tree));
	while (stream && !(is_dirty(stream) && stream->dirty_end > index))
		stream = stream_at(rb_next(&stream->node));
	if (stream)
		run = take_dirty(stream);
	spin_unlock(&streams->lock);
	return run;
}

/* The same for the stray range. */
struct dpc_run dpc_stream_take_stray(struct inode *inode)
{
	struct dpc_streams *streams = streams_of(inode);
	struct dpc_run run;

	spin_lock(&streams->lock);
	run = (struct dpc_run){ streams->stray_start, streams->stray_end - streams->stray_start };
	streams->stray_start = 0;
	streams->stray_end = 0;
	spin_unlock(&streams->lock);
	return run;
}

/* Takes the oldest dirty range as dpc_stream_take_dirty() does. The caller puts the inode. */
struct inode *dpc_stream_oldest_dirty(struct dpc_run *run)
{
	struct inode *inode = NULL;
	struct dpc_stream *stream;
	pgoff_t index = 0;

	scoped_guard(spinlock, &lists_lock) {
		list_for_each_entry(stream, &dirty_streams, dirty_lru) {
			index = READ_ONCE(stream->start);
			inode = igrab(stream->inode);
			if (inode)
				break;
		}
	}
	if (inode)
		*run = dpc_stream_take_dirty(inode, index);
	return inode;
}

/* What a program is working on is spared, and so is the start of a stream that wants room. */
static bool may_evict(const struct dpc_stream *stream, const struct inode *asker)
{
	pgoff_t start = READ_ONCE(stream->start);

	if (time_after(jiffies, READ_ONCE(stream->used_at) + HZ))
		return true;
	return READ_ONCE(stream->cursor) >= start + 2 * DPC_MAX_BATCH &&
	       (stream->inode != asker ||
		READ_ONCE(stream->end) - start >= dpc_ram_pages() / RAM_SHARE);
}

static struct dpc_run take_first_pages(struct dpc_streams *streams, pgoff_t index)
{
	struct dpc_stream *stream = find(streams, index);
	struct dpc_run run = {};
	pgoff_t end;

	if (!stream)
		return run;
	end = min(stream->end, stream->start + DPC_MAX_BATCH);
	run = (struct dpc_run){ stream->start, end - stream->start };
	streams->evicted_end = max(streams->evicted_end, end);
	add_stray(stream->inode, stream->dirty_start, min(stream->dirty_end, end));
	set_dirty(stream, max(stream->dirty_start, end), stream->dirty_end);
	set_range(stream, end, stream->end);
	if (end == stream->end)
		drop(stream);
	return run;
}

/* Takes the first pages off the oldest stream that can spare them. The caller puts the inode. */
struct inode *dpc_stream_oldest(struct inode *asker, struct dpc_run *run)
{
	struct inode *inode = NULL;
	struct dpc_stream *stream;
	pgoff_t index = 0;

	scoped_guard(spinlock, &lists_lock) {
		list_for_each_entry(stream, &long_streams, lru) {
			index = READ_ONCE(stream->start);
			inode = may_evict(stream, asker) ? igrab(stream->inode) : NULL;
			if (inode)
				break;
		}
	}
	if (!inode)
		return NULL;
	spin_lock(&streams_of(inode)->lock);
	*run = take_first_pages(streams_of(inode), index);
	spin_unlock(&streams_of(inode)->lock);
	return inode;
}

int dpc_stream_init(void)
{
	if (dpc_config.policy & DPC_POLICY_STREAMS)
		dpc_mechanisms = DPC_TRACKING | DPC_SWEEPING | DPC_FREE_LISTS;
	dpc_stream_workqueue = alloc_workqueue("dpc-streams", WQ_UNBOUND | WQ_HIGHPRI, 0);
	return dpc_stream_workqueue ? 0 : -ENOMEM;
}
