// SPDX-License-Identifier: GPL-2.0
/*
 * Futexes in shared mappings. A wake-up reaches only the waker's own kernel, and
 * no file system hears of it. But whoever wakes has changed the word first, and a
 * waiter that is woken for no reason just looks at the word again.
 *
 * So while any file is mapped shared, a worker looks for threads that wait on a
 * word in one, and wakes those whose word has changed.
 */
#include <linux/fs.h>
#include <linux/futex.h>
#include <linux/highmem.h>
#include <linux/kprobes.h>
#include <linux/mm.h>
#include <linux/pid_namespace.h>
#include <linux/sched/mm.h>
#include <linux/sched/signal.h>
#include <linux/sched/task_stack.h>
#include <asm/syscall.h>

#include "dpc.h"

/* The worker runs at each tick while it finds waiters, and otherwise backs off to this. */
#define MAX_PERIOD	(HZ / 10)

static atomic_t nr_mappings;

static void look_for_waiters(struct work_struct *work);
static DECLARE_DELAYED_WORK(look_work, look_for_waiters);

struct waiter {
	struct task_struct *task;
	unsigned long address;
	u32 expected;
};

/* Whether the task sleeps on a futex that other processes can have too. */
static bool is_waiting(struct task_struct *task, struct waiter *waiter)
{
	struct pt_regs *regs = task_pt_regs(task);
	unsigned long args[6];
	long call = syscall_get_nr(task, regs);
	int op;

	syscall_get_arguments(task, regs, args);
	op = args[1] & ~FUTEX_CLOCK_REALTIME;
	*waiter = (struct waiter){ task, args[0], args[2] };
	/* A wait that goes on after SIGCONT still has its arguments. */
	if (call == __NR_futex || call == __NR_restart_syscall)
		return op == FUTEX_WAIT || op == FUTEX_WAIT_BITSET;
	waiter->expected = args[1];
	return call == __NR_futex_wait;
}

/* The mapping of a DPC file that has the address, if any. */
static struct vm_area_struct *shared_mapping(struct mm_struct *mm, unsigned long address)
{
	struct vm_area_struct *vma = vma_lookup(mm, address);

	return vma && vma->vm_ops && vma->vm_ops->open == dpc_futex_mapped ? vma : NULL;
}

/* Whether the word is surely what the waiter expects. It will fetch a page that is not here. */
static bool is_unchanged(struct vm_area_struct *vma, const struct waiter *waiter)
{
	struct folio *folio;
	u32 *word;
	bool same;

	folio = filemap_get_folio(vma->vm_file->f_mapping, linear_page_index(vma, waiter->address));
	if (IS_ERR(folio))
		return false;
	word = folio_address(folio) + offset_in_page(ALIGN_DOWN(waiter->address, sizeof(u32)));
	same = READ_ONCE(*word) == waiter->expected;
	folio_put(folio);
	return same;
}

/* Returns whether the waiter's word is in a DPC file, or may be. */
static bool wake_if_changed(const struct waiter *waiter)
{
	struct mm_struct *mm = waiter->task->mm;
	struct vm_area_struct *vma;

	if (!mmap_read_trylock(mm))
		return true;
	vma = shared_mapping(mm, waiter->address);
	if (vma && !is_unchanged(vma, waiter))
		wake_up_process(waiter->task);
	mmap_read_unlock(mm);
	return vma;
}

/* The C library names the robust mutex that it is taking, for the case that it dies. */
static bool is_taking_robust_mutex(const struct waiter *waiter)
{
	unsigned long list = (unsigned long)READ_ONCE(dpc_robust_list(waiter->task));
	struct robust_list_head head;

	return access_process_vm(waiter->task, list, &head, sizeof(head), 0) == sizeof(head) &&
	       (unsigned long)head.list_op_pending + head.futex_offset == waiter->address;
}

/* Does for a holder on a failed node what its kernel would have done at its exit. */
static void mark_owner_dead(const struct waiter *waiter)
{
	struct mm_struct *mm = is_taking_robust_mutex(waiter) ? get_task_mm(waiter->task) : NULL;
	struct page *page;
	long pinned = 0;

	if (!mm)
		return;
	mmap_read_lock(mm);
	if (shared_mapping(mm, waiter->address) && IS_ALIGNED(waiter->address, sizeof(u32)))
		pinned = pin_user_pages_remote(mm, waiter->address, 1, FOLL_WRITE, &page, NULL);
	mmap_read_unlock(mm);
	if (pinned == 1) {
		u32 *word = page_address(page) + offset_in_page(waiter->address);

		sync_cmpxchg(word, waiter->expected, FUTEX_WAITERS | FUTEX_OWNER_DIED);
		unpin_user_pages_dirty_lock(&page, 1, true);
	}
	mmput(mm);
}

/* In another namespace, a process id says nothing about the node. */
static bool waits_for_failed_node(const struct waiter *waiter)
{
	return waiter->expected & FUTEX_WAITERS &&
	       task_active_pid_ns(waiter->task) == &init_pid_ns &&
	       dpc_pid_has_failed(waiter->expected & FUTEX_TID_MASK);
}

/* Returns whether the task waits on a DPC file. If for a failed node, it may become @orphan. */
static bool look_at(struct task_struct *task, struct waiter *orphan, unsigned int *nr_orphans)
{
	struct waiter waiter;

	/* Its words are too many to follow, so it looks for itself. */
	if (syscall_get_nr(task, task_pt_regs(task)) == __NR_futex_waitv)
		wake_up_process(task);
	if (!is_waiting(task, &waiter) || !wake_if_changed(&waiter))
		return false;
	/* One at random, since some may wait for a mutex that is not robust. */
	if (waits_for_failed_node(&waiter) && !get_random_u32_below(++*nr_orphans))
		*orphan = waiter;
	return true;
}

static bool sleeps_in_program(struct task_struct *task)
{
	return READ_ONCE(task->__state) & TASK_INTERRUPTIBLE && !(task->flags & PF_KTHREAD);
}

/*
 * For a mutex with priority inheritance, the kernel must find the holder. If that
 * is on another node, the C library takes it for dead, and waits for good.
 */
static int refuse_peers_pi_mutex(struct kretprobe_instance *instance, struct pt_regs *regs)
{
	unsigned long args[6];
	bool is_peers;
	u32 word;

	syscall_get_arguments(current, current_pt_regs(), args);
	if ((int)regs_return_value(regs) != -ESRCH ||
	    copy_from_user_nofault(&word, (void __user *)args[0], sizeof(word)) ||
	    !mmap_read_trylock(current->mm))
		return 0;
	is_peers = shared_mapping(current->mm, args[0]) && !dpc_pid_is_ours(word & FUTEX_TID_MASK);
	mmap_read_unlock(current->mm);
	if (is_peers) {
		pr_err("dpc: %s is aborted: another node holds its PTHREAD_PRIO_INHERIT mutex\n",
		       current->comm);
		send_sig(SIGABRT, current, 1);
	}
	return 0;
}

static struct kretprobe pi_probe = {
	.kp.symbol_name = "futex_lock_pi",
	.handler = refuse_peers_pi_mutex,
	.maxactive = 256,
};

static void look_for_waiters(struct work_struct *work)
{
	static unsigned long period;
	struct task_struct *process, *task;
	unsigned int nr_orphans = 0;
	struct waiter orphan = {};
	bool found = false;

	/* A kernel without kprobes does without. */
	if (!period)
		register_kretprobe(&pi_probe);

	scoped_guard(rcu) {
		for_each_process_thread(process, task) {
			if (!sleeps_in_program(task))
				continue;
			/* While it has its memory, it also has the stack with its registers. */
			task_lock(task);
			found |= task->mm && look_at(task, &orphan, &nr_orphans);
			task_unlock(task);
		}
		if (orphan.task && !refcount_inc_not_zero(&orphan.task->usage))
			orphan.task = NULL;
	}
	if (orphan.task) {
		mark_owner_dead(&orphan);
		put_task_struct(orphan.task);
	}
	period = found ? 1 : min(period + 1, MAX_PERIOD);
	if (atomic_read(&nr_mappings))
		queue_delayed_work(system_dfl_wq, &look_work, period);
}

void dpc_futex_mapped(struct vm_area_struct *vma)
{
	if (atomic_inc_return(&nr_mappings) == 1 && dpc_config.nodes > 1)
		queue_delayed_work(system_dfl_wq, &look_work, 1);
}

void dpc_futex_unmapped(struct vm_area_struct *vma)
{
	atomic_dec(&nr_mappings);
}
