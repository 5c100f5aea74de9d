// SPDX-License-Identifier: GPL-2.0
#include <glob.h>
#include <sys/mman.h>

#include "scale.h"

#define STRIDE		16
/* It holds one of the passes that look at every table. */
#define LEAST_WINDOW_MS	600000

long setting(const char *name)
{
	CHECK(getenv(name));
	return atol(getenv(name));
}

void report_figure(const char *name, double value)
{
	ksft_print_msg("figure %s %.4f\n", name, value);
}

char *populated(long pages, int node)
{
	char *base = map_anonymous(pages);

	if (node >= 0)
		set_thread_policy(MPOL_BIND, NODE(node));
	MUST(madvise(base, pages * PAGE, MADV_POPULATE_WRITE));
	set_thread_policy(MPOL_DEFAULT, 0);
	return base;
}

void keep_writing(void *hot_set)
{
	struct hot_set *hot = hot_set;

	for (;;) {
		char *base = __atomic_load_n(&hot->base, __ATOMIC_RELAXED);
		long pages = __atomic_load_n(&hot->pages, __ATOMIC_RELAXED);

		for (long page = 0; page < pages; page++)
			__atomic_store_n(base + page * PAGE, 1, __ATOMIC_RELAXED);
		if (hot->pause_ms)
			sleep_ms(hot->pause_ms);
	}
}

static void *writer(void *hot_set)
{
	keep_writing(hot_set);
}

void start_writing(struct hot_set *hot)
{
	pthread_t thread;

	CHECK_OP(pthread_create(&thread, NULL, writer, hot), ==, 0);
}

long percent_in_dram(const struct hot_set *hot)
{
	long found = 0;

	for (long page = 0; page < hot->pages; page += STRIDE)
		found += node_of_page(0, hot->base + page * PAGE) == DRAM_NODE;
	return 100 * found / (hot->pages / STRIDE);
}

long cpu_ns(const char *name)
{
	long sum = 0;
	glob_t found;

	CHECK(!glob("/proc/[0-9]*", 0, NULL, &found));
	for (size_t i = 0; i < found.gl_pathc; i++) {
		char *comm = try_read(format("%s/comm", found.gl_pathv[i]));

		if (comm && !strncmp(comm, name, strlen(name)))
			sum += read_number(format("%s/schedstat", found.gl_pathv[i]));
	}
	globfree(&found);
	return sum;
}

static void end_of_pass(void)
{
	long passes = counter("passes");

	while (counter("passes") == passes)
		sleep_ms(400);
	/* Its round. */
	sleep_ms(100);
}

struct cost settled_cost(void)
{
	long rest_ms, began_ms, began_us, last_us, dearest_us = 0, began_ns;

	do {
		rest_ms = gauge("backoff_ms");
		end_of_pass();
	} while (rest_ms < knob("max_backoff_ms") || gauge("backoff_ms") > rest_ms * 9 / 8);
	began_ms = now_ms();
	began_ns = cpu_ns("kmemosd");
	for (last_us = counter("sample_cpu_us"); now_ms() - began_ms < LEAST_WINDOW_MS;) {
		began_us = last_us;
		end_of_pass();
		last_us = counter("sample_cpu_us");
		if (last_us - began_us > dearest_us)
			dearest_us = last_us - began_us;
	}
	return (struct cost){ (cpu_ns("kmemosd") - began_ns) / 1e4 / (now_ms() - began_ms), dearest_us / 1e3 };
}
