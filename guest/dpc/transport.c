// SPDX-License-Identifier: GPL-2.0
/*
 * The virtio driver. Requests that may wait for other nodes, the server's
 * notices, and the requests that others wait for each have their own queue.
 */
#include <linux/cred.h>
#include <linux/mempool.h>
#include <linux/module.h>
#include <linux/sched/clock.h>
#include <linux/slab.h>
#include <linux/virtio.h>
#include <linux/virtio_config.h>

#include "dpc.h"

#define CREATE_TRACE_POINTS
#include "trace.h"

enum { REQUESTS, NOTICES, URGENT, NR_QUEUES };

/* How long a caller spins for its reply, and the most that sleep at once after it was in vain. */
#define POLL_NS		NSEC_PER_MSEC
#define MAX_BACKOFF	64

struct queue {
	struct virtqueue *vq;
	spinlock_t lock;	/* Protects vq. */
	wait_queue_head_t room;
	/* How many callers are still to go without polling, and how many that was at first. */
	atomic_t to_skip;
	unsigned int backoff;
};

/* A request is copied here, so that its caller may keep arguments anywhere. */
struct message {
	struct completion done;
	struct fuse_in_header header;
	/* The arguments, then the reply with its header. */
	u8 data[];
};

#define URGENT_DATA	(DPC_MAX_BATCH * sizeof(u32) + 64)
static_assert(DPC_MAX_PATCHES * (sizeof(struct dpc_patch) + sizeof(u32)) + 64 <= URGENT_DATA);

/* A message takes this many of a queue's descriptors at most. */
#define DESCRIPTORS	2

struct dpc_config dpc_config;
struct workqueue_struct *dpc_workqueue;

static struct queue queues[NR_QUEUES];

/* The server answers urgent requests at once and in turn, so one will do. */
static struct message *urgent_message;
static DEFINE_MUTEX(urgent_lock);

/* Each write-out has its own, so that a slow file holds up no other. */
static mempool_t write_out_messages;

static unsigned int timeout = 300;
module_param(timeout, uint, 0644);
MODULE_PARM_DESC(timeout, "Seconds without a sign of the server after which all calls fail");
module_param_named(patience, timeout, uint, 0644);
MODULE_PARM_DESC(patience, "Another name for timeout");

/* The benchmark clears it, to be on equal terms with clients that cannot poll. */
static bool may_poll = true;
module_param_named(poll, may_poll, bool, 0644);
MODULE_PARM_DESC(poll, "Poll for replies, if the host has a core for each vCPU");

static bool cut_off;

/*
 * Whether a request has gone unanswered for too long. From then on nothing is
 * sent, and nothing is reused that the server or a peer may still touch.
 */
bool dpc_is_cut_off(void)
{
	return READ_ONCE(cut_off);
}

/*
 * Counts seconds one by one, so that a pause of the whole machine is only one of
 * them. It starts again at each heartbeat, since a slow store is no dead one.
 */
static bool await_reply(struct message *message)
{
	u64 heartbeat = READ_ONCE(dpc_clock->header.heartbeat);

	for (unsigned int waited = 0; waited < timeout && !dpc_is_cut_off(); ) {
		u64 before = heartbeat;

		if (wait_for_completion_timeout(&message->done, HZ))
			return true;
		heartbeat = READ_ONCE(dpc_clock->header.heartbeat);
		waited = heartbeat == before ? waited + 1 : 0;
	}
	if (!xchg(&cut_off, true))
		pr_err("dpc: the directory has not answered in %u s, and is given up\n", timeout);
	wake_up_all(&queues[URGENT].room);
	wake_up_all(&queues[REQUESTS].room);
	dpc_locks_changed();
	return false;
}

static void *take_used(struct queue *queue, unsigned int *len)
{
	void *token;

	scoped_guard(spinlock_irqsave, &queue->lock)
		token = virtqueue_get_buf(queue->vq, len);
	return token;
}

/* Fails with -ENOSPC unless @needed descriptors are free. */
static int offer(struct queue *queue, struct scatterlist **sgs, unsigned int nr_out, void *token,
		 unsigned int needed)
{
	bool kick;
	int err;

	scoped_guard(spinlock_irqsave, &queue->lock) {
		if (queue->vq->num_free < needed)
			return -ENOSPC;
		err = virtqueue_add_sgs(queue->vq, sgs, nr_out, 1, token, GFP_ATOMIC);
		kick = !err && virtqueue_kick_prepare(queue->vq);
	}
	if (kick)
		virtqueue_notify(queue->vq);
	return err;
}

static void replies_arrived(struct virtqueue *vq)
{
	struct queue *queue = &queues[vq->index];
	struct message *message;
	unsigned int len;

	while ((message = take_used(queue, &len)))
		complete(&message->done);
	wake_up_all(&queue->room);
}

static bool should_spin(struct message *message, u64 deadline)
{
	return !completion_done(&message->done) && !need_resched() && local_clock() < deadline;
}

/* Takes replies with the queue's interrupt off, until this one is among them. */
static void spin_for_reply(struct queue *queue, struct message *message)
{
	unsigned int seen;
	u64 deadline;
	bool idle;

	guard(preempt)();
	deadline = local_clock() + POLL_NS;
	do {
		scoped_guard(spinlock_irqsave, &queue->lock) {
			seen = virtqueue_enable_cb_prepare(queue->vq);
			virtqueue_disable_cb(queue->vq);
		}
		/* Not cpu_relax(), which can be a VM exit. */
		while (!virtqueue_poll(queue->vq, seen) && should_spin(message, deadline))
			barrier();
		replies_arrived(queue->vq);
	} while (should_spin(message, deadline));

	scoped_guard(spinlock_irqsave, &queue->lock)
		idle = virtqueue_enable_cb(queue->vq);
	if (!idle)
		replies_arrived(queue->vq);
}

/*
 * A halt and an interrupt cost as much as the rest of a round trip, and polling
 * saves both. It becomes rare while replies are slow, for then the store is
 * slow too, or the server lacks the very CPU that is spinning.
 */
static void poll_for_reply(struct queue *queue, struct message *message)
{
	unsigned int backoff = 0;

	if (atomic_dec_if_positive(&queue->to_skip) >= 0)
		return;
	spin_for_reply(queue, message);
	if (!completion_done(&message->done))
		backoff = min(2 * READ_ONCE(queue->backoff) + 1, MAX_BACKOFF);
	WRITE_ONCE(queue->backoff, backoff);
	atomic_set(&queue->to_skip, backoff);
}

static void notices_arrived(struct virtqueue *vq)
{
	struct dpc_notice_buffer *buffer;
	unsigned int len;

	while ((buffer = take_used(&queues[NOTICES], &len))) {
		buffer->count = (len - sizeof(buffer->notice)) / sizeof(u32);
		trace_dpc_notice(&buffer->notice, buffer->count);
		dpc_notify(buffer);
	}
}

/* Gives the directory a buffer for its next notice. */
void dpc_listen(struct dpc_notice_buffer *buffer)
{
	struct scatterlist sg, *sgs = &sg;

	sg_init_one(&sg, &buffer->notice, sizeof(buffer->notice) + sizeof(buffer->frames));
	WARN_ON_ONCE(offer(&queues[NOTICES], &sgs, 0, buffer, 1));
}

static size_t arguments_len(const struct dpc_request *request)
{
	return request->in[0].iov_len + request->in[1].iov_len + request->in[2].iov_len;
}

static int exchange(struct queue *queue, struct message *message,
		    const struct dpc_request *request)
{
	/* Write-outs always leave room for the urgent message. */
	unsigned int needed = request->class == DPC_WRITE_OUT ? 2 * DESCRIPTORS : DESCRIPTORS;
	struct scatterlist out, in, *sgs[] = { &out, &in };
	struct fuse_out_header *reply;
	u8 *end = message->data;
	size_t len;
	int err;

	if (dpc_is_cut_off())
		return -EIO;
	init_completion(&message->done);
	message->header = (struct fuse_in_header){
		.len = sizeof(message->header) + arguments_len(request),
		.opcode = request->opcode,
		.nodeid = request->nodeid,
		.uid = from_kuid(&init_user_ns, current_fsuid()),
		.gid = from_kgid(&init_user_ns, current_fsgid()),
	};
	for (int i = 0; i < ARRAY_SIZE(request->in); i++) {
		memcpy(end, request->in[i].iov_base, request->in[i].iov_len);
		end += request->in[i].iov_len;
	}

	/* BATCH_FORGET is completed with no reply, which then reads as success. */
	reply = (void *)PTR_ALIGN(end, 8);
	*reply = (struct fuse_out_header){ .len = sizeof(*reply) };

	sg_init_one(&out, &message->header, message->header.len);
	sg_init_one(&in, reply, sizeof(*reply) + request->out.iov_len);
	trace_dpc_request(request, message->header.len);
	wait_event(queue->room,
		   (err = offer(queue, sgs, 1, message, needed)) != -ENOSPC || dpc_is_cut_off());
	/* A worker leaves the CPU to the programs that it works ahead of. */
	if (!err && dpc_config.policy & DPC_POLICY_POLL && READ_ONCE(may_poll) &&
	    (request->class != DPC_NORMAL || !current_work()))
		poll_for_reply(queue, message);
	if (err || !await_reply(message))
		return -EIO;

	if (reply->error)
		return reply->error;
	len = min(reply->len - sizeof(*reply), request->out.iov_len);
	memcpy(request->out.iov_base, reply + 1, len);
	return len;
}

static int send_normal(const struct dpc_request *request, size_t size)
{
	struct message *message;
	int ret;

	message = kmalloc(struct_size(message, data, size), GFP_KERNEL | __GFP_NOWARN);
	if (!message)
		return -ENOMEM;
	ret = exchange(&queues[REQUESTS], message, request);
	if (!dpc_is_cut_off())
		kfree(message);
	return ret;
}

static int send_urgent(const struct dpc_request *request)
{
	guard(mutex)(&urgent_lock);
	return exchange(&queues[URGENT], urgent_message, request);
}

static int send_write_out(const struct dpc_request *request)
{
	struct message *message = mempool_alloc(&write_out_messages, GFP_NOIO);
	int ret = exchange(&queues[URGENT], message, request);

	if (!dpc_is_cut_off())
		mempool_free(message, &write_out_messages);
	return ret;
}

/* Returns the length of the reply, or an error. */
int dpc_send(const struct dpc_request *request)
{
	size_t size = ALIGN(arguments_len(request), 8) + sizeof(struct fuse_out_header) +
		      request->out.iov_len;
	int ret;

	if (dpc_is_cut_off())
		return -EIO;
	if (request->class == DPC_NORMAL)
		ret = send_normal(request, size);
	else if (WARN_ON_ONCE(size > URGENT_DATA))
		ret = -E2BIG;
	else if (request->class == DPC_URGENT)
		ret = send_urgent(request);
	else
		ret = send_write_out(request);
	trace_dpc_reply(request, ret);
	return ret;
}

/* Sends EVICT, RELEASE or BUSY, which fail only if we have lost track. */
void dpc_send_batch(u32 opcode, u32 *frames, unsigned int count)
{
	struct dpc_request request = {
		.opcode = opcode,
		.in = { DPC_BATCH(frames, count) },
		.class = DPC_URGENT,
	};
	int err = count ? dpc_send(&request) : 0;

	WARN_ONCE(err && !dpc_is_cut_off(), "dpc: request %u failed with %d\n", opcode, err);
}

static int post_notice_buffers(struct device *device)
{
	for (int i = virtqueue_get_vring_size(queues[NOTICES].vq); i; i--) {
		struct dpc_notice_buffer *buffer;

		buffer = devm_kmalloc(device, sizeof(*buffer), GFP_KERNEL);
		if (!buffer)
			return -ENOMEM;
		INIT_WORK(&buffer->work, dpc_notice_work);
		dpc_listen(buffer);
	}
	return 0;
}

static int dpc_probe(struct virtio_device *vdev)
{
	struct virtqueue_info info[NR_QUEUES] = {
		[REQUESTS] = { "requests", replies_arrived },
		[NOTICES] = { "notices", notices_arrived },
		[URGENT] = { "urgent", replies_arrived },
	};
	struct virtqueue *vqs[NR_QUEUES];
	struct message *message;
	int err;

	vdev->config->get(vdev, 0, &dpc_config.version, sizeof(dpc_config.version));
	if (dpc_config.version != DPC_VERSION)
		return dev_err_probe(&vdev->dev, -EPROTO, "unknown protocol version\n");
	/* Each read is a VM exit, so they are wide, and skip the unused windows. */
	for (size_t at = 0; at < offsetof(struct dpc_config, windows) +
				 min(dpc_config.nodes, DPC_MAX_NODES) * sizeof(u64); at += 4)
		vdev->config->get(vdev, at, (u8 *)&dpc_config + at, 4);

	message = devm_kmalloc(&vdev->dev, struct_size(message, data, URGENT_DATA), GFP_KERNEL);
	if (!message)
		return -ENOMEM;
	dpc_frames_init();
	err = dpc_owner_init() ?: dpc_local_init() ?: dpc_remote_init() ?:
	      dpc_windows_init(&vdev->dev) ?: dpc_stream_init() ?: dpc_recycle_init() ?:
	      dpc_sample_init() ?: dpc_notify_init() ?: dpc_events_init() ?:
	      mempool_init_kmalloc_pool(&write_out_messages, 1,
					struct_size(message, data, URGENT_DATA));
	if (err)
		return err;

	err = virtio_find_vqs(vdev, NR_QUEUES, vqs, info, NULL);
	if (err)
		return err;
	for (int i = 0; i < NR_QUEUES; i++) {
		queues[i].vq = vqs[i];
		spin_lock_init(&queues[i].lock);
		init_waitqueue_head(&queues[i].room);
	}
	virtio_device_ready(vdev);

	err = post_notice_buffers(&vdev->dev);
	if (err) {
		virtio_reset_device(vdev);
		vdev->config->del_vqs(vdev);
		return err;
	}
	urgent_message = message;
	return 0;
}

static const struct virtio_device_id dpc_ids[] = {
	{ DPC_VIRTIO_ID, VIRTIO_DEV_ANY_ID },
	{}
};

/* Peers map this node's frames, so the device is never given up. */
static struct virtio_driver dpc_driver = {
	.driver.name = KBUILD_MODNAME,
	.driver.suppress_bind_attrs = true,
	.id_table = dpc_ids,
	.probe = dpc_probe,
};

int dpc_transport_init(void)
{
	int err;

	dpc_workqueue = alloc_workqueue("dpc", WQ_MEM_RECLAIM | WQ_UNBOUND | WQ_HIGHPRI, 0);
	if (!dpc_workqueue)
		return -ENOMEM;

	err = register_virtio_driver(&dpc_driver);
	if (err)
		goto destroy_workqueue;
	if (urgent_message)
		return 0;

	err = -ENODEV;
	unregister_virtio_driver(&dpc_driver);
destroy_workqueue:
	destroy_workqueue(dpc_workqueue);
	return err;
}
