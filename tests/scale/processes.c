// SPDX-License-Identifier: GPL-2.0
/* The cost of memos by the number of processes. A nanosecond is one instruction. */
#include "scale.h"

#define OWN_PAGES	64
#define MAIN_PAGES	(64 * MIB_PAGES)

static void be_small(void *pause_ms)
{
	struct hot_set hot = { populated(OWN_PAGES, -1), OWN_PAGES, *(long *)pause_ms };

	keep_writing(&hot);
}

static void be_large(void *unused)
{
	struct hot_set hot = { populated(MAIN_PAGES, -1), MAIN_PAGES, 1000 };

	keep_writing(&hot);
}

/* One process with a hot set, and ever more small ones. */
static void grow(const char *kind, long pause_ms)
{
	long processes = 1;

	alarm(0);
	memos_load("");
	add_target(spawn(be_large, NULL));
	for (long goal = 1; goal <= 1000; goal *= 10) {
		for (; processes < goal; processes++)
			add_target(spawn(be_small, &pause_ms));
		report_figure(format("%s_%ld", kind, goal), settled_cost().cpu_percent);
		CHECK_OP(gauge("processes"), ==, goal);
	}
}

CASE(idle_processes)
{
	grow("idle", 3600000);
}

CASE(busy_processes)
{
	grow("busy", 1000);
}
