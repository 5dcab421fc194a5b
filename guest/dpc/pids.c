// SPDX-License-Identifier: GPL-2.0
/*
 * Process ids. Programs put them in shared files, to tell each other apart and to
 * name a mutex's holder, so each life of a node takes its own from a range that no
 * other running node has.
 *
 * The kernel has a limit for its ids, but no floor. So the limit is left high, and
 * the allocator is sent back to the start before it gets to the end of the range.
 */
#include <linux/pid_namespace.h>
#include <linux/timer.h>

#include "dpc.h"

#define CHECK_PERIOD	(HZ / 10)

/* To get through the rest between two checks takes 80,000 forks a second. */
#define USUAL_PIDS	(DPC_PIDS_PER_RANGE / 4 * 3)

static void keep_in_range(struct timer_list *timer)
{
	u32 first = dpc_config.pid_range * DPC_PIDS_PER_RANGE;

	if (idr_get_cursor(&init_pid_ns.idr) - first > USUAL_PIDS)
		idr_set_cursor(&init_pid_ns.idr, max(first, RESERVED_PIDS + 1));
	mod_timer(timer, jiffies + CHECK_PERIOD);
}

/* An idle CPU forks nothing, and is not woken for this. */
static DEFINE_PER_CPU(struct timer_list, timers);

static void start_timer(void *unused)
{
	timer_setup(this_cpu_ptr(&timers), keep_in_range, TIMER_DEFERRABLE | TIMER_PINNED);
	keep_in_range(this_cpu_ptr(&timers));
}

void dpc_pids_start(void)
{
	on_each_cpu(start_timer, NULL, true);
}

bool dpc_pid_is_ours(u32 pid)
{
	return pid / DPC_PIDS_PER_RANGE == dpc_config.pid_range;
}

/* Whether the process was one of a node that has failed since. */
bool dpc_pid_has_failed(u32 pid)
{
	u32 range = pid / DPC_PIDS_PER_RANGE;

	return pid && range < DPC_PID_RANGE_WORDS * 64 &&
	       !(READ_ONCE(dpc_clock->header.live_pids[range / 64]) & BIT_ULL(range % 64));
}
