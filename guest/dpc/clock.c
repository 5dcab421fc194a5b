// SPDX-License-Identifier: GPL-2.0
/*
 * The change clock, which says whether a cached name or attribute still holds.
 * The server updates it before it answers any change, on any node, so nothing
 * is ever stale and checking takes two loads.
 */
#include <linux/io.h>

#include "dpc.h"

static struct dpc_clock *clock;

int dpc_clock_start(void)
{
	u64 address;
	struct dpc_request request = { .opcode = DPC_OP_MOUNT, .in = { DPC_ARG(address) } };

	if (!clock)
		clock = alloc_pages_exact(sizeof(*clock), GFP_KERNEL | __GFP_ZERO);
	if (!clock)
		return -ENOMEM;
	address = virt_to_phys(clock);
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
