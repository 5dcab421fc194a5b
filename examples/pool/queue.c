/*
 * A bounded queue in the pool. Node 0 receives, and all other nodes send.
 *
 *	cc -O2 -o queue queue.c && cxlpod run --pool 256M -- ./queue
 */
#include <stdatomic.h>
#include <stdio.h>

#include "pool.h"

#define SLOTS 1024
#define MESSAGES 10000U
#define MAX_NODES 32

struct message {
	unsigned sender;
	unsigned number;
};

/* On lap N of the ring, a slot's turn is 2N while it is free and 2N + 1 while it is full. */
struct slot {
	_Alignas(64) atomic_ulong turn;
	struct message message;
};

struct queue {
	atomic_ulong next_ticket;
	struct slot slots[SLOTS];
};

static struct slot *await_slot(struct queue *queue, unsigned long ticket, unsigned full)
{
	struct slot *slot = &queue->slots[ticket % SLOTS];

	while (atomic_load_explicit(&slot->turn, memory_order_acquire) != ticket / SLOTS * 2 + full)
		wait_a_little();
	return slot;
}

static void pass_on(struct slot *slot)
{
	atomic_fetch_add_explicit(&slot->turn, 1, memory_order_release);
}

static void put(struct queue *queue, struct message message)
{
	struct slot *slot = await_slot(queue, atomic_fetch_add(&queue->next_ticket, 1), 0);

	slot->message = message;
	pass_on(slot);
}

static struct message take(struct queue *queue, unsigned long ticket)
{
	struct slot *slot = await_slot(queue, ticket, 1);
	struct message message = slot->message;

	pass_on(slot);
	return message;
}

int main(void)
{
	struct queue *queue = map_pool(sizeof(*queue));
	unsigned node = this_node(), total = MESSAGES * (node_count() - 1);
	unsigned expected[MAX_NODES] = { 0 };

	if (node != 0) {
		for (unsigned number = 0; number < MESSAGES; number++)
			put(queue, (struct message){ node, number });
		return 0;
	}
	for (unsigned ticket = 0; ticket < total; ticket++) {
		struct message message = take(queue, ticket);

		if (message.sender >= MAX_NODES || message.number != expected[message.sender]++)
			errx(1, "message %u of node %u is out of order", message.number, message.sender);
	}
	printf("%u messages arrived in order\n", total);
	return 0;
}
