// SPDX-License-Identifier: GPL-2.0
/*
 * The peers' CXL windows. A frame in one can be cached only once it is described,
 * by a struct page in this node's RAM.
 *
 * Describing all of a peer takes a 64th of its size, and so a pod's memory would
 * grow with the square of its nodes. A large pod therefore describes a part of a
 * window when a page in it is first needed. A small one spares its readers that wait.
 */
#include <linux/device.h>
#include <linux/memremap.h>
#include <linux/mm.h>

#include "dpc.h"

/* Less than a section, whose page structures Linux would want in one huge page. */
#define PART_FRAMES	(SZ_32M / PAGE_SIZE)

static struct device *device;

/* In a large pod, these have a bit for each part of each node. */
static unsigned long *described, *wanted;
static unsigned int nr_parts, parts_per_node;
static DECLARE_WAIT_QUEUE_HEAD(tried);

/* No altmap: the page structures must not be in the peer's RAM. */
static int describe(u32 node, u32 first, u32 count)
{
	struct dev_pagemap *pagemap = devm_kzalloc(device, sizeof(*pagemap), GFP_KERNEL);
	u64 start = dpc_config.windows[node] + PFN_PHYS(first);
	int err;

	if (!pagemap)
		return -ENOMEM;
	pagemap->type = MEMORY_DEVICE_GENERIC;
	pagemap->owner = &dpc_config.windows[node];
	pagemap->nr_range = 1;
	pagemap->range = (struct range){ start, start + PFN_PHYS(count) - 1 };
	err = PTR_ERR_OR_ZERO(devm_memremap_pages(device, pagemap));
	if (err)
		devm_kfree(device, pagemap);
	return err;
}

static void describe_wanted(struct work_struct *work)
{
	unsigned long part;

	for_each_set_bit(part, wanted, nr_parts) {
		u32 first = part % parts_per_node * PART_FRAMES;
		u32 count = min_t(u32, PART_FRAMES, dpc_config.frames_per_node - first);

		if (!test_bit(part, described) && !describe(part / parts_per_node, first, count)) {
			smp_mb__before_atomic(); /* Pairs with dpc_is_described(). */
			set_bit(part, described);
		}
		clear_bit_unlock(part, wanted);
		wake_up_all(&tried);
	}
}

/* A reader may be in a page fault, and must not take hotplug's locks under that one's. */
static DECLARE_WORK(describe_work, describe_wanted);

static unsigned long part_of(u32 frame)
{
	return frame / dpc_config.frames_per_node * parts_per_node +
	       frame % dpc_config.frames_per_node / PART_FRAMES;
}

bool dpc_is_described(u32 frame)
{
	return !described || test_bit_acquire(part_of(frame), described);
}

/* Waits until a peer's frame is described. That allocates, and waits for any memory hotplug. */
int dpc_describe(u32 frame)
{
	if (dpc_is_described(frame))
		return 0;
	set_bit(part_of(frame), wanted);
	queue_work(system_dfl_wq, &describe_work);
	if (wait_event_killable(tried, !test_bit_acquire(part_of(frame), wanted)))
		return -EINTR;
	return dpc_is_described(frame) ? 0 : -ENOMEM;
}

/* The kernel's CXL drivers put each region that they find under its window's resource. */
static bool is_in_cxl_region(const struct resource *resource)
{
	for (resource = resource->parent; resource->parent; resource = resource->parent) {
		if (resource->parent->desc == IORES_DESC_CXL)
			return str_has_prefix(resource->name, "region");
	}
	return false;
}

static int take_window(u32 node)
{
	u64 start = dpc_config.windows[node], size = PFN_PHYS(dpc_config.frames_per_node);
	struct resource *resource = devm_request_mem_region(device, start, size, KBUILD_MODNAME);

	if (!resource)
		return dev_err_probe(device, -EBUSY, "another driver has window %#llx\n", start);
	if (!is_in_cxl_region(resource))
		return dev_err_probe(device, -ENXIO, "no CXL region has window %#llx\n", start);
	return described ? 0 : describe(node, 0, dpc_config.frames_per_node);
}

int dpc_windows_init(struct device *owner)
{
	int err = 0;

	device = owner;
	if (dpc_config.nodes > DPC_SMALL_POD) {
		parts_per_node = DIV_ROUND_UP(dpc_config.frames_per_node, PART_FRAMES);
		nr_parts = dpc_config.nodes * parts_per_node;
		described = devm_bitmap_zalloc(device, nr_parts, GFP_KERNEL);
		wanted = devm_bitmap_zalloc(device, nr_parts, GFP_KERNEL);
		if (!described || !wanted)
			return -ENOMEM;
	}
	for (u32 node = 0; node < dpc_config.nodes && !err; node++) {
		if (node != dpc_config.node)
			err = take_window(node);
	}
	return err;
}
