/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The client of the distributed page cache.
 *
 * A node has one device and one mount, which last until it stops, so the state
 * of each part is static in its file.
 *
 * Lock order: i_rwsem, the pages of a write, the directory's size lock,
 * mmap_lock, patch_lock, invalidate_lock, the lock of a file's dirty bits, a folio
 * lock, the urgent queue, spin locks. No request that may wait for another node is
 * sent with a folio locked, and the workers that give frames up never wait for a
 * folio or allocate memory.
 */
#ifndef DPC_H
#define DPC_H

#include <linux/fs.h>
#include <linux/fuse.h>
#include <linux/pagemap.h>
#include <linux/rbtree.h>
#include <linux/uio.h>

#include "proto.h"
#include "version.h"

/* The most pages that one request reads from the store, or writes afresh. */
#define DPC_MAX_FILL	512

/* How many requests of that size may be under way in front of a file's readers. */
#define DPC_WINDOWS_AHEAD	2

/* Free frames, linked through their folios. */
struct dpc_free_list {
	spinlock_t lock;	/* Protects the frames and their count. */
	struct list_head frames;
	unsigned int count;
	/* In the list of those that may have frames. */
	struct list_head link;
};

/* A file's streams, which do not overlap, by their first page. */
struct dpc_streams {
	spinlock_t lock;	/* Protects these, and the ranges of each stream. */
	struct rb_root tree;
	/* The last one used, and a page before which no other follows it. */
	struct dpc_stream *pointer;
	pgoff_t upper_limit;
	/* Below this page, streams have been evicted. */
	pgoff_t evicted_end;
	/* The pages in the dirty range that was written to last. */
	unsigned long dirty_length;
	/* Spans the dirty ranges that no stream could keep, if they may have dirty bits. */
	pgoff_t stray_start, stray_end;
};

/* A file's part in dirty.c. */
struct dpc_dirty_bits {
	/* Moves before and after a write sets any, so it is odd in between. */
	unsigned long sequence;
	/* What that was when all had last been written back. */
	unsigned long written;
	/* Held while they are, since their folios have no write-back flag to wait for. */
	struct mutex lock;
	/* In the list of files that may have some. */
	struct list_head link;
};

/* Our side of a file's lease, under i_rwsem. */
struct dpc_lease {
	/* Reserved for the pages from first on. Those that are used are in the cache. */
	u32 *frames;
	pgoff_t first;
	unsigned int count, used;
	/* The size of the next, and how many pages are written before it is asked for. */
	unsigned int next_count, pause;
};

/* The run of a file that a worker is reading ahead, if count is not zero. */
struct dpc_ahead {
	struct work_struct work;
	struct inode *inode;
	atomic_t count;
	pgoff_t index;
	struct mem_cgroup *memcg;
};

struct dpc_inode {
	struct inode vfs;
	u64 nodeid;
	/* References that the server counts for us. */
	atomic64_t lookups;
	/* The kernel, and the server until the inode is detached. */
	refcount_t memory_users;
	/* Orders attaching, and updates of the attributes. */
	struct mutex lock;
	/* When the attributes were asked for, by the change clock. */
	u64 attr_time;
	/* The same for its permissions and, if it is a folder, for its place. */
	u64 permissions_time;
	/* Their DPC_ATTR flags, and the file's size and last write when they came. */
	u32 attr_flags;
	loff_t attr_size;
	u64 attr_written_at;
	/* In a folder, how many lookups have found a regular file. */
	unsigned long files_found;
	/* When it last got an inotify watch, if the server sends its events. */
	unsigned long watched_at;
	/* The server's count of watches at which no peer had one for it. */
	u64 unwatched_at;
	/* Once attached, i_size is written by the server, and by us only under a lease. */
	bool attached;
	bool writer;
	/* The last miss was all peers' pages, so the next offers no frames. */
	bool peers_have_it;
	/* They had every page that it asked for. */
	bool peers_have_all;
	/* Misses that were not in order. Racing readers may lose one. */
	unsigned int nr_scattered;
	/* It has been mapped, and gets no more patches. */
	bool mapped;
	/* Under i_rwsem: the stream that is being written does without patches. */
	bool in_place;
	/* Protects the patches, and the setting of mapped. */
	struct mutex patch_lock;
	/* In relaxed mode, what has been written and not yet merged, by page. */
	struct xarray patches;
	struct dpc_cells cells;
	/* Dirty runs that only the directory has tagged, and how many it has been told to write. */
	unsigned long untagged, confirmed;
	struct dpc_streams streams;
	struct dpc_dirty_bits dirty_bits;
	struct dpc_lease lease;
	struct dpc_ahead ahead[DPC_WINDOWS_AHEAD];
	struct dpc_free_list spares;
	/* In the list of files whose mappings are sampled, and how far that has come. */
	struct list_head sampled;
	pgoff_t next_sampled;
};

static inline struct dpc_inode *DPC_I(struct inode *inode)
{
	return container_of(inode, struct dpc_inode, vfs);
}

static inline bool dpc_is_cached(struct inode *inode, pgoff_t index)
{
	return xa_load(&inode->i_mapping->i_pages, index);
}

/* transport.c */

enum dpc_class {
	/* It may wait for other nodes, behind any number of others that do. */
	DPC_NORMAL,
	/* Others may be waiting for it. It is answered at once, and needs no memory. */
	DPC_URGENT,
	/* Others, or reclaim, may be waiting for it. It waits for the store alone. */
	DPC_WRITE_OUT,
};

struct dpc_request {
	u32 opcode;
	u64 nodeid;
	struct kvec in[3];
	struct kvec out;
	enum dpc_class class;
};

#define DPC_ARG(value)		{ &(value), sizeof(value) }
#define DPC_STRING(s, len)	{ (void *)(s), (len) + 1 }
#define DPC_BATCH(frames, n)	{ (frames), (n) * sizeof(u32) }

static inline struct kvec dpc_name(const struct qstr *name)
{
	return (struct kvec)DPC_STRING(name->name, name->len);
}

/* Sends a request about an inode, with further fields as given. */
#define dpc_call(inode, op, ...) \
	dpc_send(&(struct dpc_request){ \
		.opcode = (op), .nodeid = DPC_I(inode)->nodeid, __VA_ARGS__ })

extern struct dpc_config dpc_config;
extern struct workqueue_struct *dpc_workqueue;

int dpc_transport_init(void);
int dpc_send(const struct dpc_request *request);
bool dpc_is_cut_off(void);
void dpc_send_batch(u32 opcode, u32 *frames, unsigned int count);

/* notify.c */

struct dpc_notice_buffer {
	struct work_struct work;
	/* How many of the frames it has. */
	unsigned int count;
	struct dpc_notice notice;
	u32 frames[DPC_NOTICE_BATCH];
};

int dpc_notify_init(void);
void dpc_notify(struct dpc_notice_buffer *buffer);
void dpc_notice_work(struct work_struct *work);
void dpc_drop_deleted(struct inode *inode);
void dpc_listen(struct dpc_notice_buffer *buffer);

/* clock.c */

extern struct dpc_clock *dpc_clock;
extern struct dpc_counters *dpc_counters;

static inline void dpc_count_at(size_t offset, long amount)
{
	*(u64 *)((u8 *)&dpc_counters[get_cpu() % DPC_MAX_CPUS] + offset) += amount;
	put_cpu();
}

/* Not for interrupt handlers. */
#define dpc_count(counter, amount) dpc_count_at(offsetof(struct dpc_counters, counter), amount)

int dpc_clock_start(void);
u64 dpc_now(void);

/* The slot of a name in a folder or, with no name, of the inode itself. */
static inline unsigned int dpc_clock_slot(u64 nodeid, const unsigned char *name, size_t len)
{
	u64 hash = (DPC_HASH_BASIS ^ nodeid) * DPC_HASH_PRIME;

	while (len--)
		hash = (hash ^ *name++) * DPC_HASH_PRIME;
	return hash % DPC_CLOCK_SLOTS;
}

static inline unsigned int dpc_permissions_slot(u64 nodeid)
{
	return dpc_clock_slot(nodeid, "/", 1);
}

/* Inline, since a path walk asks twice for each name. */
static inline bool dpc_unchanged(unsigned int slot, u64 since)
{
	return READ_ONCE(dpc_clock->slots[slot]) <= since &&
	       READ_ONCE(dpc_clock->header.floor) <= since;
}

/* frames.c */

/* A set of frames. Adding is safe in any context, and never allocates. */
struct dpc_frame_set {
	unsigned long *bits;
	u32 first;
	u32 count;
};

int dpc_frame_set_init(struct dpc_frame_set *set, u32 first, u32 count);
bool dpc_frame_set_next(struct dpc_frame_set *set, u32 *frame);

static inline void dpc_frame_set_add(struct dpc_frame_set *set, u32 frame)
{
	smp_mb__before_atomic(); /* Whoever takes it sees what led to this. */
	set_bit(frame - set->first, set->bits);
}

static inline bool dpc_frame_set_take(struct dpc_frame_set *set, u32 frame)
{
	return test_and_clear_bit(frame - set->first, set->bits);
}

static inline bool dpc_frame_set_has(struct dpc_frame_set *set, u32 frame)
{
	return test_bit(frame - set->first, set->bits);
}

bool dpc_frame_is_own(u32 frame);
struct folio *dpc_frame_folio(u32 frame);
u32 dpc_folio_frame(struct folio *folio);
int dpc_insert(struct address_space *mapping, pgoff_t index, const u32 *frames,
	       unsigned int count);
void dpc_free_frames(const u32 *frames, unsigned int count);
bool dpc_try_remove(struct folio *folio);
bool dpc_try_remove_clean(struct folio *folio);
void dpc_frames_init(void);
void dpc_drain_batches(void);

/* owner.c */

/*
 * How a frame came by its page. One that is CLAIMED may be dirty, if the directory
 * knows. One that is WRITTEN gets a dirty tag, and one that is STREAMED a dirty bit.
 */
enum dpc_origin { DPC_READ, DPC_CLAIMED, DPC_WRITTEN, DPC_STREAMED };

/* Whether a folio of a DPC file holds its page in this node's RAM. */
static inline bool dpc_is_owned(struct folio *folio)
{
	return !folio_is_zone_device(folio) && folio_test_uptodate(folio);
}

int dpc_owner_init(void);
int dpc_owner_adopt(struct inode *inode, pgoff_t index, u32 frame, enum dpc_origin origin);
bool dpc_owner_revive(struct inode *inode, pgoff_t index, u32 frame);
void dpc_owner_reclaimed(gfp_t gfp);
void dpc_owner_note_dirty(struct folio *folio);
bool dpc_owner_has_dirty(struct folio *folio);
bool dpc_owner_take_dirty(struct folio *folio);
bool dpc_owner_tag_dirty(struct folio *folio);
void dpc_owner_removed(struct folio *folio);
void dpc_owner_freed(const u32 *frames, unsigned int count);
void dpc_owner_kept(const u32 *frames, unsigned int count);
void dpc_owner_flush(void);
void dpc_owner_plug(void);
void dpc_owner_unplug(void);
unsigned int dpc_owner_evicting(void);
void dpc_owner_await(unsigned int evicting);

/* window.c */

int dpc_windows_init(struct device *owner);
bool dpc_is_described(u32 frame);
int dpc_describe(u32 frame);

/* remote.c */

int dpc_remote_init(void);
u64 dpc_remote_epoch(void);
int dpc_remote_map(struct inode *inode, pgoff_t index, const u32 *frames,
		   unsigned int count, u64 epoch);
void dpc_remote_note_dirty(struct folio *folio);
void dpc_remote_removed(struct folio *folio);
void dpc_remote_revoke(const u32 *frames, unsigned int count);
void dpc_remote_flush(void);

/* local.c */

static inline bool dpc_is_dirty_local(void)
{
	return dpc_config.policy & DPC_POLICY_DIRTY_LOCAL;
}

int dpc_local_init(void);
void dpc_local_adopted(u32 frame, bool claimed);
void dpc_local_freed(const u32 *frames, unsigned int count);
u64 dpc_local_epoch(void);
void dpc_local_claimed(const u32 *frames, unsigned int count, u64 asked_at);
bool dpc_may_dirty(struct folio *folio);
void dpc_local_recall(const u32 *frames, unsigned int count);
void dpc_local_flush(void);

/* patch.c */

bool dpc_may_patch(struct inode *inode);
ssize_t dpc_patch(struct inode *inode, loff_t pos, struct iov_iter *from);
int dpc_merge_patches(struct inode *inode);
int dpc_stop_patching(struct inode *inode);

/*
 * Makes all that this node has written to a file part of it, for every node.
 * Like any failure of write-back, an error also reaches fsync() and close().
 */
static inline int dpc_merge(struct inode *inode)
{
	if (!xa_empty(&DPC_I(inode)->patches))
		return dpc_merge_patches(inode);
	smp_rmb(); /* Pairs with the lock in xa_erase(), after the page and the size. */
	return 0;
}

/* stream.c */

/* What --stream-cache turns on. Each needs only the first. */
enum dpc_mechanism { DPC_TRACKING = 1, DPC_SWEEPING = 2, DPC_FREE_LISTS = 4 };

extern unsigned int dpc_mechanisms;
extern struct workqueue_struct *dpc_stream_workqueue;

static inline bool dpc_uses(enum dpc_mechanism mechanism)
{
	return READ_ONCE(dpc_mechanisms) & mechanism;
}

int dpc_stream_init(void);
void dpc_stream_note(struct inode *inode, pgoff_t start, pgoff_t end, bool dirty);
void dpc_stream_note_bits(struct inode *inode, pgoff_t start, pgoff_t end);
bool dpc_stream_is_writing(struct inode *inode);
void dpc_stream_truncate(struct inode *inode, pgoff_t end);
void dpc_stream_clean(struct inode *inode);
unsigned long dpc_stream_dirty_pages(void);
struct dpc_run dpc_stream_take_dirty(struct inode *inode, pgoff_t index);
struct dpc_run dpc_stream_take_next(struct inode *inode, pgoff_t index);
struct dpc_run dpc_stream_take_stray(struct inode *inode);
struct inode *dpc_stream_oldest_dirty(struct dpc_run *run);
struct inode *dpc_stream_oldest(struct inode *asker, struct dpc_run *run);

/* dirty.c */

static inline bool dpc_has_dirty_bits(struct inode *inode)
{
	struct dpc_dirty_bits *bits = &DPC_I(inode)->dirty_bits;

	return READ_ONCE(bits->sequence) != READ_ONCE(bits->written);
}

void dpc_dirty_bits_set_up(struct inode *inode);
void dpc_dirty_bits_begin(struct inode *inode);
void dpc_dirty_bits_end(struct inode *inode, pgoff_t start, pgoff_t end);
void dpc_dirty_bits_done(struct inode *inode, unsigned long sequence);
void dpc_dirty_bits_write(struct inode *inode);
void dpc_dirty_bits_hurry(void);
void dpc_dirty_bits_sync(void);
void dpc_dirty_bits_forget(struct inode *inode);

/* sweep.c */

unsigned long dpc_ram_pages(void);
long dpc_spare_pages(void);
void dpc_balance_dirty(void);
void dpc_drop_unused(struct address_space *mapping, pgoff_t index, pgoff_t last);
void dpc_make_room(struct inode *inode, pgoff_t index, unsigned int count);

/* free_list.c */

int dpc_free_list_init(void);
void dpc_free_list_set_up(struct dpc_free_list *pool);
void dpc_free_list_close(struct dpc_free_list *pool);
unsigned int dpc_alloc_frames(struct inode *inode, pgoff_t index, u32 *frames, unsigned int count);
void dpc_free_offered(struct inode *inode, const u32 *frames, unsigned int count);

/* recycle.c */

/* Whether a free frame has held a page before, and is still charged and on the LRU. */
static inline bool dpc_is_recycled(u32 frame)
{
	return folio_test_uptodate(dpc_frame_folio(frame));
}

int dpc_recycle_init(void);
void dpc_recycle_want(struct folio *folio);
void dpc_recycle_freed(const u32 *frames, unsigned int count);
void dpc_recycle_put(u32 frame);
unsigned int dpc_recycle_take(u32 *frames, unsigned int count);
unsigned long dpc_recycle_count(void);
unsigned long dpc_recycle_drain(void);

/* lease.c */

bool dpc_lease_take(struct inode *inode, loff_t pos, unsigned long pages);
unsigned int dpc_lease_frames(struct inode *inode, loff_t pos, const u32 **frames);
bool dpc_lease_lock(struct inode *inode, loff_t pos);
bool dpc_lease_advance(struct inode *inode, loff_t from, loff_t to);
bool dpc_lease_unlock(struct inode *inode);
void dpc_lease_end(struct inode *inode);
void dpc_lease_close(struct inode *inode);

/* ahead.c */

void dpc_ahead_set_up(struct inode *inode);
void dpc_read_ahead(struct file *file, pgoff_t index);
pgoff_t dpc_map_ahead(struct vm_fault *vmf, pgoff_t last);
int dpc_fetch_ahead(struct file *file, pgoff_t index, unsigned long wanted);

/* sample.c */

static inline bool dpc_is_sampling(void)
{
	return dpc_config.policy & DPC_POLICY_SAMPLE;
}

int dpc_sample_init(void);
void dpc_sample_call(struct inode *inode, loff_t pos, ssize_t len, bool written);
void dpc_sample_mapping(struct inode *inode);
void dpc_sample_forget(struct inode *inode);
void dpc_sample_flush(void);

/* fetch.c */

void dpc_move_in(struct inode *inode, const u32 *pages, unsigned int count);
int dpc_back_off(void);
int dpc_fetch_at_most(struct inode *inode, pgoff_t index, unsigned int fill, unsigned int most);
int dpc_fetch(struct inode *inode, pgoff_t index, unsigned int fill);
int dpc_claim(struct inode *inode, pgoff_t index, unsigned long count);

/* aops.c */

extern const struct address_space_operations dpc_aops;
int dpc_check_space(struct inode *inode);
int dpc_write_frames(struct address_space *mapping, const u32 *frames, unsigned int count);
bool dpc_is_unwritten(struct inode *inode);
void dpc_note_untagged(struct inode *inode);
void dpc_report_removed(void);
void dpc_clean(struct inode *inode);
int dpc_write_back(struct inode *inode);
int dpc_sync(struct inode *inode, u32 level);

/* file.c, write.c, splice.c and locks.c */

extern const struct file_operations dpc_file_operations;
ssize_t dpc_write_iter(struct kiocb *iocb, struct iov_iter *from);
ssize_t dpc_splice_read(struct file *file, loff_t *pos, struct pipe_inode_info *pipe, size_t len,
			unsigned int flags);
int dpc_lock(struct file *file, int cmd, struct file_lock *fl);
void dpc_locks_changed(void);

/* inode.c */

struct inode *dpc_iget(struct super_block *sb, u64 nodeid, const struct fuse_attr *attr,
		       u64 time);
struct inode *dpc_ilookup(u64 nodeid);
int dpc_refresh(struct inode *inode);
int dpc_refresh_permissions(struct inode *inode);
int dpc_attach(struct inode *inode, bool writer);
int dpc_remove_privs(struct file *file);
int dpc_permission(struct mnt_idmap *idmap, struct inode *inode, int mask);
int dpc_getattr(struct mnt_idmap *idmap, const struct path *path, struct kstat *stat,
		u32 mask, unsigned int flags);
int dpc_setattr(struct mnt_idmap *idmap, struct dentry *dentry, struct iattr *attr);

/* times.c */

void dpc_show_own_times(struct inode *inode);
void dpc_note_write(struct inode *inode);
void dpc_note_read(struct inode *inode);
void dpc_touch(struct inode *inode, u32 event);

/* Follows anything that may have moved the access time. */
static inline void dpc_touch_after_read(struct inode *inode)
{
	if (READ_ONCE(DPC_I(inode)->cells.read_at))
		dpc_touch(inode, 0);
}

/* acl.c */

struct posix_acl *dpc_get_acl(struct inode *inode, int type, bool rcu);
int dpc_set_acl(struct mnt_idmap *idmap, struct dentry *dentry, struct posix_acl *acl, int type);
int dpc_store_acl(struct inode *inode, struct posix_acl *acl, int type);

/* events.c */

int dpc_events_init(void);
int dpc_watch(struct inode *inode);
void dpc_unwatch(struct inode *inode);
void dpc_queue_events(struct dpc_notice_buffer *buffer);
void dpc_report_events(const void *events, size_t len);

/* futex.c */

void dpc_futex_mapped(struct vm_area_struct *vma);
void dpc_futex_unmapped(struct vm_area_struct *vma);

/* moves.c */

void dpc_follow_move(struct inode *dir);

/* pids.c */

void dpc_pids_start(void);
bool dpc_pid_is_ours(u32 pid);
bool dpc_pid_has_failed(u32 pid);

/* dir.c */

#define DPC_LISTING_SIZE	(SZ_16K - 256)

void dpc_date(struct dentry *dentry, struct inode *dir, const struct qstr *name, u64 time);
bool dpc_name_holds(struct dentry *dentry);
extern const struct inode_operations dpc_dir_inode_operations;
extern const struct file_operations dpc_dir_operations;
extern const struct dentry_operations dpc_dentry_operations;

/* names_ahead.c */

void dpc_note_found(struct inode *dir, struct dentry *dentry);

/* xattr.c */

extern const struct xattr_handler *const dpc_xattr_handlers[];
int dpc_getxattr(struct inode *inode, const char *name, void *value, size_t size);
int dpc_setxattr(struct inode *inode, const char *name, const void *value, size_t size, int flags);
ssize_t dpc_listxattr(struct dentry *dentry, char *list, size_t size);

/* super.c */

extern struct super_block *dpc_super;
void dpc_put_memory(struct dpc_inode *di);

/* forget.c */

void dpc_forget(u64 nodeid, u64 lookups);
void dpc_forget_inode(struct dpc_inode *di);
void dpc_finish_detach(u64 nodeid);

#endif
