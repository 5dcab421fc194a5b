// SPDX-License-Identifier: GPL-2.0
/*
 * Which pages this node uses, for the directory's vote on their owners. In each
 * period the first calls are logged, and accessed bits are collected for a short
 * time, from where the last period stopped. A page is reported once a period.
 */
#include <linux/mm.h>
#include <linux/module.h>
#include <linux/sched/clock.h>
#include <linux/slab.h>
#include <linux/sort.h>
#include <linux/swap.h>
#include <asm/invpcid.h>

#include "dpc.h"

#define PERIOD		(HZ / 4)

/* The time for accessed bits in a period, and the pages between two looks at the clock. */
#define COLLECT_NS	(2 * NSEC_PER_MSEC)
#define WINDOW		512UL

/* In a period: the calls that are logged, the runs of pages from those, and the runs in all. */
#define MAX_CALLS	8192
#define MAX_CALL_RUNS	DPC_MAX_SAMPLES
#define LOG_SIZE	(8 * DPC_MAX_SAMPLES)

struct log {
	unsigned int count, calls;
	struct dpc_sample samples[LOG_SIZE];
};

/* Calls go to the first. Only the worker has the second. */
static struct log *filling, *sending;
static DEFINE_SPINLOCK(log_lock);

/* The files that have been mapped since they were opened, in the order of their turns. */
static LIST_HEAD(mapped_files);
static DEFINE_SPINLOCK(files_lock);

static bool paused;
module_param_named(pause_sampling, paused, bool, 0644);
MODULE_PARM_DESC(pause_sampling, "Report no use of pages, so that its cost can be measured");

static void report(struct work_struct *work);
static DECLARE_DELAYED_WORK(report_work, report);

/* An idle node has no timer. */
static void report_later(void)
{
	if (!delayed_work_pending(&report_work))
		queue_delayed_work(dpc_stream_workqueue, &report_work, PERIOD);
}

/* Unites @next with @last if it begins in it or just after it, and the two fit one sample. */
static bool join(struct dpc_sample *last, const struct dpc_sample *next)
{
	u64 count = max_t(u64, last->count, (u64)next->index + next->count - last->index);

	if (last->file != next->file || next->index - last->index > last->count || count > U16_MAX)
		return false;
	last->count = count;
	last->written |= next->written;
	return true;
}

static void add(struct log *log, struct dpc_sample sample)
{
	if ((!log->count || !join(&log->samples[log->count - 1], &sample)) && log->count < LOG_SIZE)
		log->samples[log->count++] = sample;
}

static void add_run(struct log *log, struct inode *inode, pgoff_t index, u16 count, bool written)
{
	add(log, (struct dpc_sample){ DPC_I(inode)->nodeid, index, count, written });
}

void dpc_sample_call(struct inode *inode, loff_t pos, ssize_t len, bool written)
{
	pgoff_t index = pos >> PAGE_SHIFT, end = PFN_UP(pos + len);

	if (!dpc_is_sampling() || READ_ONCE(paused) || len <= 0 ||
	    READ_ONCE(filling->calls) >= MAX_CALLS)
		return;
	scoped_guard(spinlock, &log_lock) {
		for (; index < end; index += U16_MAX)
			add_run(filling, inode, index, min(end - index, U16_MAX), written);
		filling->calls = filling->count < MAX_CALL_RUNS ? filling->calls + 1 : MAX_CALLS;
	}
	report_later();
}

void dpc_sample_mapping(struct inode *inode)
{
	if (!dpc_is_sampling())
		return;
	scoped_guard(spinlock, &files_lock)
		list_move_tail(&DPC_I(inode)->sampled, &mapped_files);
	report_later();
}

void dpc_sample_forget(struct inode *inode)
{
	if (!dpc_is_sampling())
		return;
	spin_lock(&files_lock);
	list_del_init(&DPC_I(inode)->sampled);
	spin_unlock(&files_lock);
}

static void collect_page(struct inode *inode, pte_t *pte)
{
	pte_t entry = ptep_get(pte);
	struct folio *folio;

	if (!pte_present(entry) || !pte_young(entry) || pte_special(entry))
		return;
	folio = pfn_folio(pte_pfn(entry));
	if (folio_test_anon(folio))
		return;
	clear_bit(_PAGE_BIT_ACCESSED, (unsigned long *)pte);
	/* Reclaim would have looked at that bit. */
	if (!folio_test_active(folio))
		folio_mark_accessed(folio);
	add_run(sending, inode, folio->index, 1, pte_dirty(entry));
}

/* Newer kernels give a module no way to walk page tables that does not make them. */
static pmd_t *find_pmd(struct mm_struct *mm, unsigned long address)
{
	pgd_t *pgd = pgd_offset(mm, address);
	p4d_t *p4d = pgd_present(pgdp_get(pgd)) ? p4d_offset(pgd, address) : NULL;
	pud_t *pud = p4d && p4d_present(p4dp_get(p4d)) ? pud_offset(p4d, address) : NULL;

	return pud && pud_present(pudp_get(pud)) ? pmd_offset(pud, address) : NULL;
}

/* The addresses share one table. If that is empty it can be freed, after a grace period. */
static void collect_table(struct vm_area_struct *vma, unsigned long address, unsigned long end)
{
	pmd_t *pmd = find_pmd(vma->vm_mm, address), table;

	rcu_read_lock();
	table = pmd ? pmdp_get_lockless(pmd) : __pmd(0);
	if (pmd_present(table) && !pmd_leaf(table)) {
		spinlock_t *lock = pte_lockptr(vma->vm_mm, &table);

		spin_lock(lock);
		for (; address < end && pmd_same(table, pmdp_get(pmd)); address += PAGE_SIZE)
			collect_page(file_inode(vma->vm_file), pte_offset_kernel(&table, address));
		spin_unlock(lock);
	}
	rcu_read_unlock();
}

/* As in a reverse-map walk, the lock keeps the page tables of the mappings in place. */
static void collect_window(struct address_space *mapping, pgoff_t first)
{
	i_mmap_lock_read(mapping);
	for (struct rb_node *node = rb_first_cached(&mapping->i_mmap); node; node = rb_next(node)) {
		struct vm_area_struct *vma = rb_entry(node, struct vm_area_struct, shared.rb);
		pgoff_t start = max(first, vma->vm_pgoff);
		pgoff_t end = min(first + WINDOW, vma->vm_pgoff + vma_pages(vma));
		unsigned long address = vma->vm_start + PFN_PHYS(start - vma->vm_pgoff);
		unsigned long limit = address + PFN_PHYS(max(start, end) - start);

		for (; address < limit; address = pmd_addr_end(address, limit))
			collect_table(vma, address, pmd_addr_end(address, limit));
	}
	i_mmap_unlock_read(mapping);
}

/* Takes the first file off @files, if it is still open. */
static struct inode *next_file(struct list_head *files)
{
	struct inode *inode = NULL;

	spin_lock(&files_lock);
	while (!inode && !list_empty(files)) {
		struct dpc_inode *di = list_first_entry(files, struct dpc_inode, sampled);

		list_del_init(&di->sampled);
		inode = READ_ONCE(di->cells.users) ? igrab(&di->vfs) : NULL;
	}
	spin_unlock(&files_lock);
	return inode;
}

/* Returns whether it has come to the end of the file. */
static bool collect_file(struct inode *inode, u64 deadline)
{
	pgoff_t *next = &DPC_I(inode)->next_sampled;

	for (; *next < PFN_UP(i_size_read(inode)); *next += WINDOW) {
		if (local_clock() > deadline || sending->count > LOG_SIZE - WINDOW)
			return false;
		collect_window(inode->i_mapping, *next);
	}
	*next = 0;
	return true;
}

/* A CPU sets an accessed bit only when it loads the entry. */
static void forget_translations(void *unused)
{
	if (cpu_feature_enabled(X86_FEATURE_INVPCID))
		invpcid_flush_all_nonglobals();
	else
		native_write_cr3(__native_read_cr3());
}

static void collect_mappings(void)
{
	u64 deadline = READ_ONCE(paused) ? 0 : local_clock() + COLLECT_NS;
	unsigned int before = sending->count;
	bool has_time = true;
	struct inode *inode;
	LIST_HEAD(files);

	scoped_guard(spinlock, &files_lock)
		list_splice_init(&mapped_files, &files);
	while (has_time && (inode = next_file(&files))) {
		has_time = collect_file(inode, deadline);
		scoped_guard(spinlock, &files_lock) {
			if (has_time)
				list_move_tail(&DPC_I(inode)->sampled, &mapped_files);
			else
				list_move(&DPC_I(inode)->sampled, &files);
		}
		iput(inode);
		report_later();
	}
	scoped_guard(spinlock, &files_lock)
		list_splice(&files, &mapped_files);
	if (sending->count != before)
		on_each_cpu(forget_translations, NULL, true);
}

static int compare(const void *one, const void *other)
{
	const struct dpc_sample *a = one, *b = other;

	if (a->file != b->file)
		return a->file < b->file ? -1 : 1;
	return (a->index > b->index) - (a->index < b->index);
}

static void report(struct work_struct *work)
{
	unsigned int count;

	scoped_guard(spinlock, &log_lock)
		swap(filling, sending);
	collect_mappings();
	sort(sending->samples, sending->count, sizeof(struct dpc_sample), compare, NULL);
	count = sending->count;
	sending->count = 0;
	for (unsigned int i = 0; i < count; i++)
		add(sending, sending->samples[i]);

	for (unsigned int i = 0; i < sending->count; i += count) {
		count = min(sending->count - i, DPC_MAX_SAMPLES);
		dpc_send(&(struct dpc_request){
			.opcode = DPC_OP_USED,
			.in = { { &sending->samples[i], count * sizeof(struct dpc_sample) } },
		});
	}
	sending->count = 0;
	sending->calls = 0;
}

/* Reports now, so that a trace has the last period too. */
void dpc_sample_flush(void)
{
	flush_delayed_work(&report_work);
}

int dpc_sample_init(void)
{
	if (!dpc_is_sampling())
		return 0;
	filling = kvzalloc(sizeof(*filling), GFP_KERNEL);
	sending = kvzalloc(sizeof(*sending), GFP_KERNEL);
	return filling && sending ? 0 : -ENOMEM;
}
