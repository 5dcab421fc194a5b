// SPDX-License-Identifier: GPL-2.0
/*
 * The change clock, which says whether a cached name or attribute still holds.
 * The server updates it before it answers any change, on any node, so nothing
 * is ever stale and checking takes two loads.
 */
#include <linux/io.h>

#include "dpc.h"

static struct dpc_clock *clock;

/* The server learns of these together with the clock. */
struct dpc_counters *dpc_counters;

int dpc_clock_start(void)
{
	struct dpc_mount_in arg;
	struct dpc_request request = { .opcode = DPC_OP_MOUNT, .in = { DPC_ARG(arg) } };

	if (!clock)
		clock = alloc_pages_exact(sizeof(*clock), GFP_KERNEL | __GFP_ZERO);
	if (!dpc_counters)
		dpc_counters = kcalloc(DPC_MAX_CPUS, sizeof(*dpc_counters), GFP_KERNEL);
	if (!clock || !dpc_counters)
		return -ENOMEM;
	arg = (struct dpc_mount_in){ virt_to_phys(clock), virt_to_phys(dpc_counters) };
	return dpc_send(&request);
}

/* Must be read before the request whose answer it dates. */
u64 dpc_now(void)
{
	/* The server stores it after the change that it counts. */
	return virt_load_acquire(&clock->header.now);
}

/* The slot of a name in a folder or, with no name, of the inode itself. */
unsigned int dpc_clock_slot(u64 nodeid, const unsigned char *name, size_t len)
{
	u64 hash = (DPC_HASH_BASIS ^ nodeid) * DPC_HASH_PRIME;

	while (len--)
		hash = (hash ^ *name++) * DPC_HASH_PRIME;
	return hash % DPC_CLOCK_SLOTS;
}

bool dpc_unchanged(unsigned int slot, u64 since)
{
	return READ_ONCE(clock->slots[slot]) <= since && READ_ONCE(clock->header.floor) <= since;
}
