/*
 * A lock in the pool, under which every node adds to one plain counter.
 *
 *	cc -O2 -o lock lock.c && cxlpod run --pool 256M -- ./lock
 */
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>

#include "pool.h"

#define ROUNDS 100000UL

struct shared {
	atomic_bool held;
	unsigned long counter;
};

/* A node that dies between these two keeps the lock for good. */
static void lock(atomic_bool *held)
{
	while (atomic_exchange_explicit(held, true, memory_order_acquire))
		wait_a_little();
}

static void unlock(atomic_bool *held)
{
	atomic_store_explicit(held, false, memory_order_release);
}

int main(void)
{
	struct shared *shared = map_pool(sizeof(*shared));

	for (unsigned long round = 0; round < ROUNDS; round++) {
		lock(&shared->held);
		shared->counter++;
		unlock(&shared->held);
	}
	barrier();

	printf("the counter is %lu\n", shared->counter);
	return shared->counter != ROUNDS * node_count();
}
