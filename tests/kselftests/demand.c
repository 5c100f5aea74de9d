// SPDX-License-Identifier: GPL-2.0
// guest: --fast 256M --slow 256M
/* DRAM goes to those who have the most use for it, and otherwise nothing moves. */
#include <pthread.h>

#include "memos_test.h"

#define SET_PAGES	(8 * MIB_PAGES)

/* Far more seldom than a workload's own thread, and yet in every pass. */
static void *write_now_and_then(void *argument)
{
	struct workload *work = argument;

	for (;;) {
		for (long page = 0; page < work->pages; page++)
			workload_write_page(work, page);
		sleep_ms(100);
	}
	return NULL;
}

static void start_lukewarm_writer(struct workload *work)
{
	pthread_t thread;

	CHECK_OP(pthread_create(&thread, NULL, write_now_and_then, work), ==, 0);
}

CASE(field_17_a_small_tenant_beats_a_hog_that_is_always_accessed)
{
	struct workload *hog, *tenant;

	fill_node(DRAM_NODE, 2 * SET_PAGES);
	hog = workload_new(3 * SET_PAGES, -1);
	tenant = workload_new(SET_PAGES / 4, NVM_NODE);
	start_lukewarm_writer(hog);
	memos_load("");
	add_target(getpid());
	WAIT_FOR_OP(gauge("backoff_ms"), >=, 500);
	workload_assign(tenant, WRITE_HOT, 0, tenant->pages);
	workload_start(tenant);
	WAIT_FOR_OP(percent_on(tenant, WRITE_HOT, DRAM_NODE), >=, 90);
	CHECK_OP(percent_on(hog, IDLE, NVM_NODE), >=, 10);
	workload_verify(tenant);
}

CASE(field_18_a_heap_that_grows_ends_a_rest_of_any_length)
{
	struct workload *old, *young;

	fill_node(DRAM_NODE, 2 * SET_PAGES);
	old = workload_new(3 * SET_PAGES, -1);
	memos_load("");
	set_knob("max_backoff_ms", 3600000);
	add_target(getpid());
	WAIT_FOR_OP(gauge("backoff_ms"), >=, 12000);
	young = workload_new(SET_PAGES, -1);
	workload_assign(young, WRITE_HOT, 0, young->pages);
	workload_start(young);
	wait_for_writes_on(young, DRAM_NODE);
	CHECK_OP(counter("phase_wakeups"), >, 0);
	workload_verify(young);
	workload_verify(old);
}

CASE(field_19_an_idle_target_that_fits_is_not_demoted)
{
	struct workload *work = workload_new(4 * SET_PAGES, DRAM_NODE);

	memos_load("");
	never_rest();
	add_target(getpid());
	wait_passes(30);
	CHECK_OP(percent_seen(work, IDLE, seen_cold), ==, 100);
	CHECK_OP(percent_on(work, IDLE, DRAM_NODE), ==, 100);
	CHECK_OP(counter("demoted_pages"), ==, 0);
}

static void manage_with_limits(const char *path, pid_t pid, const char *limits)
{
	manage_in_cgroup(path, pid);
	memos_write("targets/limit_cgroup", format("%s %s", limits, path));
}

CASE(a_ceiling_holds_however_hot_the_tenant_and_lifts_again)
{
	struct workload *work = workload_new(2 * SET_PAGES, DRAM_NODE);

	workload_assign(work, WRITE_HOT, 0, work->pages);
	workload_start(work);
	memos_load("");
	manage_with_limits("/capped", getpid(), "ceiling=8M");
	WAIT_FOR_OP(count_on(work, WRITE_HOT, DRAM_NODE), <=, SET_PAGES);
	WAIT_FOR_OP(gauge("held_ceiling_pages"), >, 0);
	wait_passes(2);
	CHECK_OP(count_on(work, WRITE_HOT, DRAM_NODE), <=, SET_PAGES);
	CHECK_OP(count_on(work, WRITE_HOT, DRAM_NODE), >=, SET_PAGES / 2);
	memos_write("targets/limit_cgroup", "ceiling=max /capped");
	wait_for_writes_on(work, DRAM_NODE);
	workload_verify(work);
}

CASE(a_floor_holds_against_a_hotter_tenant)
{
	struct workload *sheltered = spawn_scattered_writer(DRAM_NODE), *hog;

	fill_node(DRAM_NODE, SET_PAGES / 2);
	hog = workload_new(4 * SET_PAGES, NVM_NODE);
	workload_assign(hog, WRITE_HOT, 0, hog->pages);
	workload_start(hog);
	memos_load("");
	never_rest();
	manage_with_limits("/sheltered", sheltered->pid, "floor=64M");
	add_target(getpid());
	WAIT_FOR_OP(counter("skipped_no_gain_pages"), >, hog->pages);
	wait_for_verdicts();
	CHECK_OP(percent_on(sheltered, IDLE, DRAM_NODE), ==, 100);
	memos_write("targets/limit_cgroup", "floor=0 /sheltered");
	WAIT_FOR_OP(percent_on(sheltered, IDLE, NVM_NODE), >=, 90);
	workload_verify(hog);
}
