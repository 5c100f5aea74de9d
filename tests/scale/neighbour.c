// SPDX-License-Identifier: GPL-2.0
/* What a hostile neighbour costs the others. A nanosecond is one instruction. */
#include <sys/param.h>

#include "scale.h"
#include "street.h"

#define HOT_SETS	6
/* The time that each hot set has. It starts at a random moment in the first half. */
#define PHASE_MS	10000
#define PAUSE_MS	500
#define LOOK_MS		20

struct watch {
	long above_since_ms, longest_above_ms;
};

/* Pauses, and keeps the longest time for which the neighbour has been over 10% above its ceiling. */
static void look(struct watch *watch)
{
	sleep_ms(LOOK_MS);
	if (charged_on(NOISY, DRAM_NODE) <= NOISY_CEILING_PAGES * 11 / 10)
		watch->above_since_ms = now_ms();
	watch->longest_above_ms = MAX(watch->longest_above_ms, now_ms() - watch->above_since_ms);
}

static void report_for(const char *company, const char *name, double value)
{
	report_figure(format("%s_%s_%ld", company, name, setting("SEED")), value);
}

static void measure(enum company company, const char *name)
{
	struct street street = street_open(company, setting("SEED"), PAUSE_MS);
	long began_ms = now_ms(), began_ns = cpu_ns("kmemosd"), waited_ms = 0;
	struct watch watch = { began_ms };
	static struct hot_set hot = { .pause_ms = 10 };

	alarm(0);
	srand48(setting("SEED"));
	start_writing(&hot);
	for (int set = 0; set < HOT_SETS; set++) {
		long start_ms = began_ms + set * PHASE_MS + lrand48() % (PHASE_MS / 2);

		while (now_ms() < start_ms)
			look(&watch);
		hot.base = populated(QUIET_HOT_PAGES, NVM_NODE);
		__atomic_store_n(&hot.pages, QUIET_HOT_PAGES, __ATOMIC_RELEASE);
		for (start_ms = now_ms(); percent_in_dram(&hot) < 90; look(&watch))
			CHECK_OP(now_ms() - start_ms, <, PATIENCE_MS);
		waited_ms += now_ms() - start_ms;
		ksft_print_msg("hot set %d waited for %ld ms\n", set, now_ms() - start_ms);
	}
	while (now_ms() < began_ms + HOT_SETS * PHASE_MS)
		look(&watch);
	report_for(name, "cpu", (cpu_ns("kmemosd") - began_ns) / 1e6);
	report_for(name, "wait", waited_ms / 1e3 / HOT_SETS);
	report_for(name, "above", watch.longest_above_ms / 1e3);
	memos_describe();
	if (company == HOSTILE)
		CHECK_OP(neighbour_rounds(street.neighbour), >=, 2);
	report_for(name, "lost", street_close(&street));
}

CASE(alone)
{
	measure(ALONE, "alone");
}

CASE(friendly)
{
	measure(FRIENDLY, "friendly");
}

CASE(hostile)
{
	measure(HOSTILE, "hostile");
}
