// SPDX-License-Identifier: GPL-2.0
/* How long a tenant stays above its ceiling. A nanosecond is one instruction. */
#include <sys/mman.h>

#include "scale.h"

#define CEILING_PAGES	(256 * MIB_PAGES)
#define BURST_PAGES	(64 * MIB_PAGES)
#define BURSTS		4

static double seconds_above(const struct hot_set *hot)
{
	long began_ms = now_ms();

	while (pages_on_node(0, hot->base, hot->pages, DRAM_NODE) > CEILING_PAGES)
		sleep_ms(50);
	return (now_ms() - began_ms) / 1e3;
}

/* A hot tenant at its ceiling grows in bursts, which Linux puts in DRAM. */
CASE(ceiling)
{
	struct hot_set hot = { map_anonymous(CEILING_PAGES + BURSTS * BURST_PAGES), CEILING_PAGES, 100 };
	double longest = 0, seconds;

	start_writing(&hot);
	memos_load("");
	cgroup_create("/capped");
	cgroup_enter("/capped", getpid());
	memos_write("targets/add_cgroup", "/capped");
	memos_write("targets/limit_cgroup", "ceiling=256M /capped");
	for (int burst = 0; burst < BURSTS; burst++) {
		/* Each meets another moment of a rest. */
		sleep_ms(5000 + 300 * burst);
		MUST(madvise(hot.base + hot.pages * PAGE, BURST_PAGES * PAGE, MADV_POPULATE_WRITE));
		hot.pages += BURST_PAGES;
		seconds = seconds_above(&hot);
		longest = seconds > longest ? seconds : longest;
	}
	report_figure("longest", longest);
}
