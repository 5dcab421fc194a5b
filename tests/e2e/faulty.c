// SPDX-License-Identifier: GPL-2.0
/* A module that greets, and that crashes when its parameter is written. */
#include <linux/module.h>

static char *greeting = "none";
module_param(greeting, charp, 0444);

static int *volatile nowhere;

static noinline int crash(const char *value, const struct kernel_param *parameter)
{
	*nowhere = 1; /* The line to blame. */
	return 0;
}
module_param_call(crash, crash, NULL, NULL, 0200);

MODULE_DESCRIPTION("First version");
MODULE_LICENSE("GPL");
