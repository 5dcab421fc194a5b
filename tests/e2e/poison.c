// Touches one page of CXL memory, and says what became of that.
//
// usage: poison load|vector|copy|store OFFSET    in the pool
//        poison wait                             in a page of its own, after a line of input
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

enum { PAGE = 4096, POOL = 2 << 20 };

static char *start;
// A copy that fails at its first byte must leave this alone.
static char copy[100] = "as it was";

static void report(int signal, siginfo_t *info, void *context)
{
	(void)signal;
	(void)context;
	if (strcmp(copy, "as it was"))
		abort();
	dprintf(1, "%s at %#tx\n", info->si_code == BUS_MCEERR_AR ? "machine check" : "other",
		(char *)info->si_addr - start);
	_exit(0);
}

static char *own_page(void)
{
	uint64_t entry = 0;

	start = mmap(NULL, 2 * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	start[PAGE] = 1;
	if (mlock(start, 2 * PAGE) ||
	    pread(open("/proc/self/pagemap", O_RDONLY), &entry, 8, ((uintptr_t)start / PAGE + 1) * 8) != 8)
		abort();
	dprintf(1, "%ju\n", (uintmax_t)(entry & ((1ULL << 55) - 1)) * PAGE);
	getchar();
	return start + PAGE;
}

static char *pool_at(const char *offset)
{
	start = mmap(NULL, POOL, PROT_READ | PROT_WRITE, MAP_SHARED, open("/dev/cxlpod/pool", O_RDWR), 0);
	return start + strtol(offset, NULL, 0);
}

int main(int count, char **words)
{
	volatile char *at = count == 3 ? pool_at(words[2]) : own_page();

	sigaction(SIGBUS, &(struct sigaction){ .sa_sigaction = report, .sa_flags = SA_SIGINFO }, NULL);
	if (!strcmp(words[1], "store")) {
		*at = 7;
		puts("stored");
	} else if (!strcmp(words[1], "vector")) {
		// KVM cannot emulate this one.
		asm volatile("pcmpeqb (%0), %%xmm0" : : "r"(at) : "xmm0");
		puts("compared");
	} else if (!strcmp(words[1], "copy")) {
		void *to = copy, *from = (void *)at;
		size_t len = sizeof(copy);

		asm volatile("rep movsb" : "+D"(to), "+S"(from), "+c"(len) : : "memory");
		printf("%d\n", copy[0]);
	} else {
		printf("%d\n", *at);
	}
}
