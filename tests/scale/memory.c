// SPDX-License-Identifier: GPL-2.0
/* The cost of memos by the size of the memory. A nanosecond is one instruction. */
#include <sys/mman.h>

#include "scale.h"

#define KDAMOND		"/sys/kernel/mm/damon/admin/kdamonds/0/"
#define CONTEXT		KDAMOND "contexts/0/"
#define SCHEME		CONTEXT "schemes/0/"
#define NEW_PAGES	(256 * MIB_PAGES)
#define MOST_WAIT_MS	60000
#define DAMON_WINDOW_MS	20000

static void map_and_write(void *hot_set)
{
	struct hot_set *hot = hot_set;

	MUST(madvise(hot->base, hot->pages * PAGE, MADV_POPULATE_WRITE));
	keep_writing(hot);
}

/* Each sample finds each page written, through each of its mappings. */
static double instructions_a_sample(char *base, long pages, int processes)
{
	struct hot_set hot = { base, pages, 10 };
	long samples, began_ns;

	memos_load("");
	never_rest();
	set_knob("migrate_enabled", 0);
	/* Longer than the writers pause. */
	set_knob("sample_interval_ms", 25);
	for (int i = 0; i < processes; i++)
		add_target(spawn(map_and_write, &hot));
	wait_passes(10);
	samples = counter("samples");
	began_ns = cpu_ns("kmemosd");
	wait_passes(10);
	CHECK_OP(gauge("fast_hot_wd_pages"), >=, pages);
	return (double)(cpu_ns("kmemosd") - began_ns) / (counter("samples") - samples) / pages;
}

CASE(private_page)
{
	report_figure("private", instructions_a_sample(map_anonymous(32 * MIB_PAGES), 32 * MIB_PAGES, 1));
}

CASE(shared_page)
{
	char *base = map_file(MUST(memfd_create("pool", 0)), 32 * MIB_PAGES);

	report_figure("shared", instructions_a_sample(base, 32 * MIB_PAGES, 4));
}

/* The seconds until 95% of a new hot set are in DRAM, or 0 if that takes too long. It then cools. */
static double seconds_to_promote(char *base)
{
	struct hot_set *hot = malloc(sizeof(*hot));
	long began_ms = now_ms(), took_ms;

	*hot = (struct hot_set){ base, NEW_PAGES, 50 };
	CHECK_OP(percent_in_dram(hot), ==, 0);
	start_writing(hot);
	while (percent_in_dram(hot) < 95 && now_ms() - began_ms < MOST_WAIT_MS)
		sleep_ms(200);
	took_ms = now_ms() - began_ms;
	hot->pages = 0;
	return took_ms < MOST_WAIT_MS ? took_ms / 1e3 : 0;
}

/* The least that DAMON must do to tier: watch the slow node at its stock pace, and promote. */
static void start_damon(void)
{
	static const char * const settings[][2] = {
		{ "/sys/kernel/mm/damon/admin/kdamonds/nr_kdamonds", "1" },
		{ KDAMOND "contexts/nr_contexts", "1" }, { CONTEXT "operations", "paddr" },
		{ CONTEXT "targets/nr_targets", "1" }, { CONTEXT "targets/0/regions/nr_regions", "1" },
		{ CONTEXT "schemes/nr_schemes", "1" }, { SCHEME "action", "migrate_hot" },
		{ SCHEME "target_nid", "0" }, { SCHEME "access_pattern/sz/max", "1099511627776" },
		{ SCHEME "access_pattern/nr_accesses/min", "1" },
		{ SCHEME "access_pattern/nr_accesses/max", "1000" },
		{ SCHEME "access_pattern/age/max", "1000000" },
	};
	char *zones = strstr(read_text("/proc/zoneinfo"), "Node 1,");
	long start = atol(strstr(zones, "start_pfn:") + strlen("start_pfn:")) * PAGE;

	for (size_t i = 0; i < ARRAY_SIZE(settings); i++)
		write_text(settings[i][0], settings[i][1]);
	write_text(CONTEXT "targets/0/regions/0/start", format("%ld", start));
	write_text(CONTEXT "targets/0/regions/0/end", format("%ld", start + setting("SLOW_MIB") * MIB));
	write_text(KDAMOND "state", "on");
}

static double damon_percent(void)
{
	long began_ns;

	start_damon();
	sleep_ms(DAMON_WINDOW_MS);
	began_ns = cpu_ns("kdamond");
	sleep_ms(DAMON_WINDOW_MS);
	return (cpu_ns("kdamond") - began_ns) / 1e4 / DAMON_WINDOW_MS;
}

/* Both tiers are nearly full, and the hot part starts in DRAM. */
CASE(memory)
{
	struct hot_set hot = { .pages = setting("HOT_MIB") * MIB_PAGES, .pause_ms = 1000 };
	struct cost cost;
	char *idle;

	alarm(0);
	memos_load("");
	hot.base = populated(node_room(DRAM_NODE) * 99 / 100, DRAM_NODE);
	idle = populated(node_room(NVM_NODE) - 2 * NEW_PAGES, NVM_NODE);
	start_writing(&hot);
	add_target(getpid());
	cost = settled_cost();
	report_figure("cpu", cost.cpu_percent);
	report_figure("pass", cost.dearest_pass_ms);
	report_figure("bytes", 100.0 * gauge("shadow_bytes") / MIB / (setting("FAST_MIB") + setting("SLOW_MIB")));
	if (!setting("CHANGES"))
		return;
	report_figure("promotion", seconds_to_promote(idle));
	report_figure("placed", percent_in_dram(&hot));
	memos_unload();
	report_figure("damon", damon_percent());
}
