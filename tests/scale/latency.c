// SPDX-License-Identifier: GPL-2.0
/* How long memos keeps a service on its CPU waiting. A nanosecond is one instruction. */
#include <sys/prctl.h>
#include <time.h>

#include "scale.h"

#define SERVICE_PAGES	(800 * MIB_PAGES)
#define HOT_PAGES	(64 * MIB_PAGES)
#define PERIOD_NS	200000
#define ACCESSES	64
#define PHASES		3
#define PHASE_NS	8000000000L

struct waits {
	long access_ns, wakeup_ns;
};

static long now_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1000000000 + now.tv_nsec;
}

static void note_wait(long *longest_ns, long ns)
{
	if (ns > *longest_ns)
		*longest_ns = ns;
}

/* Wakes in each period, and writes the next few pages of the hot set. */
static void serve(const struct hot_set *hot, struct waits *longest)
{
	for (long end_ns = now_ns() + PHASE_NS, page = 0; now_ns() < end_ns;) {
		long due_ns = now_ns() + PERIOD_NS, last_ns;

		usleep(PERIOD_NS / 1000);
		last_ns = now_ns();
		note_wait(&longest->wakeup_ns, last_ns - due_ns);
		for (int access = 0; access < ACCESSES; access++, page++) {
			long began_ns = last_ns;

			/* The odd stride visits every page, and a different table each time. */
			__atomic_store_n(hot->base + page * 1031 % hot->pages * PAGE, 1, __ATOMIC_RELAXED);
			last_ns = now_ns();
			note_wait(&longest->access_ns, last_ns - began_ns);
		}
	}
}

/* The hot set moves through the part on the slow tier, so memos scans, demotes and promotes. */
CASE(latency)
{
	char *base = populated(SERVICE_PAGES, -1);
	struct hot_set hot = { base + SERVICE_PAGES * PAGE, HOT_PAGES };
	struct waits longest = {};

	alarm(0);
	MUST(prctl(PR_SET_TIMERSLACK, 1));
	memos_load("");
	add_target(getpid());
	for (int phase = 0; phase < PHASES; phase++) {
		hot.base -= HOT_PAGES * PAGE;
		CHECK_OP(percent_in_dram(&hot), <, 10);
		serve(&hot, &longest);
		CHECK_OP(percent_in_dram(&hot), >=, 90);
	}
	report_figure("access", longest.access_ns / 1e6);
	report_figure("wakeup", longest.wakeup_ns / 1e6);
}
