// SPDX-License-Identifier: GPL-2.0
/*
 * The change clock, which says whether a cached name or attribute still holds.
 * The server updates it before it answers any change, on any node, so nothing
 * is ever stale and checking takes two loads.
 */
#include <linux/io.h>

#include "dpc.h"

struct dpc_clock *dpc_clock;

/* The server learns of these together with the clock. */
struct dpc_counters *dpc_counters;

int dpc_clock_start(void)
{
	struct dpc_mount_in arg;
	struct dpc_request request = { .opcode = DPC_OP_MOUNT, .in = { DPC_ARG(arg) } };

	if (!dpc_clock)
		dpc_clock = alloc_pages_exact(sizeof(*dpc_clock), GFP_KERNEL | __GFP_ZERO);
	if (!dpc_counters)
		dpc_counters = kcalloc(DPC_MAX_CPUS, sizeof(*dpc_counters), GFP_KERNEL);
	if (!dpc_clock || !dpc_counters)
		return -ENOMEM;
	arg = (struct dpc_mount_in){ virt_to_phys(dpc_clock), virt_to_phys(dpc_counters) };
	return dpc_send(&request);
}

/* Must be read before the request whose answer it dates. */
u64 dpc_now(void)
{
	/* The server stores it after the change that it counts. */
	return virt_load_acquire(&dpc_clock->header.now);
}
